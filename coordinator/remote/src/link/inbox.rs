//! What has come back so far for one attempt. Nothing that a worker sends is taken on trust.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ferry_exec::{Exit, Stream};
use ferry_model::{Changes, Reads, Snapshot, Trace};
use ferry_proto::{self as proto, convert, to_coordinator};
use ferry_tree::{Delivery, Overlay, Spool};
use foldhash::HashMap;
use tokio::sync::Notify;

use super::sent_snapshots::SentSnapshots;
use crate::place::WorkerId;
use crate::{lock, printable};

/// Reads and changes of one job, which are held in memory.
const MOST_ITEMS: usize = 2_000_000;
/// A stream's number and a length, before each piece of output in the spool.
const HEADER: usize = 5;

#[derive(Clone, Debug)]
pub enum Ending {
    Exited {
        exit: Exit,
        wanted_terminal: bool,
        needs_terminal: bool,
        /// A question to which it got an answer that home might not give.
        invented: Option<String>,
        took: Duration,
        /// The part of that in which it waited for this machine.
        waited: Duration,
    },
    /// The job needs something that only its home has.
    Home(String),
    /// So does a process that outlives its script.
    LeftProcess,
    Stale(PathBuf),
    /// The worker failed the job.
    Fault(String),
    /// The worker sent what no honest one would.
    Refused(String),
    /// The worker gave the job back, through no fault of either.
    Returned,
    Lost,
    /// This machine cannot hold the result.
    Unstorable(String),
}

#[derive(Default)]
struct Received {
    given: HashMap<u64, Arc<Snapshot>>,
    output: Spool,
    /// Shared with any check that is under way.
    reads: Arc<Reads>,
    changes: Changes,
    data: Spool,
    items: usize,
    trace: Option<Trace>,
    kept: bool,
    ending: Option<Ending>,
}

pub struct Inbox {
    pub(super) sent: AtomicU64,
    pub(super) received: AtomicU64,
    /// How many actions a farm has run for it.
    pub(super) actions: AtomicU64,
    /// Whether a question is being answered.
    pub(super) looking: AtomicBool,
    pub(super) since: Instant,
    pub(super) overlay: Arc<Overlay>,
    state: Mutex<Received>,
    news: Arc<Notify>,
}

impl Inbox {
    /// `news` is notified of output and of the end.
    pub(super) fn new(spool_dir: Option<&Path>, overlay: Arc<Overlay>, news: Arc<Notify>) -> Self {
        let spool = || Spool::new(spool_dir.map(Path::to_owned));
        Self {
            sent: 0.into(),
            received: 0.into(),
            actions: 0.into(),
            looking: false.into(),
            since: Instant::now(),
            overlay,
            state: Mutex::new(Received { output: spool(), data: spool(), ..Received::default() }),
            news,
        }
    }

    pub fn ending(&self) -> Option<Ending> {
        lock(&self.state).ending.clone()
    }

    /// Bytes sent and received.
    pub fn traffic(&self) -> (u64, u64) {
        (self.sent.load(Relaxed), self.received.load(Relaxed))
    }

    /// How often a farm has started the job again, for want of a file.
    pub fn reruns(&self) -> u32 {
        self.actions.load(Relaxed).saturating_sub(1) as u32
    }

    pub fn reads_so_far(&self) -> Arc<Reads> {
        lock(&self.state).reads.clone()
    }

    /// The piece of output at `cursor`, which is moved past it.
    pub fn output(&self, cursor: &mut u64) -> io::Result<Option<(Stream, Vec<u8>)>> {
        let output = &lock(&self.state).output;
        if *cursor >= output.len() {
            return Ok(None);
        }
        let header = output.read(*cursor, HEADER)?;
        let length = u32::from_le_bytes([header[1], header[2], header[3], header[4]]) as usize;
        let bytes = output.read(*cursor + HEADER as u64, length)?;
        *cursor += (HEADER + length) as u64;
        Ok(Some((if header[0] == 0 { Stream::Stdout } else { Stream::Stderr }, bytes)))
    }

    /// Once it has ended.
    pub fn take_delivery(&self, worker: WorkerId) -> Delivery {
        let Received { reads, changes, data, trace, kept, .. } = &mut *lock(&self.state);
        Delivery {
            worker: worker.0,
            reads: Arc::unwrap_or_clone(std::mem::take(reads)),
            changes: std::mem::take(changes),
            data: std::mem::take(data).into(),
            trace: trace.take(),
            kept: *kept,
        }
    }

    pub(super) fn end(&self, ending: Ending) {
        lock(&self.state).ending.get_or_insert(ending);
        self.news.notify_one();
    }

    pub(super) fn has_ended(&self) -> bool {
        lock(&self.state).ending.is_some()
    }

    pub(super) fn give<'a>(&self, snapshots: impl IntoIterator<Item = &'a Arc<Snapshot>>) {
        lock(&self.state).given.extend(snapshots.into_iter().map(|snapshot| (snapshot.id, snapshot.clone())));
    }

    pub(super) fn given(&self, id: u64) -> Option<Arc<Snapshot>> {
        lock(&self.state).given.get(&id).cloned()
    }

    pub(super) fn receive(&self, message: to_coordinator::Message, sent_snapshots: &Mutex<SentSnapshots>) {
        use to_coordinator::Message;
        let mut state = lock(&self.state);
        let taken = match message {
            _ if state.ending.is_some() => return,
            Message::Output(output) => {
                self.news.notify_one();
                let header =
                    [&[u8::from(output.stderr)][..], &(output.data.len() as u32).to_le_bytes()].concat();
                state.output.append(&[header, output.data].concat()).map_err(unstorable)
            }
            Message::Reads(reads) => {
                state.take_reads(reads.reads, &lock(sent_snapshots)).map_err(Ending::Refused)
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
}

fn unstorable(error: io::Error) -> Ending {
    Ending::Unstorable(format!("cannot hold the job's result in ferry's cache directory: {error}"))
}

impl Received {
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
        (self.trace, self.kept) = (finished.conduct.map(Trace::from), finished.kept);
        let exit = match finished.outcome {
            Some(Outcome::Code(code @ 0..=255)) => Exit::Code(code),
            Some(Outcome::Signal(signal @ 1..=64)) => Exit::Signal(signal),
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
        Ending::Exited {
            exit,
            wanted_terminal: finished.wanted_terminal,
            needs_terminal: finished.needs_terminal,
            invented: (!finished.invented.is_empty()).then(|| printable(&finished.invented)),
            took: Duration::from_micros(finished.micros),
            waited: Duration::from_micros(finished.waited_micros),
        }
    }
}
