//! Finds out whether a job reads its standard input, for jobs whose input at home need not be empty.
//!
//! Reads are not traced. So the job's input is a pipe with one byte in it, and if that byte has gone at the end,
//! the job runs again at home.

use std::io::{self, PipeReader, Write};
use std::os::fd::{AsFd, BorrowedFd};

use crate::job::Script;
use crate::outcome::Stop;

/// `ferryctl` puts this in the environment of its jobs.
const MARK: &[u8] = b"FERRY_EXEC=1";

pub struct Bait(PipeReader);

impl Bait {
    pub fn lay_for(script: &Script) -> io::Result<Option<Self>> {
        if !script.env.iter().any(|word| word == MARK) {
            return Ok(None);
        }
        let (reader, mut writer) = io::pipe()?;
        writer.write_all(b"\n")?;
        Ok(Some(Self(reader)))
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }

    pub fn check(&self) -> Result<(), Stop> {
        match rustix::io::ioctl_fionread(&self.0) {
            Ok(1) => Ok(()),
            _ => Err(Stop::Home("reads its standard input".to_owned())),
        }
    }
}
