//! What a call that is about to be made means for the record, if it succeeds.

use ferry_model::Status;
use ferry_model::observed::Program;

use crate::sys::layout;

/// It differs once the file has changed.
pub fn status_of(path: &[u8]) -> Option<Status> {
    rustix::fs::lstat(path).ok().map(layout::status)
}

/// An absolute name that may still hold links.
pub struct Name {
    pub path: Vec<u8>,
    pub follow: bool,
}

/// A file that a call may change, by its real name, and how it was before.
pub struct Subject {
    pub path: Vec<u8>,
    pub before: Option<Status>,
}

/// What to note if the call succeeds.
pub enum Intent {
    Look(Name),
    Read(Name),
    List(Name),
    Execute(Program),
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
