//! Why a call does not go ahead.

use rustix::io::Errno;

use crate::outcome::Stop;

#[derive(Debug)]
pub enum Refusal {
    /// The job gets this error, as it would at home.
    Errno(Errno),
    Stop(Stop),
}

impl From<Errno> for Refusal {
    fn from(errno: Errno) -> Self {
        Self::Errno(errno)
    }
}

impl From<Stop> for Refusal {
    fn from(stop: Stop) -> Self {
        Self::Stop(stop)
    }
}

impl From<std::io::Error> for Refusal {
    fn from(error: std::io::Error) -> Self {
        Self::Stop(error.into())
    }
}
