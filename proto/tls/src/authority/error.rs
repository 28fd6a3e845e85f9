//! Why the authority could not do what it was asked.

use std::io;
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub enum AuthorityError {
    #[error("{} exists already, and keys are never overwritten; {way_out}", path.display())]
    Exists { path: PathBuf, way_out: &'static str },
    #[error("{} holds no authority (ca/ca.key); name the directory that `ferryctl init` made", .0.display())]
    NoAuthority(PathBuf),
    #[error(
        "{0:?} cannot name an identity; use up to 64 letters, digits and `.-_@`, beginning with a letter or digit"
    )]
    BadName(String),
    #[error("nothing was issued under the name or serial number {wanted:?}; the names are: {known}")]
    NotIssued { wanted: String, known: String },
    #[error("cannot renew {}: {cause}; issue a new identity to another directory", path.display())]
    NotRenewable { path: PathBuf, cause: &'static str },
    #[error("{} is damaged; restore it from a copy", .0.display())]
    Damaged(PathBuf),
    #[error("cannot use {}: {source}", path.display())]
    Io { path: PathBuf, source: io::Error },
    #[error("cannot make a key or certificate: {0}")]
    Signing(#[from] rcgen::Error),
}

pub type Result<T> = std::result::Result<T, AuthorityError>;
