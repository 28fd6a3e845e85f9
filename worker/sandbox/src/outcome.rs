//! How a job ended, and what it changed.

use std::io;

use crate::conduct::Conduct;
use crate::origin::{Digest, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Code(i32),
    Signal(i32),
}

/// Why an attempt has no result.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Stop {
    /// The job needs something that only its home has.
    #[error("{0}")]
    Home(String),
    /// So does a process that outlives its script.
    #[error("leaves a process running")]
    LeftProcess,
    /// A file at home is no longer what the job was told.
    #[error("{0} changed while it was read")]
    Stale(String),
    /// This machine failed the job; another may not.
    #[error("{0}")]
    Fault(String),
    #[error("the job was cancelled")]
    Cancelled,
}

impl Stop {
    /// `Home`, for a reason that ends in a path.
    pub(crate) fn home(what: &str, path: &[u8]) -> Self {
        Self::Home(format!("{what} {}", String::from_utf8_lossy(path)))
    }
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        Self::Fault(format!("the sandbox failed: {error}"))
    }
}

#[derive(Debug)]
pub struct Outcome {
    pub exit: Exit,
    /// Removals come innermost first, and a directory before what it holds.
    pub changes: Vec<Change>,
    /// Whether the job tried to open `/dev/tty`.
    pub wanted_terminal: bool,
    pub conduct: Option<Conduct>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Content {
    pub digest: Digest,
    pub size: u64,
}

/// The time that a changed file is to get at home.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stamp {
    Kept,
    /// Home's present time. The value is from this machine's clock, and good only for ordering.
    Written(Time),
    /// A time that the job chose.
    Set {
        accessed: Time,
        modified: Time,
    },
}

/// One inode, with all the names under which the job left it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileChange {
    pub names: Vec<Vec<u8>>,
    /// The name that the inode had at home, unless the job made it.
    pub origin: Option<Vec<u8>>,
    /// None if the origin's bytes are unchanged.
    pub content: Option<Content>,
    pub mode: u32,
    pub stamp: Stamp,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    Remove(Vec<u8>),
    /// `mode` is none where only the time changed.
    Directory {
        path: Vec<u8>,
        mode: Option<u32>,
        stamp: Stamp,
    },
    Link {
        path: Vec<u8>,
        target: Vec<u8>,
        stamp: Stamp,
    },
    File(FileChange),
}
