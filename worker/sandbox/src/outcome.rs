//! How a job ended, and what it changed.

use std::io;

use ferry_model::{Changes, Trace};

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
    /// So does one that may be about to listen on a socket, unless it is run again with a loopback.
    #[error("needs the network")]
    Listens,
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
    pub fn stale(path: &[u8]) -> Self {
        Self::Stale(String::from_utf8_lossy(path).into_owned())
    }

    pub(crate) fn listens_for_others() -> Self {
        Self::Home("needs the network, to listen for others".to_owned())
    }

    /// `Home`, for a reason that ends in a path.
    pub(crate) fn home(what: &str, path: &[u8]) -> Self {
        Self::Home(format!("{what} {}", String::from_utf8_lossy(path)))
    }
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        Self::Fault(match error.kind() {
            io::ErrorKind::StorageFull => "its disk is full".to_owned(),
            _ => format!("the sandbox failed: {error}"),
        })
    }
}

#[derive(Debug)]
pub struct Outcome {
    pub exit: Exit,
    pub changes: Changes,
    /// Whether the job tried to open `/dev/tty`, and whether that was more than a shell's look at it.
    pub wanted_terminal: bool,
    pub needs_terminal: bool,
    /// A question to which the job got an answer that home might not give.
    pub invented: Option<String>,
    pub trace: Option<Trace>,
}

impl Outcome {
    /// Of a job that asked for no terminal, and got only true answers.
    pub fn new(exit: Exit, changes: Changes, trace: Option<Trace>) -> Self {
        Self { exit, changes, wanted_terminal: false, needs_terminal: false, invented: None, trace }
    }
}
