//! What has come back so far for one attempt. Nothing that a worker sends is taken on trust.

use std::io;
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use ferry_exec::{Exit, Stream, printable};
use ferry_model::{Changes, Reads, Snapshot, Trace};
use ferry_pool::{AttemptId, Ending, Event, JobId, Report, Run, WorkerId};
use ferry_proto::to_coordinator::Message;
use ferry_proto::{self as proto, CHUNK_BYTES, convert, runner};
use ferry_tree::{Delivery, Overlay, Spool};
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::mpsc::UnboundedSender;

use super::sent_snapshots::SentSnapshots;
use crate::workspace::Traffic;

/// Reads and changes of one job, which are held in memory.
const MOST_ITEMS: usize = 2_000_000;
/// A stream's number and a length, before each piece of output in the spool.
const HEADER: usize = 5;

static HAS_TERMINAL: LazyLock<bool> = LazyLock::new(|| std::fs::File::open("/dev/tty").is_ok());

#[derive(Default)]
struct Received {
    given: HashMap<u64, Arc<Snapshot>>,
    /// What is to go in `output` at the first sign that the job has begun.
    echo: Vec<u8>,
    output: Spool,
    /// How much of the output has been passed on.
    printed: u64,
    /// The stream on which the output ends in mid-line: all of it, and the part that has been passed on.
    unended: Option<Stream>,
    open_line: Option<Stream>,
    /// Shared with any check that is under way.
    reads: Arc<Reads>,
    changes: Changes,
    data: Spool,
    items: usize,
    trace: Option<Trace>,
    ending: Option<Ending>,
    /// How many actions a farm has run for it.
    actions: u32,
    /// Whether another attempt could be given a loopback, which this one lacks; and whether its worker has offered one.
    lacks_loopback: bool,
    wants_loopback: bool,
}

pub struct Inbox {
    pub traffic: Traffic,
    /// Whether a question is being answered.
    pub(super) looking: AtomicBool,
    pub(super) since: Instant,
    pub overlay: Arc<Overlay>,
    state: Mutex<Received>,
    events: UnboundedSender<Event>,
    job: JobId,
    attempt: AttemptId,
}

/// A stretch of an attempt's output, which is read from the spool piece by piece.
pub struct Output {
    inbox: Arc<Inbox>,
    range: std::ops::Range<u64>,
}

impl Output {
    /// A little more than it holds.
    pub fn bytes(&self) -> u64 {
        self.range.end - self.range.start
    }

    fn read(&self, offset: u64) -> io::Result<(Stream, Vec<u8>)> {
        let output = &self.inbox.state.lock().output;
        let header = output.read(offset, HEADER)?;
        let length = u32::from_le_bytes([header[1], header[2], header[3], header[4]]) as usize;
        let stream = if header[0] == 0 { Stream::Stdout } else { Stream::Stderr };
        Ok((stream, output.read(offset + HEADER as u64, length)?))
    }
}

impl Iterator for Output {
    type Item = io::Result<(Stream, Vec<u8>)>;

    fn next(&mut self) -> Option<Self::Item> {
        let piece = self.read(self.range.clone().next()?);
        self.range.start = match &piece {
            Ok((_, bytes)) => self.range.start + (HEADER + bytes.len()) as u64,
            Err(_) => self.range.end,
        };
        Some(piece)
    }
}

impl Inbox {
    pub(super) fn new(
        events: UnboundedSender<Event>,
        job: JobId,
        attempt: AttemptId,
        spool_dir: Option<&Path>,
        overlay: Arc<Overlay>,
    ) -> Self {
        let spool = || Spool::new(spool_dir.map(Path::to_owned));
        Self {
            traffic: Traffic::default(),
            looking: false.into(),
            since: Instant::now(),
            overlay,
            state: Mutex::new(Received { output: spool(), data: spool(), ..Received::default() }),
            events,
            job,
            attempt,
        }
    }

    fn report(&self, report: Report) {
        let _ = self.events.send(Event::Job(self.job, report));
    }

    /// Once its script has run to its end.
    pub fn run(&self) -> Option<Run> {
        match self.state.lock().ending {
            Some(Ending::Exited(run)) => Some(run),
            _ => None,
        }
    }

    pub fn reads_so_far(&self) -> Arc<Reads> {
        self.state.lock().reads.clone()
    }

    pub fn all_output(self: &Arc<Self>) -> Output {
        Output { inbox: self.clone(), range: 0..self.state.lock().output.len() }
    }

    /// What has come since the last such call.
    pub fn new_output(self: &Arc<Self>) -> Output {
        let mut state = self.state.lock();
        let range = state.printed..state.output.len();
        state.printed = range.end;
        state.open_line = state.unended;
        Output { inbox: self.clone(), range }
    }

    /// The stream on which what has been passed on ends in mid-line.
    pub fn open_line(&self) -> Option<Stream> {
        self.state.lock().open_line
    }

    /// Once it has ended.
    pub fn take_delivery(&self, worker: WorkerId) -> Delivery {
        let Received { reads, changes, data, trace, ending, .. } = &mut *self.state.lock();
        Delivery {
            worker: worker.0,
            reads: Arc::unwrap_or_clone(std::mem::take(reads)),
            changes: std::mem::take(changes),
            data: std::mem::take(data).into(),
            trace: trace.take(),
            kept: matches!(ending, Some(Ending::Exited(run)) if run.is_kept),
        }
    }

    /// The first call decides.
    pub fn end(&self, ending: Ending) {
        let ending = match ending {
            Ending::Home(reason) if let Some(maker) = self.overlay.awaited(&reason) => {
                Ending::Awaits(JobId(maker))
            }
            ending => ending,
        };
        let mut state = self.state.lock();
        if state.ending.is_none() {
            state.ending = Some(ending.clone());
            self.report(Report::Ended(self.attempt, ending));
        }
    }

    pub(super) fn give<'a>(&self, snapshots: impl IntoIterator<Item = &'a Arc<Snapshot>>) {
        self.state.lock().given.extend(snapshots.into_iter().map(|snapshot| (snapshot.id, snapshot.clone())));
    }

    pub(super) fn given(&self, id: u64) -> Option<Arc<Snapshot>> {
        self.state.lock().given.get(&id).cloned()
    }

    pub(super) fn allow_loopback(&self) {
        self.state.lock().lacks_loopback = true;
    }

    pub fn wants_loopback(&self) -> bool {
        self.state.lock().wants_loopback
    }

    pub(super) fn begin_output_with(&self, echo: Vec<u8>) {
        self.state.lock().echo = echo;
    }

    pub(super) fn receive(&self, message: Message, sent_snapshots: &Mutex<SentSnapshots>) {
        let echo = std::mem::take(&mut self.state.lock().echo);
        if !echo.is_empty() {
            self.receive(Message::Output(proto::Output { data: echo, ..Default::default() }), sent_snapshots);
        }
        let mut state = self.state.lock();
        let taken = match message {
            _ if state.ending.is_some() => return,
            Message::Output(output) => {
                if state.printed == state.output.len() {
                    self.report(Report::Printed(self.attempt));
                }
                state.take_output(output)
            }
            Message::Reads(reads) => {
                state.take_reads(reads.reads, &sent_snapshots.lock()).map_err(Ending::Refused)
            }
            Message::Changes(changes) => {
                state.items += changes.changes.len();
                changes
                    .changes
                    .into_iter()
                    .try_for_each(|change| convert::add_change(&mut state.changes, change))
                    .map_err(Ending::Refused)
            }
            Message::Chunk(chunk) => state.chunk(chunk),
            Message::Finished(finished) => Err(state.finished(finished)),
            _ => Ok(()),
        };
        let too_many =
            (state.items > MOST_ITEMS).then(|| Ending::Home(format!("touches more than {MOST_ITEMS} files")));
        drop(state);
        if let Some(ending) = taken.err().or(too_many) {
            self.end(ending);
        }
    }

    // A farm hands its result in through these. It has been told nothing beyond what each attempt was given.

    /// `snapshots` are those that the runner had. The bytes of the changed files come next.
    pub fn deliver(&self, snapshots: &[Arc<Snapshot>], report: runner::Report) {
        self.give(snapshots);
        let reads = Message::Reads(proto::Reads { reads: report.reads, ..Default::default() });
        let changes = Message::Changes(proto::Changes { attempt: 0, changes: report.changes });
        for message in report.output.into_iter().map(Message::Output).chain([reads, changes]) {
            self.receive(message, &Mutex::default());
        }
    }

    /// Fails once the attempt has ended.
    pub fn append(&self, bytes: &[u8]) -> io::Result<()> {
        for piece in bytes.chunks(CHUNK_BYTES) {
            self.receive(Message::Chunk(proto::Chunk::pack(0, piece.to_vec(), false)), &Mutex::default());
        }
        if self.state.lock().ending.is_some() { Err(io::ErrorKind::BrokenPipe.into()) } else { Ok(()) }
    }

    pub fn finish(&self, finished: proto::Finished) {
        self.receive(Message::Finished(finished), &Mutex::default());
    }

    pub fn count_action(&self) {
        let mut state = self.state.lock();
        state.actions += 1;
        if state.actions > 1 {
            self.report(Report::Reran);
        }
    }
}

fn unstorable(error: io::Error) -> Ending {
    Ending::Unstorable(format!("cannot hold the job's result in ferry's cache directory: {error}"))
}

impl Received {
    fn take_output(&mut self, proto::Output { stderr, data, .. }: proto::Output) -> Result<(), Ending> {
        self.unended =
            (!data.ends_with(b"\n")).then_some(if stderr { Stream::Stderr } else { Stream::Stdout });
        let length = (data.len() as u32).to_le_bytes();
        self.output.append(&[&[u8::from(stderr)][..], &length, &data].concat()).map_err(unstorable)
    }

    fn take_reads(&mut self, more: Vec<proto::Read>, sent_snapshots: &SentSnapshots) -> Result<(), String> {
        self.items += more.len();
        let reads = Arc::make_mut(&mut self.reads);
        reads.snapshots.reserve(more.len());
        let snapshot = |id| {
            self.given
                .get(&id)
                .or_else(|| sent_snapshots.snapshot(id).filter(|snapshot| snapshot.is_stable()))
        };
        more.into_iter().try_for_each(|read| convert::add_read(reads, snapshot(read.fact), read))
    }

    fn chunk(&mut self, chunk: proto::Chunk) -> Result<(), Ending> {
        let bytes = chunk.unpack().map_err(|error| Ending::Fault(format!("it sent a bad chunk: {error}")))?;
        if self.data.len() + bytes.len() as u64 > self.changes.bytes {
            return Err(Ending::Fault("it sent more bytes than its files have".to_owned()));
        }
        self.data.append(&bytes).map_err(unstorable)
    }

    fn finished(&mut self, finished: proto::Finished) -> Ending {
        use proto::finished::Outcome;
        let reads = Arc::make_mut(&mut self.reads);
        reads.as_of = Some(Instant::now());
        // The job may have done more with a directory since it made it.
        let ensured = self.changes.directories.iter().filter(|directory| directory.is_ensured);
        reads.ensured_directories = ensured.map(|directory| directory.path.clone()).collect();
        self.trace = finished.conduct.map(Trace::from);
        let exit = match finished.outcome {
            Some(Outcome::Code(code @ 0..=255)) => Exit::Code(code),
            Some(Outcome::Signal(signal @ 1..=64)) => Exit::Signal(signal),
            Some(Outcome::Home(_)) if finished.offers_loopback && self.lacks_loopback => {
                self.wants_loopback = true;
                return Ending::Returned;
            }
            Some(Outcome::Home(reason)) => return Ending::Home(printable(&reason)),
            Some(Outcome::LeftProcess(_)) => return Ending::LeftProcess,
            Some(Outcome::Stale(path)) => return Ending::Stale(path.into()),
            Some(Outcome::Fault(why)) => return Ending::Fault(printable(&why)),
            Some(Outcome::Returned(_)) => return Ending::Returned,
            _ => return Ending::Fault("it ended the job in an unknown way".to_owned()),
        };
        if self.data.len() < self.changes.bytes {
            return Ending::Fault("it sent fewer bytes than its files have".to_owned());
        }
        let failed = exit != Exit::Code(0);
        if (finished.needs_terminal || (failed && finished.wanted_terminal)) && *HAS_TERMINAL {
            return Ending::Home("needs the terminal".to_owned());
        }
        if failed && !finished.invented.is_empty() {
            return Ending::Misled(printable(&finished.invented));
        }
        Ending::Exited(Run {
            exit,
            took: Duration::from_micros(finished.micros),
            waited: Duration::from_micros(finished.waited_micros),
            bytes: self.data.len() + self.output.len(),
            is_kept: finished.kept,
        })
    }
}
