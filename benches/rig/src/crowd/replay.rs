//! One simulated worker's session. It asks for what a real worker would: each snapshot that it was not given, and
//! the bytes of each project file that it has not had. Its store holds the toolchain from the start.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use ferry_proto::fact::About;
use ferry_proto::to_coordinator::Message;
use ferry_proto::{self as proto, Outbox, ToCoordinator, ToWorker, Use, Want, to_worker};
use foldhash::{HashMap, HashSet};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;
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
    /// No job ends until every slot has had one at the same time.
    pub filled: watch::Sender<bool>,
    pub reads: AtomicU64,
    pub looks: AtomicU64,
    pub fetches: AtomicU64,
}

/// A real worker sends a running job's reads after this long.
const PULSE: Duration = Duration::from_secs(1);

/// Snapshots by their paths: entries, and listings.
#[derive(Default)]
struct Index([HashMap<Vec<u8>, Arc<proto::Fact>>; 2]);

impl Index {
    fn add(&mut self, snapshot: &Arc<proto::Fact>) {
        self.0[usize::from(matches!(snapshot.about, Some(About::Listing(_))))]
            .insert(snapshot.path.clone(), snapshot.clone());
    }
}

#[derive(Default)]
struct State {
    snapshots: HashMap<u64, Arc<proto::Fact>>,
    stable: Index,
    numbers: proto::ReadNumbers,
    stored: HashSet<Vec<u8>>,
    transfers: HashMap<u64, oneshot::Sender<()>>,
    answers: HashMap<u64, mpsc::UnboundedSender<Vec<Arc<proto::Fact>>>>,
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
    loop {
        let message = tokio::select! {
            message = incoming.message() => message,
            Some(ended) = jobs.join_next() => {
                ended??;
                continue;
            }
            _ = beats.tick() => {
                session.outbox.send(Message::Heartbeat(proto::Heartbeat::default()));
                continue;
            }
        };
        let Ok(Some(ToWorker { message: Some(message) })) = message else { return Ok(()) };
        let mut state = session.state();
        match message {
            to_worker::Message::Start(start) => {
                let (answer, answers) = mpsc::unbounded_channel();
                state.answers.insert(start.attempt, answer);
                let mut given = Index::default();
                for snapshot in &state.learn(start.facts)? {
                    given.add(snapshot);
                }
                let job = Job {
                    session: session.clone(),
                    id: start.attempt,
                    stem: stem(&start.name),
                    given,
                    answers,
                };
                jobs.spawn(job.run());
            }
            to_worker::Message::Answer(answer) => {
                let snapshots = state.learn(answer.facts)?;
                state.answers.get(&answer.attempt).ok_or("an answer came for no job")?.send(snapshots)?;
            }
            to_worker::Message::Chunk(chunk) if chunk.last => {
                let _ = state.transfers.remove(&chunk.id).ok_or("a file came unasked")?.send(());
            }
            to_worker::Message::Cancel(_) => return Err("the coordinator dropped an attempt".into()),
            _ => {}
        }
    }
}

impl Session {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn learn(&mut self, snapshots: Option<proto::Facts>) -> Result<Vec<Arc<proto::Fact>>, Failure> {
        let proto::Facts { new, known } = snapshots.unwrap_or_default();
        let known = known.iter().map(|id| self.snapshots.get(id).cloned().ok_or("an unknown fact was named"));
        let mut given = known.collect::<Result<Vec<_>, _>>()?;
        for snapshot in new.into_iter().map(Arc::new) {
            self.snapshots.remove(&snapshot.replaces);
            self.snapshots.insert(snapshot.id, snapshot.clone());
            if snapshot.standing { self.stable.add(&snapshot) } else { given.push(snapshot) }
        }
        Ok(given)
    }
}

struct Job {
    session: Arc<Session>,
    id: u64,
    stem: Vec<u8>,
    given: Index,
    answers: mpsc::UnboundedReceiver<Vec<Arc<proto::Fact>>>,
}

impl Job {
    async fn run(mut self) -> Result<(), Failure> {
        let session = self.session.clone();
        let began = Instant::now();
        let Session { crowd, outbox, .. } = &*session;
        let recording = crowd.recording.get().ok_or("no compile has been sent through the relay")?;
        let running = crowd.running.fetch_add(1, Relaxed) + 1;
        crowd.most_running.fetch_max(running, Relaxed);
        if running == crowd.arguments.workers * crowd.arguments.slots {
            crowd.filled.send_replace(true);
        }
        let mut reads = Vec::with_capacity(recording.steps.len());
        for step in &recording.steps {
            let path = self.rename(recording, &step.path);
            reads.push(match step.assumed {
                true => proto::Read { fact: 0, how: step.how.into(), name: path },
                false => self.read(&path, step.how).await?,
            });
        }
        crowd.reads.fetch_add(reads.len() as u64, Relaxed);

        let takes = Duration::from_secs_f64(crowd.arguments.seconds * (0.5 + fastrand::f64()));
        sleep_until(began + takes.min(PULSE)).await;
        {
            let State { numbers, snapshots, .. } = &mut *session.state();
            let stands =
                |read: &proto::Read| snapshots.get(&read.fact).is_some_and(|snapshot| snapshot.standing);
            outbox.send(Message::Reads(numbers.pack(self.id, reads, stands)));
        }
        crowd.filled.subscribe().wait_for(|&filled| filled).await?;
        sleep_until(began + takes).await;
        crowd.running.fetch_sub(1, Relaxed);
        self.deliver(recording, began.elapsed());
        Ok(())
    }

    fn deliver(&self, recording: &Recording, took: Duration) {
        let attempt = self.id;
        let outbox = &self.session.outbox;
        self.session.state().answers.remove(&attempt);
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
        let (dir, name) = split(path);
        match name.strip_prefix(recording.stem.as_slice()) {
            Some(rest) => [dir, b"/", &self.stem, rest].concat(),
            None => path.to_vec(),
        }
    }

    async fn read(&mut self, path: &[u8], how: Use) -> Result<proto::Read, Failure> {
        let want = match how {
            Use::Listed | Use::Watched => Want::Listing,
            Use::Content => Want::Digest,
            _ => Want::Entry,
        };
        if self.in_hand(path, want).is_none() {
            self.session.crowd.looks.fetch_add(1, Relaxed);
            let look =
                proto::Look { attempt: self.id, path: path.to_vec(), want: want.into(), ahead: Vec::new() };
            self.session.outbox.send(Message::Look(look));
            for snapshot in &self.answers.recv().await.ok_or("the session has ended")? {
                self.given.add(snapshot);
            }
        }
        let unanswered = || format!("the coordinator does not tell of {}", String::from_utf8_lossy(path));
        let snapshot = self.in_hand(path, want).ok_or_else(unanswered)?;
        match &snapshot.about {
            Some(About::Listing(_)) if want != Want::Listing => {
                return Ok(proto::Read {
                    fact: snapshot.id,
                    how: Use::Absent.into(),
                    name: split(path).1.to_vec(),
                });
            }
            Some(About::Entry(entry)) if want == Want::Digest && !snapshot.standing => {
                self.fetch(snapshot.id, &entry.digest).await?;
            }
            _ => {}
        }
        Ok(proto::Read { fact: snapshot.id, how: how.into(), name: Vec::new() })
    }

    /// The snapshot about `path`, or the listing that shows it to be absent.
    fn in_hand(&self, path: &[u8], want: Want) -> Option<Arc<proto::Fact>> {
        let state = self.session.state();
        let find = |path: &[u8], listing: bool| {
            [&self.given, &state.stable].into_iter().find_map(|index| index.0[usize::from(listing)].get(path))
        };
        let (dir, name) = split(path);
        let tells = |snapshot: &&Arc<proto::Fact>| match &snapshot.about {
            Some(About::Entry(entry)) => want != Want::Digest || !entry.digest.is_empty(),
            Some(About::Listing(listing)) if want != Want::Listing => {
                !listing.partial && listing.names.iter().all(|other| other.name != name)
            }
            _ => true,
        };
        let around = || find(if dir.is_empty() { b"/" } else { dir }, true).filter(|_| want == Want::Entry);
        find(path, want == Want::Listing).or_else(around).filter(tells).cloned()
    }

    async fn fetch(&self, snapshot: u64, digest: &[u8]) -> Result<(), Failure> {
        let (done, came) = oneshot::channel();
        {
            let mut state = self.session.state();
            if !state.stored.insert(digest.to_vec()) {
                return Ok(());
            }
            let transfer = self.session.crowd.fetches.fetch_add(1, Relaxed);
            state.transfers.insert(transfer, done);
            self.session.outbox.send(Message::Fetch(proto::Fetch {
                transfer,
                attempt: self.id,
                fact: snapshot,
            }));
        }
        Ok(came.await?)
    }
}

/// At the last slash, which neither part keeps.
fn split(path: &[u8]) -> (&[u8], &[u8]) {
    memchr::memrchr(b'/', path).map_or((&[], path), |slash| (&path[..slash], &path[slash + 1..]))
}
