//! Whether a job's messages will reach a terminal, so that a compiler may colour them.

use std::os::fd::BorrowedFd;

use ferry_exec::Job;
use rustix::fs::FileType;
use rustix::stdio::{stderr, stdout};

/// `is_terminal` is asked of this process's stream that will get them. A `.meta` file keeps them too, and is no terminal.
pub fn is_for(job: &Job, is_terminal: fn(BorrowedFd<'static>) -> bool) -> bool {
    job.stays_home.is_none()
        && !job.wants_accesses
        && is_terminal(if job.join_stderr { stdout() } else { stderr() })
}

/// A scout has a device in the place of each of the top make's streams.
pub fn is_device(stream: BorrowedFd<'_>) -> bool {
    rustix::fs::fstat(stream).is_ok_and(|status| FileType::from_raw_mode(status.st_mode).is_char_device())
}
