//! Finds out whether a job uses a descriptor that a local run would have inherited, standard input among them.
//!
//! Reads and writes are not traced. So each such descriptor is a canary: one end of a channel that holds one byte. If
//! that byte has gone, or any has come, the job runs again at home.

use std::io::{self, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use rustix::io::ioctl_fionread;

use crate::outcome::Stop;
use crate::sys::{FIRST_DEVICE, layout};

#[derive(Debug)]
struct Canary {
    number: i32,
    theirs: OwnedFd,
    identity: (u64, u64),
    /// Where a write would arrive.
    ours: Option<UnixStream>,
}

#[derive(Debug, Default)]
pub struct Canaries(Vec<Canary>);

impl Canaries {
    pub fn lay(descriptors: &[u32]) -> Result<Self, Stop> {
        let canary = |&number: &u32| match i32::try_from(number) {
            Ok(number @ (0 | 3..FIRST_DEVICE)) => Ok(Canary::lay(number)?),
            _ => Err(Stop::Home(format!("would inherit the descriptor {number}"))),
        };
        descriptors.iter().map(canary).collect::<Result<_, _>>().map(Self)
    }

    /// Each with the number that it is to have in the job.
    pub fn descriptors(&self) -> Vec<(BorrowedFd<'_>, i32)> {
        self.0.iter().map(|canary| (canary.theirs.as_fd(), canary.number)).collect()
    }

    pub fn check(&self) -> Result<(), Stop> {
        let is_taken = |canary: &&Canary| {
            ioctl_fionread(&canary.theirs) != Ok(1)
                || canary.ours.iter().any(|ours| ioctl_fionread(ours) != Ok(0))
        };
        self.0.iter().find(is_taken).map_or(Ok(()), |canary| Err(canary.stop()))
    }

    /// Fails if the job has come upon a canary, by a name such as `/dev/fd/7`.
    pub fn refuse(&self, identity: (u64, u64)) -> Result<(), Stop> {
        self.0.iter().find(|canary| canary.identity == identity).map_or(Ok(()), |canary| Err(canary.stop()))
    }
}

impl Canary {
    fn lay(number: i32) -> io::Result<Self> {
        // bash takes a socket on its standard input for a remote login.
        let (theirs, ours): (OwnedFd, _) = if number == 0 {
            let (reader, mut writer) = io::pipe()?;
            writer.write_all(b"\n")?;
            (reader.into(), None)
        } else {
            let (theirs, mut ours) = UnixStream::pair()?;
            ours.write_all(b"\n")?;
            ours.shutdown(Shutdown::Write)?;
            (theirs.into(), Some(ours))
        };
        let identity = layout::status(rustix::fs::fstat(&theirs)?).identity();
        Ok(Self { number, theirs, identity, ours })
    }

    fn stop(&self) -> Stop {
        Stop::Home(match self.number {
            0 => "reads its standard input".to_owned(),
            number => format!("uses the descriptor {number}, which it inherits"),
        })
    }
}
