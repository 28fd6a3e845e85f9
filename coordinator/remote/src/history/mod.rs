//! What like jobs did before: what they read, how long they took, and whether they had to come home.
//! Everything here is a guess, and a wrong one costs only time.

mod habits;
mod likeness;
mod paths;
mod reading;

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

pub use self::habits::Habits;
pub use self::likeness::Likeness;
pub use self::paths::Paths;
pub use self::reading::{Reading, Wanted};

/// Where one kind of history of a project is kept.
pub fn project_file(state: &Path, kind: &str, project: &Path) -> PathBuf {
    state.join(kind).join(ferry_proto::hex(&Sha256::digest(project.as_os_str().as_bytes())[..16]))
}

/// Where `--repair` remembers what it has learnt of the makefile that builds in `dir`.
pub fn undeclared_file(dir: &[u8]) -> Option<PathBuf> {
    Some(project_file(&crate::state_dir()?, "undeclared-1", ferry_build::path(dir)))
}
