//! The running processes of local jobs, their output and their ends.

use std::fs::File;
use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, WaitOptions, waitpid};

use super::process::{Strings, spawn};
use super::signals::Signals;
use crate::executor::{Exit, Ticket};

const PIPE_CAPACITY: usize = 64 << 10;

pub(crate) enum News {
    Output(Ticket, Vec<u8>),
    /// It comes after all that the process printed.
    Ended(Ticket, Exit),
}

struct Child {
    ticket: Ticket,
    pid: Pid,
    /// The end of a job is its process's, not its pipe's, which a daemon may hold. Keeping the writing
    /// end open spares a wake-up for the hang-up.
    pipe: Option<(PipeReader, PipeWriter)>,
}

#[derive(Default)]
pub(crate) struct Children {
    running: Vec<Child>,
    null: Option<File>,
    buffer: Vec<u8>,
}

impl Children {
    /// How many children with pipes the limit on descriptors leaves room for.
    pub fn most() -> usize {
        let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
        limit.map_or(usize::MAX, |limit| (limit.saturating_sub(48) / 2).max(1) as usize)
    }

    pub fn pids(&self) -> Vec<Pid> {
        self.running.iter().map(|child| child.pid).collect()
    }

    /// With `capture`, both output streams come here and the input is empty; otherwise all three are ours.
    pub fn start(
        &mut self,
        ticket: Ticket,
        program: &[u8],
        arguments: Vec<Vec<u8>>,
        environment: &Strings,
        capture: bool,
    ) -> io::Result<()> {
        let arguments = Strings::new(arguments.into_iter());
        let pipe = capture.then(io::pipe).transpose()?;
        let mut redirections = Vec::new();
        if let Some((_, writer)) = &pipe {
            let null = self.null.take().map_or_else(|| File::open("/dev/null"), Ok)?;
            let null: &File = self.null.insert(null);
            redirections = vec![(null.as_fd(), 0), (writer.as_fd(), 1), (writer.as_fd(), 2)];
        }
        let pid = spawn(program, &arguments, environment, &redirections)?;
        self.running.push(Child { ticket, pid, pipe });
        Ok(())
    }

    /// Sleeps until a child speaks or ends, a signal comes, or `other` is readable.
    pub fn wait(
        &mut self,
        signals: &Signals,
        other: Option<BorrowedFd<'_>>,
        limit: Option<Duration>,
    ) -> Vec<News> {
        let readers = self.running.iter().filter_map(|child| Some(child.pipe.as_ref()?.0.as_fd()));
        let watched = [signals.fd()].into_iter().chain(readers).chain(other);
        let mut fds: Vec<_> = watched.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
        let limit = limit.and_then(|limit| Timespec::try_from(limit).ok());
        // Only a signal cuts it short, and that has made the first descriptor readable.
        let was_cut_short = poll(&mut fds, limit.as_ref()).is_err();
        let ready: Vec<_> = fds.iter().map(|fd| !fd.revents().is_empty()).collect();
        let mut news = Vec::new();
        let speaking = self.running.iter().filter(|child| child.pipe.is_some()).zip(&ready[1..]);
        for (child, _) in speaking.filter(|(_, ready)| **ready) {
            child.read(PIPE_CAPACITY, &mut self.buffer, &mut news);
        }
        if was_cut_short || ready[0] {
            signals.drain();
            self.reap(&mut news);
        }
        news
    }

    /// Asks after each child by its id: other parts of this process have children too.
    fn reap(&mut self, news: &mut Vec<News>) {
        self.running.retain(|child| {
            let exit = match waitpid(Some(child.pid), WaitOptions::NOHANG) {
                Ok(None) => return true,
                Ok(Some((_, status))) => match status.terminating_signal() {
                    Some(signal) => Exit::Signal(signal),
                    None => Exit::Code(status.exit_status().unwrap_or(1)),
                },
                // Its status is lost, so it cannot count as a success.
                Err(_) => Exit::Code(127),
            };
            if let Some((reader, _)) = &child.pipe {
                child.read(rustix::io::ioctl_fionread(reader).unwrap_or(0) as usize, &mut self.buffer, news);
            }
            news.push(News::Ended(child.ticket, exit));
            false
        });
    }
}

impl Child {
    /// The caller knows that the pipe holds something, unless `most` is zero.
    fn read(&self, most: usize, buffer: &mut Vec<u8>, news: &mut Vec<News>) {
        let Some((reader, _)) = self.pipe.as_ref().filter(|_| most > 0) else { return };
        buffer.resize(buffer.len().max(most), 0);
        if let Ok(count) = rustix::io::retry_on_intr(|| rustix::io::read(reader, &mut buffer[..most])) {
            news.push(News::Output(self.ticket, buffer[..count].to_vec()));
        }
    }
}
