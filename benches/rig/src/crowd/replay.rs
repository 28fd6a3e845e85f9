//! One simulated worker's session. It asks for what a real worker would: each snapshot that it was not given, and
//! the bytes of each project file that it has not had. Its store holds the toolchain from the start.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use ferry_model::{Snapshot, split_path};
use ferry_proto::snapshots::{Index, Known, Snapshots, look_up};
use ferry_proto::to_coordinator::Message;
use ferry_proto::{self as proto, Outbox, Read, ToCoordinator, ToWorker, Use, Want, to_worker};
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep_until};
use tonic::Streaming;

use super::arguments::Arguments;
use super::record::{Recording, stem};
use crate::Failure;

/// What all the simulated workers share.
pub struct Crowd {
    pub arguments: Arguments,
    pub recording: OnceLock<Recording>,
    pub running: AtomicU32,
    pub most_running: AtomicU32,
    /// While this is false, no job ends. It becomes true once every slot has a job at the same time.
    pub filled: watch::Sender<bool>,
    pub reads: AtomicU64,
    pub looks: AtomicU64,
    pub fetches: AtomicU64,
}

/// A real worker sends a running job's reads after this long.
const PULSE: Duration = Duration::from_secs(1);

#[derive(Default)]
struct State {
    snapshots: Snapshots,
    numbers: proto::ReadNumbers,
    stored: HashSet<ferry_model::Digest>,
    transfers: HashMap<u64, oneshot::Sender<()>>,
    answers: HashMap<u64, mpsc::UnboundedSender<Vec<Arc<Snapshot>>>>,
}

struct Session {
    crowd: Arc<Crowd>,
    outbox: Outbox<ToCoordinator>,
    state: Mutex<State>,
}

pub(super) async fn serve(
    crowd: Arc<Crowd>,
    welcome: proto::Welcome,
    mut incoming: Streaming<ToWorker>,
    outbox: Outbox<ToCoordinator>,
) -> Result<(), Failure> {
    outbox.send(Message::Welcome(welcome));
    let session = Arc::new(Session { crowd, outbox, state: Mutex::default() });
    let mut beats = tokio::time::interval(proto::HEARTBEAT);
    let mut jobs = JoinSet::new();
    let mut started: HashMap<u64, AbortHandle> = HashMap::default();
    loop {
        let message = tokio::select! {
            message = incoming.message() => message,
            Some(ended) = jobs.join_next() => {
                if !ended.as_ref().is_err_and(|error| error.is_cancelled()) {
                    ended??;
                }
                continue;
            }
            _ = beats.tick() => {
                session.outbox.send(Message::Heartbeat(proto::Heartbeat::default()));
                continue;
            }
        };
        let Ok(Some(ToWorker { message: Some(message) })) = message else { return Ok(()) };
        let mut state = session.state.lock();
        match message {
            to_worker::Message::Start(start) => {
                let (answer, answers) = mpsc::unbounded_channel();
                state.answers.insert(start.attempt, answer);
                let mut given = Index::default();
                given.extend(state.snapshots.learn(start.facts.unwrap_or_default())?);
                let stem = stem(&start.name);
                let job = Job { session: session.clone(), id: start.attempt, stem, given, answers };
                started.insert(start.attempt, jobs.spawn(job.run()));
            }
            to_worker::Message::Answer(answer) => {
                let snapshots = state.snapshots.learn(answer.facts.unwrap_or_default())?;
                if let Some(job) = state.answers.get(&answer.attempt) {
                    job.send(snapshots)?;
                }
            }
            to_worker::Message::Chunk(chunk) if chunk.last => {
                let _ = state.transfers.remove(&chunk.id).ok_or("a file came unasked")?.send(());
            }
            // With slots to spare, a slow job gets a second attempt, and the one that loses is dropped.
            to_worker::Message::Cancel(cancel) => {
                state.answers.remove(&cancel.attempt);
                if let Some(job) = started.remove(&cancel.attempt) {
                    job.abort();
                }
            }
            _ => {}
        }
    }
}

/// Counts a job as running, until it ends or is dropped.
struct Slot<'a>(&'a Crowd);

impl<'a> Slot<'a> {
    fn take(crowd: &'a Crowd) -> Self {
        let running = crowd.running.fetch_add(1, Relaxed) + 1;
        crowd.most_running.fetch_max(running, Relaxed);
        if running == crowd.arguments.workers * crowd.arguments.slots {
            crowd.filled.send_replace(true);
        }
        Slot(crowd)
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.0.running.fetch_sub(1, Relaxed);
    }
}

struct Job {
    session: Arc<Session>,
    id: u64,
    stem: Vec<u8>,
    given: Index,
    answers: mpsc::UnboundedReceiver<Vec<Arc<Snapshot>>>,
}

impl Job {
    async fn run(mut self) -> Result<(), Failure> {
        let session = self.session.clone();
        let began = Instant::now();
        let Session { crowd, outbox, .. } = &*session;
        let recording = crowd.recording.get().ok_or("no compile has been sent through the relay")?;
        let slot = Slot::take(crowd);
        let mut reads = Vec::with_capacity(recording.steps.len());
        for step in &recording.steps {
            let path = self.rename(recording, &step.path);
            reads.push(match step.assumed {
                true => Read::new(0, step.how, &path),
                false => self.read(&path, step.how).await?,
            });
        }
        crowd.reads.fetch_add(reads.len() as u64, Relaxed);

        let takes = Duration::from_secs_f64(crowd.arguments.seconds * (0.5 + fastrand::f64()));
        sleep_until(began + takes.min(PULSE)).await;
        {
            let State { numbers, snapshots, .. } = &mut *session.state.lock();
            let is_stable = |read: &Read| snapshots.is_stable(read.fact);
            outbox.send(Message::Reads(numbers.pack(self.id, reads, is_stable)));
        }
        crowd.filled.subscribe().wait_for(|&filled| filled).await?;
        sleep_until(began + takes).await;
        drop(slot);
        self.deliver(recording, began.elapsed());
        Ok(())
    }

    fn deliver(&self, recording: &Recording, took: Duration) {
        let attempt = self.id;
        let outbox = &self.session.outbox;
        self.session.state.lock().answers.remove(&attempt);
        for output in &recording.output {
            outbox.send(Message::Output(proto::Output { attempt, ..output.clone() }));
        }
        let changes = recording.changes.iter();
        let changes = changes
            .map(|change| proto::Change { path: self.rename(recording, &change.path), ..change.clone() });
        outbox.send(Message::Changes(proto::Changes { attempt, changes: changes.collect() }));
        for chunk in &recording.chunks {
            outbox.send(Message::Chunk(proto::Chunk { id: attempt, ..chunk.clone() }));
        }
        let outcome = Some(proto::finished::Outcome::Code(0));
        let micros = took.as_micros() as u64;
        outbox.send(Message::Finished(proto::Finished { attempt, outcome, micros, ..Default::default() }));
    }

    fn rename(&self, recording: &Recording, path: &[u8]) -> Vec<u8> {
        let (dir, name) = split_path(path);
        match name.strip_prefix(recording.stem.as_slice()) {
            Some(rest) => [dir, b"/", &self.stem, rest].concat(),
            None => path.to_vec(),
        }
    }

    async fn read(&mut self, path: &[u8], how: Use) -> Result<Read, Failure> {
        let want = match how {
            Use::Listed | Use::Watched => Want::Listing,
            Use::Content => Want::Digest,
            _ => Want::Entry,
        };
        let mut known = self.in_hand(path, want);
        if let Known::NotShared | Known::Nothing = known {
            self.session.crowd.looks.fetch_add(1, Relaxed);
            self.session.outbox.send(Message::Look(proto::Look::new(self.id, path, want, b"")));
            self.given.extend(self.answers.recv().await.ok_or("the session has ended")?);
            known = self.in_hand(path, want);
        }
        let snapshot = match known {
            Known::Present(snapshot) => snapshot,
            Known::Absent(read) => return Ok(read),
            _ => return Err(format!("the coordinator withholds {}", String::from_utf8_lossy(path)).into()),
        };
        if let Some(digest) =
            snapshot.state.digest().filter(|_| want == Want::Digest && !snapshot.is_stable())
        {
            self.fetch(snapshot.id, digest).await?;
        }
        Ok(Read::new(snapshot.id, how, b""))
    }

    /// A snapshot that lacks what is wanted counts for nothing.
    fn in_hand(&self, path: &[u8], want: Want) -> Known {
        let stable = &self.session.state.lock().snapshots.stable;
        let get = |path: &[u8], listing| self.given.get(path, listing).or_else(|| stable.get(path, listing));
        if want == Want::Listing {
            return get(path, true).map_or(Known::Nothing, Known::Present);
        }
        match look_up(path, get) {
            Known::Present(file) if want == Want::Digest && file.state.digest().is_none() => Known::Nothing,
            known => known,
        }
    }

    async fn fetch(&self, snapshot: u64, digest: ferry_model::Digest) -> Result<(), Failure> {
        let (done, came) = oneshot::channel();
        {
            let mut state = self.session.state.lock();
            if !state.stored.insert(digest) {
                return Ok(());
            }
            let transfer = self.session.crowd.fetches.fetch_add(1, Relaxed);
            state.transfers.insert(transfer, done);
            let fetch = proto::Fetch { transfer, attempt: self.id, fact: snapshot };
            self.session.outbox.send(Message::Fetch(fetch));
        }
        Ok(came.await?)
    }
}
