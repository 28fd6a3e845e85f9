//! When the result of a job may be used again. The coordinator's cache and a worker's go by the same rules.
//!
//! A job that is about to run is a [`Question`], whose key leads to the memos of like runs. A [`Memo`] is
//! distilled from one [`Run`], and answers a question if all that it needs still stands in the [`World`].
//! Nothing here touches a file.
//!
//! This interface is internal to ferry and changes without notice.

mod check;
mod distil;
mod memo;
mod programs;
mod question;
mod variables;

pub use check::{Difference, World};
pub use distil::{Run, Sight};
pub use memo::{Depth, FileState, Memo, Need, State};
pub use question::{Question, Recipe};
pub use variables::Ignored;

use sha2::{Digest as _, Sha256};

pub type Digest = [u8; 32];

/// The digest of a list of byte strings, which no other list shares.
pub fn digest_of<T: AsRef<[u8]>>(parts: impl IntoIterator<Item = T>) -> Digest {
    let mut digest = Sha256::new();
    for part in parts {
        digest.update((part.as_ref().len() as u64).to_le_bytes());
        digest.update(part);
    }
    digest.finalize().into()
}

/// Whether a job that ran so may have copied a file's time, or gone by it.
pub fn may_show_times(conduct: &ferry_proto::Conduct, script: &[u8]) -> bool {
    conduct.programs.iter().any(programs::shows_times) || programs::compares_times(script)
}

fn base_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap_or_default()
}

/// Whether `path` is `dir` or lies under it.
fn is_within(path: &[u8], dir: &[u8]) -> bool {
    path.strip_prefix(dir)
        .is_some_and(|rest| rest.is_empty() || rest.starts_with(b"/") || dir.ends_with(b"/"))
}
