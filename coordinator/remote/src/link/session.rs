//! The stream to one worker: sorting what it sends to its attempts, and serving it facts and files.

use std::collections::HashMap;
use std::io::Read;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ferry_proto::{self as proto, CHUNK_BYTES, Outbox, ToCoordinator, ToWorker, to_coordinator, to_worker};
use prost::Message as _;
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tonic::Streaming;

use super::attempt::{Ending, Inbox};
use super::dial::{ANSWER_TIME, Endpoint, Trouble, judge};
use super::distance::Distance;
use super::told::Told;
use super::wire;
use crate::files::{About, Digests, Fact};
use crate::place::WorkerId;
use crate::pool::Pool;
use crate::{blocking, lock, printable};

/// More than one, so that a large file does not hold up the small ones behind it.
const FILES_AT_ONCE: usize = 3;
const MOST_FETCHES: usize = 100_000;
const MOST_SLOTS: u32 = 4096;

pub struct Link {
    pub id: WorkerId,
    pub name: String,
    pub distance: Distance,
    /// Held while a staged attempt is being sent.
    pub staging: tokio::sync::Mutex<()>,
    /// The house is no member of the pool, and what it is sent does not count as traffic.
    pub is_house: bool,
    /// Where attempts go in the place of `outbox`, if this is a build farm.
    pub(super) farm: Option<tokio::sync::mpsc::UnboundedSender<crate::farm::Errand>>,
    pub(super) instance: u64,
    pub(super) outbox: Outbox<ToWorker>,
    pub(super) told: Mutex<Told>,
    /// Held while the toolchain's facts are looked up for it, so that jobs which start together do that once.
    pub(super) foretelling: Mutex<()>,
    /// None once the session has ended.
    pub(super) attempts: Mutex<Option<HashMap<u64, Arc<Inbox>>>>,
    sending: Semaphore,
}

impl Link {
    pub(super) fn new(pool: &Pool, outbox: Outbox<ToWorker>, instance: u64, round_trip: Duration) -> Self {
        Self {
            id: WorkerId(pool.new_id() as u32),
            name: String::new(),
            distance: Distance::new(round_trip),
            staging: tokio::sync::Mutex::default(),
            is_house: false,
            farm: None,
            instance,
            outbox,
            told: Mutex::default(),
            foretelling: Mutex::default(),
            attempts: Mutex::new(Some(HashMap::new())),
            sending: Semaphore::new(FILES_AT_ONCE),
        }
    }

    /// Opens a session. The link has no name yet, and nothing listens to it.
    async fn greet(
        pool: &Pool,
        endpoint: &mut Endpoint,
    ) -> Result<(Self, Streaming<ToCoordinator>, proto::Welcome), Trouble> {
        let (outbox, outgoing) = Outbox::open();
        outbox.send(to_worker::Message::Hello(wire::hello()));
        let asked = Instant::now();
        let greet = async {
            let mut incoming = endpoint.client.session(outgoing).await?.into_inner();
            match incoming.message().await?.and_then(|message| message.message) {
                Some(to_coordinator::Message::Welcome(welcome)) => Ok((incoming, welcome)),
                _ => Err(Trouble::passing("it did not answer as a worker does")),
            }
        };
        let (incoming, welcome) = timeout(ANSWER_TIME, greet).await.map_err(|_| Trouble::silence())??;
        let (round_trip, instance) = (asked.elapsed(), welcome.instance);
        judge(&welcome, round_trip)?;
        Ok((Self::new(pool, outbox, instance, round_trip), incoming, welcome))
    }

    pub(super) async fn open_house(pool: &Arc<Pool>, mut endpoint: Endpoint) -> Result<Arc<Self>, Trouble> {
        let (link, incoming, _) = Self::greet(pool, &mut endpoint).await?;
        let link = Arc::new(Self { name: "on this machine".to_owned(), is_house: true, ..link });
        let (pool, listening) = (pool.clone(), link.clone());
        tokio::spawn(async move {
            let _ = listening.listen(&pool, incoming).await;
            listening.end_attempts(&Ending::Lost);
            drop(endpoint);
        });
        Ok(link)
    }

    /// Opens a session, and puts the worker in the pool unless it is there already. Gives the worker's
    /// instance, and the task that lasts as long as the session.
    pub(super) async fn open(
        pool: &Arc<Pool>,
        mut endpoint: Endpoint,
        address: usize,
        name: String,
    ) -> Result<(u64, JoinHandle<()>), Trouble> {
        let (link, incoming, welcome) = Self::greet(pool, &mut endpoint).await?;
        let (id, instance) = (link.id, link.instance);
        link.distance.observe(endpoint.round_trip);
        let mut links = lock(&pool.links);
        if links.values().any(|link| link.instance == instance) {
            return Ok((instance, tokio::spawn(async {})));
        }
        let mut names = std::iter::once(name.clone()).chain((2..).map(|number| format!("{name}#{number}")));
        let name = names.find(|name| links.values().all(|link| link.name != *name)).unwrap_or_default();
        let link = Arc::new(Self { name, ..link });
        links.insert(id, link.clone());
        drop(links);
        pool.place(|placer| {
            placer.workers.add(id, welcome.labels, welcome.share.min(MOST_SLOTS) as usize);
            placer.workers.set_distant(id, welcome.takes_staged && link.distance.is_far());
        });
        let pool = pool.clone();
        let session = tokio::spawn(async move {
            let ended = link.listen(&pool, incoming).await;
            link.end(&pool, address, ended);
            drop(endpoint);
        });
        Ok((instance, session))
    }

    pub(super) fn compresses(&self) -> bool {
        self.distance.is_far() && !self.is_house
    }

    /// Ends well only when a drained worker has said goodbye.
    async fn listen(
        self: &Arc<Self>,
        pool: &Arc<Pool>,
        mut incoming: Streaming<ToCoordinator>,
    ) -> Result<(), String> {
        let mut beats = tokio::time::interval(proto::HEARTBEAT);
        beats.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        // Counted in this side's own beats, so that time in which ferry was suspended is not held against it.
        let mut silent = Duration::ZERO;
        loop {
            tokio::select! {
                message = incoming.message() => {
                    let message = message.ok().flatten().ok_or("the connection broke")?;
                    let size = message.encoded_len() as u64;
                    pool.totals.received.fetch_add(if self.is_house { 0 } else { size }, Relaxed);
                    match message.message {
                        Some(to_coordinator::Message::Goodbye(_)) => return Ok(()),
                        Some(message) => self.receive(pool, message, size)?,
                        None => {}
                    }
                    silent = Duration::ZERO;
                }
                _ = beats.tick() => {
                    if silent >= proto::LONGEST_SILENCE {
                        return Err(format!("it has said nothing for {} s", silent.as_secs()));
                    }
                    silent += proto::HEARTBEAT;
                    let backlog = pool.backlog_for_each();
                    self.outbox.send(to_worker::Message::Heartbeat(proto::Heartbeat { backlog }));
                }
            }
        }
    }

    pub(super) fn end(&self, pool: &Pool, address: usize, ended: Result<(), String>) {
        lock(&pool.links).remove(&self.id);
        pool.place(|placer| placer.workers.remove(self.id));
        if let Err(why) = &ended {
            lock(&pool.roll).lost(pool, address, &self.name, why);
        }
        self.end_attempts(if ended.is_ok() { &Ending::Returned } else { &Ending::Lost });
    }

    fn end_attempts(&self, ending: &Ending) {
        self.sending.close();
        for inbox in lock(&self.attempts).take().unwrap_or_default().values() {
            inbox.end(ending.clone());
        }
    }

    fn inbox(&self, attempt: u64) -> Option<Arc<Inbox>> {
        lock(&self.attempts).as_ref()?.get(&attempt).cloned()
    }

    /// Messages about an attempt that has been cancelled are ignored.
    fn receive(
        self: &Arc<Self>,
        pool: &Arc<Pool>,
        mut message: to_coordinator::Message,
        size: u64,
    ) -> Result<(), &'static str> {
        use to_coordinator::Message::*;
        if let Reads(reads) = &mut message
            && !lock(&self.told).reads.unpack(reads)
        {
            return Err("it sent a malformed list of reads");
        }
        let attempt = match &message {
            Share(share) => {
                pool.place(|placer| placer.workers.set_share(self.id, share.slots.min(MOST_SLOTS) as usize));
                return Ok(());
            }
            Notice(text) => {
                lock(&pool.roll).say_once(pool, format!("worker {}: {}", self.name, printable(text)));
                return Ok(());
            }
            Fetch(fetch) => return self.fetch(pool, *fetch),
            Welcome(_) | Heartbeat(_) | Goodbye(_) => return Ok(()),
            Look(proto::Look { attempt, .. })
            | Output(proto::Output { attempt, .. })
            | Reads(proto::Reads { attempt, .. })
            | Changes(proto::Changes { attempt, .. })
            | Chunk(proto::Chunk { id: attempt, .. })
            | Finished(proto::Finished { attempt, .. }) => *attempt,
        };
        let Some(inbox) = self.inbox(attempt) else { return Ok(()) };
        inbox.received.fetch_add(size, Relaxed);
        if let Finished(finished) = &message
            && let Some(trip) = inbox.since.elapsed().checked_sub(Duration::from_micros(finished.micros))
            && self.distance.observe(trip)
        {
            pool.place(|placer| placer.workers.set_distant(self.id, false));
        }
        match message {
            Look(look) => self.look(pool, inbox, look),
            message => inbox.receive(message, &self.told),
        }
        Ok(())
    }

    fn look(self: &Arc<Self>, pool: &Arc<Pool>, inbox: Arc<Inbox>, look: proto::Look) {
        let want = wire::want(&look);
        let path = match wire::path(look.path) {
            Ok(_) if inbox.looking.swap(true, Relaxed) => {
                return inbox.end(Ending::Fault("it asked two things at once".to_owned()));
            }
            Ok(path) => path,
            Err(why) => return inbox.end(Ending::Refused(why)),
        };
        let (link, pool) = (self.clone(), pool.clone());
        tokio::task::spawn_blocking(move || {
            let mut facts = pool.tree.look(&path, want, &look.ahead);
            inbox.overlay.cover(&pool.tree, &mut facts, [(path.as_path(), want)].into_iter());
            inbox.looking.store(false, Relaxed);
            link.give(&pool, &inbox, &facts, |facts, _| {
                to_worker::Message::Answer(proto::Answer { attempt: look.attempt, facts: Some(facts) })
            });
        });
    }

    /// Sends a message that gives facts to an attempt.
    pub(super) fn give(
        &self,
        pool: &Pool,
        inbox: &Inbox,
        facts: &[Arc<Fact>],
        wrap: impl FnOnce(proto::Facts, &mut Told) -> to_worker::Message,
    ) {
        // Standing ones are found in `told`.
        inbox.give(facts.iter().filter(|fact| !fact.is_standing()));
        let mut told = lock(&self.told);
        let message = ToWorker::from(wrap(told.tell(facts), &mut told));
        self.count_sent(pool, Some(inbox), &message);
        self.outbox.send(message);
    }

    /// A transfer outlives the attempt that asked for it, since others may be waiting for the same bytes.
    fn fetch(self: &Arc<Self>, pool: &Arc<Pool>, fetch: proto::Fetch) -> Result<(), &'static str> {
        if Arc::strong_count(self) > MOST_FETCHES {
            return Err("it asked for too many files at once");
        }
        let inbox = self.inbox(fetch.attempt);
        let fact = inbox
            .as_ref()
            .and_then(|inbox| inbox.given(fetch.fact))
            .or_else(|| lock(&self.told).fact(fetch.fact).cloned());
        let (link, pool) = (self.clone(), pool.clone());
        tokio::spawn(async move {
            let Ok(_turn) = link.sending.acquire().await else { return };
            let link = link.clone();
            blocking(move || link.send_file(&pool, inbox.as_deref(), fetch.transfer, fact.as_deref())).await;
        });
        Ok(())
    }

    /// A file that has changed is sent as it is, or cut short; the worker's check of the digest finds out.
    fn send_file(&self, pool: &Pool, inbox: Option<&Inbox>, transfer: u64, fact: Option<&Fact>) {
        let fact = fact.filter(|fact| matches!(fact.about, About::File(Some(_))));
        let mut file = fact.and_then(|fact| {
            let bytes: Box<dyn Read> = match inbox.and_then(|inbox| inbox.overlay.bytes_of(fact)) {
                Some((spool, content)) => Box::new(spool.reader(content.offset)),
                None => Box::new(Digests::open(&fact.path, &fact.status).ok()?),
            };
            Some(bytes.take(fact.status.size))
        });
        while !self.sending.is_closed() {
            let mut data = Vec::with_capacity(
                file.as_ref().map_or(0, |file| file.limit().min(CHUNK_BYTES as u64) as usize),
            );
            let more = file.as_mut().is_some_and(|file| {
                file.take(CHUNK_BYTES as u64).read_to_end(&mut data).is_ok_and(|count| count > 0)
                    && file.limit() > 0
            });
            let chunk = proto::Chunk { last: !more, ..proto::Chunk::pack(transfer, data, self.compresses()) };
            let message = ToWorker::from(to_worker::Message::Chunk(chunk));
            self.count_sent(pool, inbox, &message);
            if self.outbox.send_bulk_blocking(message).is_err() || !more {
                return;
            }
        }
    }

    fn count_sent(&self, pool: &Pool, inbox: Option<&Inbox>, message: &ToWorker) {
        let size = if self.is_house { 0 } else { message.encoded_len() as u64 };
        pool.totals.sent.fetch_add(size, Relaxed);
        inbox.iter().for_each(|inbox| _ = inbox.sent.fetch_add(size, Relaxed));
    }
}
