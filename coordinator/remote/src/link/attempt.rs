//! One attempt at a job on one worker: what is sent for it, and what has come back so far.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ferry_build::executor::{Exit, Job, Stream};
use ferry_proto::{self as proto, to_coordinator, to_worker};
use foldhash::{HashMap, HashSet};
use tokio::sync::Notify;

use super::session::Link;
use super::told::Told;
use super::wicket::Post;
use super::wire;
use crate::commit::{Changes, Delivery, Overlay};
use crate::farm::Errand;
use crate::files::{About, Fact, Reads, Use, Want};
use crate::history::{Likeness, Wanted};
use crate::pool::Pool;
use crate::spool::Spool;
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
        took: Duration,
        /// The part of that in which it waited for this machine.
        waited: Duration,
    },
    /// The job needs something that only its home has.
    Home(String),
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

/// What an attempt is started with.
pub struct Itinerary<'a> {
    pub job: &'a Job,
    /// The job's directory, by its real name.
    pub dir: &'a Path,
    pub like: &'a Likeness,
    /// Project files that it will probably need.
    pub expected: Vec<Wanted>,
    pub wants_conduct: bool,
    pub keeping: Option<proto::Keeping>,
    /// Whether it has no seat yet.
    pub staged: bool,
    pub overlay: Arc<Overlay>,
}

#[derive(Default)]
struct Received {
    given: HashMap<u64, Arc<Fact>>,
    output: Spool,
    /// Shared with any check that is under way.
    reads: Arc<Reads>,
    changes: Changes,
    data: Spool,
    items: usize,
    conduct: Option<proto::Conduct>,
    kept: bool,
    ending: Option<Ending>,
}

pub(super) struct Inbox {
    pub sent: AtomicU64,
    pub received: AtomicU64,
    /// How many actions a farm has run for it.
    pub actions: AtomicU64,
    /// Whether a question is being answered.
    pub looking: AtomicBool,
    pub since: Instant,
    pub overlay: Arc<Overlay>,
    state: Mutex<Received>,
    news: Arc<Notify>,
}

/// Dropping it cancels it.
pub struct Attempt {
    pub link: Arc<Link>,
    id: u64,
    inbox: Arc<Inbox>,
}

impl Attempt {
    /// Looks at files, and so may block. `news` is notified of output and of the end.
    pub fn start(pool: &Pool, link: Arc<Link>, itinerary: Itinerary<'_>, news: Arc<Notify>) -> Self {
        let Itinerary { job, dir, like, mut expected, wants_conduct, keeping, staged, overlay } = itinerary;
        let state = Received {
            output: Spool::new(pool.state.clone()),
            data: Spool::new(pool.state.clone()),
            ..Received::default()
        };
        let inbox = Arc::new(Inbox {
            sent: 0.into(),
            received: 0.into(),
            actions: 0.into(),
            looking: false.into(),
            since: Instant::now(),
            overlay,
            state: Mutex::new(state),
            news,
        });
        let (id, epoch) = (pool.new_id(), pool.tree.epoch());
        match lock(&link.attempts).as_mut() {
            Some(attempts) => drop(attempts.insert(id, inbox.clone())),
            None => inbox.end(Ending::Returned),
        }
        let start = proto::Start {
            attempt: id,
            name: job.target.to_string_lossy().into_owned(),
            argv: job.argv.iter().map(|word| word.as_bytes().to_vec()).collect(),
            env: job
                .env
                .iter()
                .map(|(name, value)| [name.as_bytes(), b"=", value.as_bytes()].concat())
                .collect(),
            dir: dir.as_os_str().as_bytes().to_vec(),
            umask: job.umask,
            join_stderr: job.join_stderr,
            compress: link.compresses(),
            backlog: pool.backlog_for_each(),
            wants_conduct,
            keeping,
            staged,
            ..proto::Start::default()
        };
        if let Some(farm) = &link.farm {
            let (job, dir, post) = (job.clone(), dir.to_owned(), Post(inbox.clone()));
            let _ = farm.send(Errand { job, dir, start, expected, post });
            return Self { link, id, inbox };
        }
        let turn = lock(&link.foretelling);
        let from = lock(&link.told).foretold(&like.suffix, epoch);
        let standing = lock(&pool.reading)
            .as_ref()
            .map(|reading| reading.standing(like, from).to_vec())
            .unwrap_or_default();
        let (foretold, turn) = (from + standing.len(), (!standing.is_empty()).then_some(turn));
        expected.extend(standing);
        let mut facts = pool.tree.describe(&expected);
        inbox.overlay.cover(
            &pool.tree,
            &mut facts,
            expected.iter().map(|(path, want)| (path.as_path(), *want)),
        );
        let opened: HashSet<&OsStr> = expected
            .iter()
            .filter(|(_, want)| *want == Want::Digest)
            .map(|(path, _)| path.as_os_str())
            .collect();
        let likely = facts.iter().filter(|fact| {
            matches!(fact.about, About::File(Some(_))) && opened.contains(fact.path.as_os_str())
        });
        link.give(pool, &inbox, &facts, |facts, told| {
            to_worker::Message::Start(proto::Start {
                facts: Some(facts),
                likely_read: likely.map(|fact| fact.id).collect(),
                epoch: told.foretell(&like.suffix, foretold, epoch),
                ..start
            })
        });
        drop(turn);
        Self { link, id, inbox }
    }

    /// A staged attempt has its seat.
    pub fn begin(&self) {
        self.link.outbox.send(to_worker::Message::Begin(proto::Begin { attempt: self.id }));
    }

    pub fn ending(&self) -> Option<Ending> {
        lock(&self.inbox.state).ending.clone()
    }

    /// Bytes sent and received.
    pub fn traffic(&self) -> (u64, u64) {
        (self.inbox.sent.load(Relaxed), self.inbox.received.load(Relaxed))
    }

    /// How often a farm has started the job again, for want of a file.
    pub fn reruns(&self) -> u32 {
        self.inbox.actions.load(Relaxed).saturating_sub(1) as u32
    }

    pub fn reads_so_far(&self) -> Arc<Reads> {
        lock(&self.inbox.state).reads.clone()
    }

    /// The piece of output at `cursor`, which is moved past it.
    pub fn output(&self, cursor: &mut u64) -> io::Result<Option<(Stream, Vec<u8>)>> {
        let output = &lock(&self.inbox.state).output;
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
    pub fn take_delivery(&self) -> Delivery {
        let Received { reads, changes, data, conduct, kept, .. } = &mut *lock(&self.inbox.state);
        Delivery {
            worker: self.link.id,
            reads: Arc::unwrap_or_clone(std::mem::take(reads)),
            changes: std::mem::take(changes),
            data: std::mem::take(data).into(),
            conduct: conduct.take(),
            kept: *kept,
        }
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        lock(&self.link.attempts).iter_mut().for_each(|attempts| drop(attempts.remove(&self.id)));
        if !matches!(self.ending(), Some(Ending::Exited { .. })) {
            self.link.outbox.send(to_worker::Message::Cancel(proto::Cancel { attempt: self.id }));
        }
    }
}

impl Inbox {
    pub fn end(&self, ending: Ending) {
        lock(&self.state).ending.get_or_insert(ending);
        self.news.notify_one();
    }

    pub fn has_ended(&self) -> bool {
        lock(&self.state).ending.is_some()
    }

    pub fn give<'a>(&self, facts: impl IntoIterator<Item = &'a Arc<Fact>>) {
        lock(&self.state).given.extend(facts.into_iter().map(|fact| (fact.id, fact.clone())));
    }

    pub fn given(&self, id: u64) -> Option<Arc<Fact>> {
        lock(&self.state).given.get(&id).cloned()
    }

    pub fn receive(&self, message: to_coordinator::Message, told: &Mutex<Told>) {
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
            Message::Reads(reads) => state.take_reads(reads.reads, &lock(told)).map_err(Ending::Refused),
            Message::Changes(changes) => {
                state.items += changes.changes.len();
                changes
                    .changes
                    .into_iter()
                    .try_for_each(|change| wire::change(&mut state.changes, change))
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
    fn take_reads(&mut self, more: Vec<proto::Read>, told: &Told) -> Result<(), String> {
        self.items += more.len();
        let reads = Arc::make_mut(&mut self.reads);
        reads.facts.reserve(more.len());
        let fact = |id| self.given.get(&id).or_else(|| told.fact(id).filter(|fact| fact.is_standing()));
        more.into_iter().try_for_each(|read| Self::read(reads, fact(read.fact), read))
    }

    fn read(reads: &mut Reads, fact: Option<&Arc<Fact>>, read: proto::Read) -> Result<(), String> {
        let how = match read.how() {
            proto::Use::MakesDirectory => {
                return wire::path(read.name).map(|path| _ = reads.made_directories.insert(path));
            }
            proto::Use::Absent if read.fact == 0 => {
                return wire::path(read.name).map(|path| reads.assumed_absent.push(path));
            }
            proto::Use::Exists | proto::Use::Absent => Use::Exists,
            proto::Use::Metadata => Use::Metadata,
            proto::Use::Content => Use::Content,
            proto::Use::Listed => Use::Listed,
            proto::Use::Watched => Use::Watched,
        };
        let noted = reads.add(fact.ok_or("it read a file that it was not given")?.clone(), how);
        match read.name.as_slice() {
            [] => {}
            name if name.contains(&b'/') || !noted.fact.is_listing() => {
                return Err("it sent a malformed read".to_owned());
            }
            _ => noted.missed.push(read.name),
        }
        Ok(())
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
        Arc::make_mut(&mut self.reads).as_of = Some(Instant::now());
        (self.conduct, self.kept) = (finished.conduct, finished.kept);
        let exit = match finished.outcome {
            Some(Outcome::Code(code @ 0..=255)) => Exit::Code(code),
            Some(Outcome::Signal(signal @ 1..=64)) => Exit::Signal(signal),
            Some(Outcome::Home(reason)) => return Ending::Home(printable(&reason)),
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
            took: Duration::from_micros(finished.micros),
            waited: Duration::from_micros(finished.waited_micros),
        }
    }
}
