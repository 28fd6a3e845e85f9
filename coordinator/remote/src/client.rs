//! A make's end of its socket to the pool. It needs no thread and no async runtime.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::thread::JoinHandle;
use std::time::Duration;

use ferry_exec::{Closing, Event, Executor, Exit, Guess, Job, Layout, Observed, Outline, Question, Ticket};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::RecvFlags;

use crate::options::Options;
use crate::socket::{self, DOOR, ToMake, ToPool, frame, unframe, whereabouts};
use crate::terms::Terms;
use crate::thread;

/// Below the size for which the allocator maps memory, which a short-lived client would feel.
const READ_BYTES: usize = 64 << 10;
/// How long a sub-make waits for the pool's answer before it says so.
const LONGEST_QUIET_WAIT: Duration = Duration::from_secs(60);

pub struct PoolClient {
    stream: UnixStream,
    received: Vec<u8>,
    /// The jobs that the pool has yet to answer for.
    open: BTreeSet<Ticket>,
    /// The pool's thread, in the top make.
    thread: Option<JoinHandle<()>>,
    /// Once the pool is lost, the other end of `stream`, which wakes the make to have its jobs failed.
    stand_in: Option<UnixStream>,
}

impl PoolClient {
    /// Starts a pool for this make and its sub-makes.
    pub fn start(options: Options) -> io::Result<Self> {
        let (stream, thread) = thread::start(options)?;
        Ok(Self::over(stream, Some(thread)))
    }

    /// As [`PoolClient::join_on`], for a process whose options are all in its variables.
    pub fn join() -> Option<Self> {
        let mut terms = Terms::new(std::env::vars_os());
        terms.forget("repair");
        Self::join_on(&mut terms, 0).filter(|_| !socket::is_in_scout())
    }

    /// Joins the pool of the make that started this one, if there is one that sees the same files and can take it.
    /// A pool that cannot adds what it keeps private to `terms`. `call` stands for how this make was started.
    pub fn join_on(terms: &mut Terms, call: u64) -> Option<Self> {
        let (mut stream, parent) = socket::connect()?;
        let dir = std::env::current_dir().ok()?;
        let join = ToPool::Join {
            version: ferry_proto::VERSION.to_owned(),
            parent: parent.0,
            call,
            place: whereabouts(&dir),
            dir,
            terms: terms.clone(),
        };
        stream.write_all(&frame(join)).ok()?;
        match first_answer(&mut stream)? {
            ToMake::Joined => return Some(Self::over(stream, None)),
            ToMake::Declined(secrets) => terms.inherit(secrets),
            _ => {}
        }
        None
    }

    fn over(stream: UnixStream, thread: Option<JoinHandle<()>>) -> Self {
        Self { stream, received: Vec::new(), open: BTreeSet::new(), thread, stand_in: None }
    }

    /// A broken socket shows when it is read.
    fn send(&mut self, message: ToPool) {
        if self.stand_in.is_none() {
            let _ = self.stream.write_all(&frame(message));
        }
    }

    fn expect_answer(&mut self, ticket: Ticket, message: ToPool) {
        self.open.insert(ticket);
        match &mut self.stand_in {
            Some(stand_in) if self.open.len() == 1 => drop(stand_in.write_all(&frame(ToMake::Echo(ticket)))),
            Some(_) => {}
            None => self.send(message),
        }
    }

    /// None if the socket is broken.
    fn receive(&mut self, flags: RecvFlags) -> Option<Vec<ToMake>> {
        self.received.reserve(READ_BYTES);
        match rustix::net::recv(&self.stream, rustix::buffer::spare_capacity(&mut self.received), flags) {
            Ok((0, _)) => None,
            Ok(_) | Err(Errno::AGAIN | Errno::INTR) => unframe(&mut self.received),
            Err(_) => None,
        }
    }

    fn lost(ticket: Ticket) -> Event {
        Event::Failed { ticket, message: "the make that holds the workers has ended".to_owned() }
    }
}

/// Reads no further, since the make is woken only by what is still in the socket.
fn first_answer(stream: &mut UnixStream) -> Option<ToMake> {
    let patience = Timespec::try_from(LONGEST_QUIET_WAIT).ok();
    if poll(&mut [PollFd::new(stream, PollFlags::IN)], patience.as_ref()) == Ok(0) {
        let _ =
            writeln!(io::stderr(), "ferry: still waiting for the top make, which is stopped or has no room");
    }
    let mut length = [0; 8];
    stream.read_exact(&mut length).ok()?;
    let mut bytes = length.to_vec();
    stream.take(u64::from_le_bytes(length)).read_to_end(&mut bytes).ok()?;
    unframe(&mut bytes)?.pop()
}

impl Executor for PoolClient {
    fn announce(&mut self, layout: &Layout) {
        self.send(ToPool::Announce(layout.clone()));
    }

    fn submit(&mut self, ticket: Ticket, mut job: Job) {
        job.has_terminal = crate::terminal::is_for(&job, rustix::termios::isatty);
        self.expect_answer(ticket, ToPool::Submit(ticket, Box::new(job)));
    }

    fn finished_here(&mut self, ticket: Ticket) {
        self.send(ToPool::FinishedHere(ticket));
    }

    fn withdraw_queued(&mut self) {
        self.send(ToPool::Withdraw);
    }

    fn guess(&mut self, ticket: Ticket, mut guess: Guess) {
        guess.job.has_terminal = crate::terminal::is_for(&guess.job, crate::terminal::is_device);
        guess.job.descriptors.retain(|&number| number != DOOR.unsigned_abs());
        self.expect_answer(ticket, ToPool::Guess(ticket, Box::new(guess)));
    }

    fn observed(&mut self, ticket: Ticket, exit: Exit, observed: Observed) {
        self.send(ToPool::Observed(ticket, exit, observed));
    }

    fn outline(&mut self, outline: Outline) {
        self.send(ToPool::Outline(outline));
    }

    fn foresee(&mut self, jobs: usize) {
        self.send(ToPool::Foresee(jobs));
    }

    fn ask(&mut self, question: Question) {
        self.send(ToPool::Ask(question));
    }

    fn wake_fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }

    fn take_events(&mut self, events: &mut Vec<Event>) {
        let Some(messages) = self.receive(RecvFlags::DONTWAIT) else {
            events.extend(std::mem::take(&mut self.open).into_iter().map(Self::lost));
            // Whoever waits for a loan must not wait for ever.
            events.push(Event::Lent { jobs: 1, env: Vec::new() });
            if let Ok((stream, stand_in)) = UnixStream::pair() {
                self.stream = stream;
                self.stand_in = Some(stand_in);
                self.received.clear();
            }
            return;
        };
        if self.stand_in.is_some() {
            return events.extend(std::mem::take(&mut self.open).into_iter().map(Self::lost));
        }
        for message in messages {
            match message {
                ToMake::Event(event) => {
                    use Event::{Failed, Finished, Guessed, RunHere, Withdrawn};
                    if let RunHere { ticket, .. }
                    | Finished { ticket, .. }
                    | Guessed(ticket)
                    | Withdrawn(ticket)
                    | Failed { ticket, .. } = &event
                    {
                        self.open.remove(ticket);
                    }
                    events.push(event);
                }
                ToMake::Echo(ticket) => self.send(ToPool::Echo(ticket)),
                ToMake::Joined | ToMake::Declined(_) | ToMake::Closed(_) => {}
            }
        }
    }

    fn close(&mut self) -> Closing {
        self.send(ToPool::Close);
        let mut closing = Closing::default();
        while self.stand_in.is_none()
            && let Some(messages) = self.receive(RecvFlags::empty())
        {
            for message in messages {
                match message {
                    ToMake::Event(Event::Notice(line)) => drop(writeln!(io::stderr(), "ferry: {line}")),
                    ToMake::Closed(last) => closing = last,
                    _ => {}
                }
            }
        }
        let _ = self.thread.take().map(JoinHandle::join);
        closing
    }
}
