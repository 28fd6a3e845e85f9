//! Why a result was not committed.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

#[derive(Debug)]
pub enum Rejection {
    Stale(PathBuf),
    /// It changes this file in place, which a local job may have open.
    NeedsQuiet(PathBuf),
    /// It does what only a local job may, or what a commit cannot do here.
    Forbidden(String),
    /// It makes no sense, which is its worker's fault.
    Malformed(String),
    /// This machine could not write it.
    Failed(String),
    Closed,
}

/// What follows from an error in writing `path`. A local run would meet a full disk too.
pub fn unwritten(path: &Path) -> impl Fn(io::Error) -> Rejection {
    move |error| match error.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
            Rejection::Failed(format!("cannot write {}: {error}", path.display()))
        }
        // A local job has just made or removed it.
        ErrorKind::AlreadyExists | ErrorKind::NotFound => Rejection::Stale(path.to_owned()),
        _ => Rejection::Forbidden(format!("could not be committed, at {}: {error}", path.display())),
    }
}
