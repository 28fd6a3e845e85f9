//! The stream to one worker: opening it, keeping it alive, and sorting what comes by it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use ferry_proto::{self as proto, Outbox, ToCoordinator, to_coordinator, to_worker};
use prost::Message as _;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tonic::Streaming;

use super::dial::{ANSWER_TIME, Endpoint, Trouble, judge};
use super::serve::{self, Transfers};
use super::{Ending, Link};
use crate::pool::Pool;
use crate::{lock, printable, wire};

const MOST_SLOTS: u32 = 4096;

struct Session {
    pool: Arc<Pool>,
    link: Arc<Link>,
    transfers: Transfers,
}

/// Opens a session, and puts the worker in the pool unless it is there already. Gives the worker's
/// instance, and the task that lasts as long as the session.
pub(super) async fn open(
    pool: &Arc<Pool>,
    mut endpoint: Endpoint,
    address: usize,
    name: String,
) -> Result<(u64, JoinHandle<()>), Trouble> {
    let (link, incoming, welcome) = greet(pool, &mut endpoint).await?;
    let (id, instance) = (link.id, link.instance);
    let mut links = lock(&pool.links);
    if links.values().any(|link| link.instance == instance) {
        return Ok((instance, tokio::spawn(async {})));
    }
    let mut names = std::iter::once(name.clone()).chain((2..).map(|number| format!("{name}#{number}")));
    let name = names.find(|name| links.values().all(|link| link.name != *name)).unwrap_or_default();
    let link = Arc::new(Link { name, ..link });
    links.insert(id, link.clone());
    drop(links);
    if link.revision < proto::REVISION {
        pool.notices.say_once(format!(
            "worker {} is of an older release, whose sandbox can differ from a local run unnoticed; upgrade it",
            link.name
        ));
    }
    pool.place(|placer| {
        placer.workers.add(id, welcome.labels, welcome.share.min(MOST_SLOTS) as usize);
        placer.workers.set_distant(id, welcome.takes_staged && link.distance.is_far());
    });
    let mut session = Session::new(pool, link);
    let listening = tokio::spawn(async move {
        let ended = session.listen(incoming).await;
        session.link.end(&session.pool, address, ended);
        drop(endpoint);
    });
    Ok((instance, listening))
}

/// Opens a session with the local sandbox.
pub(super) async fn open_local(pool: &Arc<Pool>, mut endpoint: Endpoint) -> Result<Arc<Link>, Trouble> {
    let (link, incoming, _) = greet(pool, &mut endpoint).await?;
    let link = Arc::new(Link { name: "on this machine".to_owned(), is_local: true, ..link });
    let mut session = Session::new(pool, link.clone());
    tokio::spawn(async move {
        let _ = session.listen(incoming).await;
        session.link.end_attempts(&Ending::Lost);
        drop(endpoint);
    });
    Ok(link)
}

/// The link has no name yet, and nothing listens to it.
async fn greet(
    pool: &Pool,
    endpoint: &mut Endpoint,
) -> Result<(Link, Streaming<ToCoordinator>, proto::Welcome), Trouble> {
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
    let round_trip = asked.elapsed();
    judge(&welcome, round_trip)?;
    let link = Link::new(pool, outbox, welcome.instance, round_trip.min(endpoint.round_trip));
    Ok((Link { revision: welcome.revision, ..link }, incoming, welcome))
}

impl Session {
    fn new(pool: &Arc<Pool>, link: Arc<Link>) -> Self {
        Self { pool: pool.clone(), link, transfers: Transfers::new() }
    }

    /// Ends well only when a drained worker has said goodbye.
    async fn listen(&mut self, mut incoming: Streaming<ToCoordinator>) -> Result<(), String> {
        let mut beats = tokio::time::interval(proto::HEARTBEAT);
        beats.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        // Counted in this side's own beats, so that time in which ferry was suspended is not held against it.
        let mut silent = Duration::ZERO;
        loop {
            tokio::select! {
                message = incoming.message() => {
                    let message = message.ok().flatten().ok_or("the connection broke")?;
                    let size = message.encoded_len() as u64;
                    self.pool.totals.received.fetch_add(if self.link.is_local { 0 } else { size }, Relaxed);
                    match message.message {
                        Some(to_coordinator::Message::Goodbye(_)) => return Ok(()),
                        Some(message) => self.receive(message, size)?,
                        None => {}
                    }
                    silent = Duration::ZERO;
                }
                _ = beats.tick() => {
                    if silent >= proto::LONGEST_SILENCE {
                        return Err(format!("it has said nothing for {} s", silent.as_secs()));
                    }
                    silent += proto::HEARTBEAT;
                    let backlog = self.pool.backlog_for_each();
                    self.link.outbox.send(to_worker::Message::Heartbeat(proto::Heartbeat { backlog }));
                }
            }
        }
    }

    /// Messages about an attempt that has been cancelled are ignored.
    fn receive(&mut self, mut message: to_coordinator::Message, size: u64) -> Result<(), &'static str> {
        use to_coordinator::Message::*;
        let Self { pool, link, transfers } = self;
        if let Reads(reads) = &mut message
            && !lock(&link.sent_snapshots).reads.unpack(reads)
        {
            return Err("it sent a malformed list of reads");
        }
        let attempt = match &message {
            Share(share) => {
                pool.place(|placer| placer.workers.set_share(link.id, share.slots.min(MOST_SLOTS) as usize));
                return Ok(());
            }
            Notice(text) => {
                pool.notices.say_once(format!("worker {}: {}", link.name, printable(text)));
                return Ok(());
            }
            Fetch(fetch) => return transfers.start(pool, link, *fetch),
            Welcome(_) | Heartbeat(_) | Goodbye(_) => return Ok(()),
            Look(proto::Look { attempt, .. })
            | Output(proto::Output { attempt, .. })
            | Reads(proto::Reads { attempt, .. })
            | Changes(proto::Changes { attempt, .. })
            | Chunk(proto::Chunk { id: attempt, .. })
            | Finished(proto::Finished { attempt, .. }) => *attempt,
        };
        let Some(inbox) = link.inbox(attempt) else { return Ok(()) };
        inbox.received.fetch_add(size, Relaxed);
        if let Finished(finished) = &message
            && let Some(trip) = inbox.since.elapsed().checked_sub(Duration::from_micros(finished.micros))
            && link.distance.observe(trip)
        {
            pool.place(|placer| placer.workers.set_distant(link.id, false));
        }
        match message {
            Look(look) => serve::look(pool, link, inbox, look),
            message => inbox.receive(message, &link.sent_snapshots),
        }
        Ok(())
    }
}
