//! What a call that is about to be made means for the record, if it succeeds.

use super::seen::Execution;

/// Enough of a file's `stat` to tell that it has changed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Stamp(u64, i64, i64, u64);

impl Stamp {
    pub fn of(path: &[u8]) -> Option<Stamp> {
        let stat = rustix::fs::lstat(path).ok()?;
        Some(Stamp(stat.st_ino, stat.st_size, stat.st_ctime, stat.st_ctime_nsec))
    }
}

/// An absolute name that may still hold links.
pub struct Name {
    pub path: Vec<u8>,
    pub follow: bool,
}

/// A file that a call may change, by its real name, and how it was before.
pub struct Subject {
    pub path: Vec<u8>,
    pub before: Option<Stamp>,
}

/// What to note if the call succeeds.
pub enum Intent {
    Look(Name),
    Read(Name),
    List(Name),
    Execute(Execution),
    Change(Subject),
    /// Opened for both, which need not lead to a change.
    Update(Subject),
    Link {
        from: Name,
        to: Subject,
    },
    Rename {
        from: Subject,
        to: Subject,
    },
    /// The pieces of memory that go to the terminal.
    Print(Vec<(u64, u64)>),
}
