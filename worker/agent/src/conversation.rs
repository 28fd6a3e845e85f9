//! One coordinator's stream, from its Hello to its end. When it ends, so do all its jobs.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use ferry_model::Snapshot;
use ferry_proto::{self as proto, Outbox, ToCoordinator, ToWorker, to_coordinator, to_worker};
use ferry_store::Scope;
use ferry_tls::{Chain, Identity};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, interval_at, timeout};
use tonic::Streaming;

use crate::attempt::Attempt;
use crate::fetch::Fetcher;
use crate::session::Session;
use crate::slots::Member;
use crate::worker::Worker;

/// Who is at the other end of a connection.
#[derive(Clone)]
pub struct Caller {
    pub name: String,
    pub scope: Scope,
    pub certificate: Option<(Identity, Chain)>,
}

impl Caller {
    /// Fails once the caller's certificate has expired or been revoked.
    pub fn recheck(&self) -> Result<(), String> {
        let Some((identity, chain)) = &self.certificate else { return Ok(()) };
        identity.recheck(chain).map_err(|error| error.to_string())
    }
}

struct Running {
    task: AbortHandle,
    answers: mpsc::Sender<Vec<Arc<Snapshot>>>,
}

struct Conversation {
    session: Arc<Session>,
    member: Member,
    chunks: mpsc::Sender<proto::Chunk>,
    attempts: HashMap<u64, Running>,
    /// The attempts that wait for another to succeed, with the snapshots that they were given.
    staged: VecDeque<(proto::Start, Vec<Arc<Snapshot>>)>,
    /// Each gives its attempt, and whether that succeeded.
    tasks: JoinSet<(u64, bool)>,
}

/// An error says why the session was dropped.
pub async fn converse(
    worker: Arc<Worker>,
    caller: &Caller,
    mut incoming: Streaming<ToWorker>,
    outbox: Outbox<ToCoordinator>,
) -> Result<(), String> {
    use to_coordinator::Message;
    let Ok(Ok(Some(ToWorker { message: Some(to_worker::Message::Hello(hello)) }))) =
        timeout(proto::LONGEST_SILENCE, incoming.message()).await
    else {
        return Err("it did not say hello".to_owned());
    };
    let (member, mut share) = worker.slots.join(caller.scope);
    let welcome = worker.welcome(*share.borrow_and_update());
    let suits = (hello.protocol, &hello.platform) == (welcome.protocol, &welcome.platform);
    outbox.send(Message::Welcome(welcome));
    if !suits {
        return Err(format!("it speaks protocol {} on {:?}", hello.protocol, hello.platform));
    }
    let (fetcher, chunks) =
        Fetcher::start(worker.clone(), caller.scope, outbox.clone()).map_err(|error| error.to_string())?;

    let account = Arc::new(crate::account::of(&hello, &worker.cpu).ok_or("its hello is malformed")?);
    let mut finished = worker.finished.subscribe();
    if *finished.borrow() {
        finished.mark_changed();
    }
    let session = Arc::new(Session {
        worker,
        client: caller.scope,
        given_account: hello.account.unwrap_or_default(),
        revision: hello.revision,
        scanner: Mutex::default(),
        account,
        outbox,
        snapshots: Mutex::default(),
        fetcher,
        read_numbers: Mutex::default(),
    });
    let mut talk = Conversation {
        session,
        member,
        chunks,
        attempts: HashMap::new(),
        staged: VecDeque::new(),
        tasks: JoinSet::new(),
    };
    let mut beats = interval_at(Instant::now() + proto::HEARTBEAT, proto::HEARTBEAT);
    beats.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    let mut heard = Instant::now();
    loop {
        tokio::select! {
            message = incoming.message() => {
                // A coordinator that is killed breaks its stream, which is no fault of this side's.
                let Ok(Some(message)) = message else { return Ok(()) };
                talk.receive(message).await?;
                heard = Instant::now();
            }
            Some(ended) = talk.tasks.join_next() => {
                // One that was cancelled has been removed already.
                let Ok((attempt, succeeded)) = ended else { continue };
                talk.attempts.remove(&attempt);
                if succeeded && talk.attempts.len() < *share.borrow() as usize {
                    talk.unstage(0);
                }
            }
            Ok(()) = share.changed() => {
                talk.session.outbox.send(Message::Share(proto::Share { slots: *share.borrow_and_update() }));
            }
            Ok(()) = finished.changed() => {
                // As bulk, so that it cannot overtake the last results.
                let _ = talk.session.outbox.send_bulk(Message::Goodbye(proto::Goodbye {})).await;
            }
            _ = beats.tick() => {
                if heard.elapsed() > proto::LONGEST_SILENCE {
                    return Err("it fell silent".to_owned());
                }
                caller.recheck()?;
                talk.session.outbox.send(Message::Heartbeat(proto::Heartbeat::default()));
            }
        }
    }
}

impl Conversation {
    async fn receive(&mut self, message: ToWorker) -> Result<(), &'static str> {
        use to_worker::Message;
        match message.message {
            Some(Message::Start(start)) => self.start(start)?,
            Some(Message::Answer(answer)) => {
                let snapshots = self.session.snapshots.lock().learn(answer.facts.unwrap_or_default())?;
                if let Some(running) = self.attempts.get(&answer.attempt) {
                    let _ = running.answers.try_send(snapshots);
                }
            }
            Some(Message::Chunk(chunk)) => {
                self.session.worker.metrics.received.inc_by(chunk.data.len() as u64);
                self.chunks.send(chunk).await.map_err(|_| "the store stopped taking files")?;
            }
            Some(Message::Begin(begin)) => {
                if let Some(place) = self.staged.iter().position(|(start, _)| start.attempt == begin.attempt)
                {
                    self.unstage(place);
                }
            }
            Some(Message::Cancel(cancel)) => {
                self.staged.retain(|(start, _)| start.attempt != cancel.attempt);
                if let Some(running) = self.attempts.remove(&cancel.attempt) {
                    running.task.abort();
                }
            }
            Some(Message::Heartbeat(beat)) => self.member.report_backlog(beat.backlog),
            Some(Message::Hello(_)) | None => {}
        }
        Ok(())
    }

    fn start(&mut self, mut start: proto::Start) -> Result<(), &'static str> {
        if self.attempts.len() + self.staged.len() > 8 * (self.session.worker.config.slots as usize + 8) {
            return Err("it sent far more jobs than its share");
        }
        if start.argv.is_empty() || !start.dir.starts_with(b"/") || self.attempts.contains_key(&start.attempt)
        {
            return Err("it sent a malformed job");
        }
        let mut snapshots = self.session.snapshots.lock();
        snapshots.enter_generation(start.epoch);
        let given = snapshots.learn(start.facts.take().unwrap_or_default())?;
        for snapshot in start.likely_read.iter().filter_map(|&id| snapshots.get(id)) {
            if let Some(digest) = snapshot.state.digest()
                && !self.session.worker.store.contains(self.session.client, digest)
            {
                self.session.fetcher.fetch(start.attempt, snapshot, digest);
            }
        }
        drop(snapshots);
        self.member.report_backlog(start.backlog);
        if start.staged {
            tracing::debug!(job = ?start.name, "job staged");
            self.staged.push_back((start, given));
        } else {
            self.begin(start, given);
        }
        Ok(())
    }

    fn unstage(&mut self, place: usize) {
        if let Some((start, given)) = self.staged.remove(place) {
            self.begin(start, given);
        }
    }

    fn begin(&mut self, start: proto::Start, given: Vec<Arc<Snapshot>>) {
        let id = start.attempt;
        let (answers, answered) = mpsc::channel(1);
        let attempt = Attempt::new(self.session.clone(), self.member.ask(), &start);
        let task = self.tasks.spawn(async move { (id, attempt.run(start, given, answered).await) });
        self.attempts.insert(id, Running { task, answers });
    }
}
