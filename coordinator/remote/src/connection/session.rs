//! The stream to one worker: opening it, keeping it alive, and sorting what comes by it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use ferry_exec::printable;
use ferry_pool::{Ending, Event, WorkerEvent, WorkerId};
use ferry_proto::{self as proto, Outbox, ToCoordinator, to_coordinator, to_worker};
use prost::Message as _;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tonic::Streaming;

use super::channel::Connection;
use super::dial::{ANSWER_TIME, Endpoint, Trouble, judge};
use super::fleet::Fleet;
use super::serve::{self, Transfers};
use crate::wire;

const MOST_SLOTS: u32 = 4096;

struct Session {
    fleet: Arc<Fleet>,
    connection: Arc<Connection>,
    transfers: Transfers,
}

/// Opens a session, and puts the worker in the pool unless it is there already. Gives the worker's
/// instance, and the task that lasts as long as the session. `name` is given what the worker says of itself.
pub(super) async fn open(
    fleet: &Arc<Fleet>,
    mut endpoint: Endpoint,
    address: usize,
    name: impl FnOnce(&proto::Welcome) -> String,
) -> Result<(u64, JoinHandle<()>), Trouble> {
    let (connection, incoming, welcome) = greet(fleet, &mut endpoint).await?;
    let instance = connection.instance;
    if fleet.has(instance) {
        return Ok((instance, tokio::spawn(async {})));
    }
    let slots = [welcome.share, welcome.slots].map(|slots| slots.min(MOST_SLOTS) as usize);
    let connection = fleet.add(connection, &name(&welcome), welcome.takes_staged, welcome.labels, slots);
    if connection.revision < proto::REVISION {
        fleet.workspace.notices.say_once(format!(
            "worker {} is of an older release, whose sandbox can differ from a local run unnoticed; upgrade it",
            connection.name
        ));
    }
    let mut session = Session::new(fleet, connection);
    let listening = tokio::spawn(async move {
        let ended = session.listen(incoming).await;
        session.fleet.remove(&session.connection, address, ended.err());
        drop(endpoint);
    });
    Ok((instance, listening))
}

/// Opens a session with the local sandbox.
pub(super) async fn open_local(
    fleet: &Arc<Fleet>,
    mut endpoint: Endpoint,
) -> Result<Arc<Connection>, Trouble> {
    let (mut connection, incoming, _) = greet(fleet, &mut endpoint).await?;
    connection.name = "on this machine".to_owned();
    connection.is_local = true;
    let connection = Arc::new(connection);
    let mut session = Session::new(fleet, connection.clone());
    tokio::spawn(async move {
        let _ = session.listen(incoming).await;
        session.connection.end_attempts(&Ending::Lost);
        drop(endpoint);
    });
    Ok(connection)
}

/// The connection has no name yet, and nothing listens to it.
async fn greet(
    fleet: &Fleet,
    endpoint: &mut Endpoint,
) -> Result<(Connection, Streaming<ToCoordinator>, proto::Welcome), Trouble> {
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
    let id = WorkerId(fleet.new_id() as u32);
    let mut connection = Connection::new(id, outbox, welcome.instance, round_trip.min(endpoint.round_trip));
    connection.revision = welcome.revision;
    connection.takes_plain = welcome.takes_plain;
    Ok((connection, incoming, welcome))
}

impl Session {
    fn new(fleet: &Arc<Fleet>, connection: Arc<Connection>) -> Self {
        Self { fleet: fleet.clone(), connection, transfers: Transfers::new() }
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
                    self.connection.count(&self.fleet.workspace.traffic, None, (0, size));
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
                    let backlog = self.fleet.backlog.load(Relaxed);
                    self.connection.outbox.send(to_worker::Message::Heartbeat(proto::Heartbeat { backlog }));
                }
            }
        }
    }

    /// Messages about an attempt that has been cancelled are ignored.
    fn receive(&mut self, mut message: to_coordinator::Message, size: u64) -> Result<(), &'static str> {
        use to_coordinator::Message::*;
        let Self { fleet, connection, transfers } = self;
        if let Reads(reads) = &mut message
            && !connection.sent_snapshots.lock().reads.unpack(reads)
        {
            return Err("it sent a malformed list of reads");
        }
        let attempt = match &message {
            Share(share) => {
                let slots = share.slots.min(MOST_SLOTS) as usize;
                fleet.report(Event::Worker(WorkerEvent::Resized { worker: connection.id, slots }));
                return Ok(());
            }
            Notice(text) => {
                fleet.workspace.notices.say_once(format!("worker {}: {}", connection.name, printable(text)));
                return Ok(());
            }
            Fetch(fetch) => return transfers.start(&fleet.workspace, connection, *fetch),
            Welcome(_) | Heartbeat(_) | Goodbye(_) => return Ok(()),
            Look(proto::Look { attempt, .. })
            | Output(proto::Output { attempt, .. })
            | Reads(proto::Reads { attempt, .. })
            | Changes(proto::Changes { attempt, .. })
            | Chunk(proto::Chunk { id: attempt, .. })
            | Finished(proto::Finished { attempt, .. }) => *attempt,
        };
        let Some(inbox) = connection.inbox(attempt) else { return Ok(()) };
        if !connection.is_local {
            inbox.traffic.add((0, size));
        }
        if let Finished(finished) = &message
            && let Some(trip) = inbox.since.elapsed().checked_sub(Duration::from_micros(finished.micros))
            && connection.observe(trip)
        {
            fleet.report(Event::Worker(WorkerEvent::Nearer { worker: connection.id, round_trip: trip }));
        }
        match message {
            Look(look) => serve::look(&fleet.workspace, connection, inbox, look),
            message => inbox.receive(message, &connection.sent_snapshots),
        }
        Ok(())
    }
}
