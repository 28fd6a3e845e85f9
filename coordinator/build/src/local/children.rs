//! The running processes of local jobs, their output and their ends.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use ferry_exec::{Exit, Stream, Ticket};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, WaitOptions, waitpid};

use super::output::{Pipe, Streams};
use super::signals::Signals;
use super::spawn::{Launch, Strings, spawn};

const PIPE_CAPACITY: usize = 64 << 10;

pub enum News {
    /// With a stream, it is to go on to that as it is.
    Output(Ticket, Option<Stream>, Vec<u8>),
    /// It comes after all that the process printed.
    Ended(Ticket, Exit),
}

/// A job's standard input.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Input {
    /// The make's own.
    Shared,
    Empty,
}

struct Child {
    ticket: Ticket,
    pid: Pid,
    pipes: Vec<Pipe>,
}

#[derive(Default)]
pub struct Children {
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

    pub fn start(
        &mut self,
        ticket: Ticket,
        program: &[u8],
        arguments: Vec<Vec<u8>>,
        environment: &Strings,
        streams: Streams,
        input: Input,
    ) -> io::Result<()> {
        let arguments = Strings::new(arguments.into_iter());
        let pipes = Pipe::all_for(streams)?;
        let mut redirections: Vec<_> = pipes.iter().flat_map(Pipe::redirections).collect();
        if input == Input::Empty {
            let null = self.null.take().map_or_else(|| File::open("/dev/null"), Ok)?;
            let null: &File = self.null.insert(null);
            redirections.push((null.as_fd(), 0));
        }
        let pid =
            spawn(&Launch { program, arguments: &arguments, environment, redirections: &redirections })?;
        self.running.push(Child { ticket, pid, pipes });
        Ok(())
    }

    /// Sleeps until a child speaks or ends, a signal comes, or `other` is readable.
    pub fn wait(
        &mut self,
        signals: &Signals,
        other: Option<BorrowedFd<'_>>,
        limit: Option<Duration>,
    ) -> Vec<News> {
        let pipes =
            || self.running.iter().flat_map(|child| child.pipes.iter().map(|pipe| (child.ticket, pipe)));
        let readers = pipes().map(|(_, pipe)| pipe.reader.as_fd());
        let watched = [signals.fd()].into_iter().chain(readers).chain(other);
        let mut fds: Vec<_> = watched.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
        let limit = limit.and_then(|limit| Timespec::try_from(limit).ok());
        // Only a signal cuts it short, and that has made the first descriptor readable.
        let was_cut_short = poll(&mut fds, limit.as_ref()).is_err();
        let ready: Vec<_> = fds.iter().map(|fd| !fd.revents().is_empty()).collect();
        let mut news = Vec::new();
        for ((ticket, pipe), _) in pipes().zip(&ready[1..]).filter(|(_, ready)| **ready) {
            news.extend(read(ticket, pipe, PIPE_CAPACITY, &mut self.buffer));
        }
        if was_cut_short || ready[0] {
            signals.drain();
            self.reap(&mut news);
        }
        news
    }

    /// Asks after each child by its id: other parts of this process have children too.
    fn reap(&mut self, news: &mut Vec<News>) {
        self.running.retain_mut(|child| {
            let exit = match waitpid(Some(child.pid), WaitOptions::NOHANG) {
                Ok(None) => return true,
                Ok(Some((_, status))) => match status.terminating_signal() {
                    Some(signal) => Exit::Signal(signal),
                    None => Exit::Code(status.exit_status().unwrap_or(1)),
                },
                // Its status is lost, so it cannot count as a success.
                Err(_) => Exit::Code(127),
            };
            for pipe in child.pipes.drain(..) {
                let waiting = rustix::io::ioctl_fionread(&pipe.reader).unwrap_or(0) as usize;
                news.extend(read(child.ticket, &pipe, waiting, &mut self.buffer));
                pipe.close();
            }
            news.push(News::Ended(child.ticket, exit));
            false
        });
    }
}

/// The caller knows that the pipe holds something, unless `most` is zero.
fn read(ticket: Ticket, pipe: &Pipe, most: usize, buffer: &mut Vec<u8>) -> Option<News> {
    if most == 0 {
        return None;
    }
    buffer.resize(buffer.len().max(most), 0);
    let count = rustix::io::retry_on_intr(|| rustix::io::read(&pipe.reader, &mut buffer[..most])).ok()?;
    Some(News::Output(ticket, pipe.copy_to, buffer[..count].to_vec()))
}
