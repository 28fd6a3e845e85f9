//! Why a call does not go ahead.

use rustix::io::Errno;

use crate::outcome::Stop;

#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub enum Refusal {
    /// The job gets this error, as it would at home.
    Errno(#[from] Errno),
    Stop(#[from] Stop),
}

impl From<std::io::Error> for Refusal {
    fn from(error: std::io::Error) -> Self {
        Self::Stop(error.into())
    }
}
