//! For tests: the files in `tests/fixtures`.

use std::path::{Path, PathBuf};

pub const PROJECT: &str = "/srv/project";

pub fn of(recording: &str, name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/fixtures").join(recording).join(name)
}

/// A file that the first release left.
pub fn path(name: &str) -> PathBuf {
    of("0.1", name)
}
