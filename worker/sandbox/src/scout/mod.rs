//! Running a program so that it sees this machine's files, and nothing that it does is seen outside.
//!
//! A scout starts thousands of processes, and what it reads need not be known, so it is not traced. The kernel holds it,
//! in one of two ways, and a filter lets only known calls run. None of those makes a socket.

mod calls;
mod mounts;
mod namespaces;
mod read_only;

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::fcntl_dupfd_cloexec;
use rustix::process::{Pid, PidfdFlags, Signal};

use crate::sys::scout::move_descriptors;

pub struct Plan<'a> {
    pub command: Command,
    pub dir: &'a Path,
    /// The socket that is its one way out, and the number that it is to have. When the other end closes, it is killed.
    pub door: (BorrowedFd<'a>, RawFd),
    /// Those that it is to find open. They lead nowhere, and so do its standard output and error.
    pub descriptors: &'a [RawFd],
    pub outputs_are_one: bool,
}

/// `project` is the tree in which the program is most likely to write. Returns when no process of the program is left.
/// It changes this process for good, even if it fails, and that must have one thread.
pub fn run_in_overlay(mut plan: Plan<'_>, project: &Path) -> io::Result<()> {
    rustix::process::setsid()?;
    let step = |name: &'static str| move |error: io::Error| io::Error::other(format!("{name}: {error}"));
    let _kept = plan.lay_out_descriptors()?;
    let is_user = namespaces::enter().map_err(step("no namespace can be made"))?;
    mounts::cover_all(project, is_user).map_err(step("no overlay can be made"))?;
    plan.lay_out_streams()?;
    let mut child = namespaces::spawn(&mut plan.command).map_err(step("its namespaces cannot be set up"))?;
    let waited = wait(&child, plan.door.0, None);
    let _ = child.kill();
    child.wait().and(waited)
}

/// Unless it fails, it kills this process with all of the program's at the end.
pub fn run_read_only(mut plan: Plan<'_>) -> io::Result<()> {
    rustix::process::setsid()?;
    let _kept = plan.lay_out_descriptors()?;
    plan.lay_out_streams()?;
    let (child, listener) = read_only::spawn(&mut plan.command)?;
    let _ = wait(&child, plan.door.0, Some(&listener));
    Ok(rustix::process::kill_current_process_group(Signal::KILL)?)
}

impl Plan<'_> {
    /// Gives those that must stay open until the child has started.
    fn lay_out_descriptors(&mut self) -> io::Result<[OwnedFd; 2]> {
        let (door, door_number) = self.door;
        if self.descriptors.contains(&door_number) {
            return Err(io::Error::other(format!("the descriptor {door_number} is in use")));
        }
        // Open both ways, it can stand for either end of a jobserver.
        let (reader, _writer) = io::pipe()?;
        let pipe =
            File::options().read(true).write(true).open(format!("/proc/self/fd/{}", reader.as_raw_fd()))?;
        let above = self.descriptors.iter().fold(door_number, |most, &number| most.max(number)) + 1;
        let [pipe, door] = [fcntl_dupfd_cloexec(pipe, above)?, fcntl_dupfd_cloexec(door, above)?];
        let moves =
            self.descriptors.iter().filter(|&&number| number > 2).map(|&number| (pipe.as_raw_fd(), number));
        move_descriptors(&mut self.command, moves.chain([(door.as_raw_fd(), door_number)]).collect());
        Ok([pipe, door])
    }

    fn lay_out_streams(&mut self) -> io::Result<()> {
        let sink = |name| File::options().write(true).open(name);
        let error = sink(if self.outputs_are_one { "/dev/null" } else { "/dev/zero" })?;
        let input: Stdio = match self.descriptors.contains(&0) {
            true => io::pipe()?.0.into(),
            false => File::open("/dev/null")?.into(),
        };
        self.command.current_dir(self.dir).stdin(input).stdout(sink("/dev/null")?).stderr(error);
        Ok(())
    }
}

/// For the child's end, or the door's.
fn wait(child: &Child, door: BorrowedFd<'_>, listener: Option<&OwnedFd>) -> io::Result<()> {
    let child = rustix::process::pidfd_open(Pid::from_child(child), PidfdFlags::empty())?;
    let watched = [child.as_fd(), door].into_iter().chain(listener.map(AsFd::as_fd));
    let mut watched = Vec::from_iter(watched.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)));
    loop {
        rustix::io::retry_on_intr(|| poll(&mut watched, None))?;
        match listener {
            Some(listener) if watched[..2].iter().all(|it| it.revents().is_empty()) => {
                read_only::serve(listener)
            }
            _ => return Ok(()),
        }
    }
}
