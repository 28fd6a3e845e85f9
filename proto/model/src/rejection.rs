//! Why a result was not committed.

use std::path::PathBuf;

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
