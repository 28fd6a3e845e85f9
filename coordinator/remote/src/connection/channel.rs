//! The way to one worker, which its session and its attempts share.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use ferry_exec::Job;
use ferry_model::Snapshot;
use ferry_pool::{Ending, FAR, WorkerId};
use ferry_proto::{self as proto, Outbox, ToWorker, to_worker};
use parking_lot::Mutex;
use prost::Message as _;
use tokio::sync::mpsc::UnboundedSender;

use super::inbox::Inbox;
use super::sent_snapshots::SentSnapshots;
use crate::history::Wanted;
use crate::workspace::Traffic;

/// One attempt, as a farm is given it.
pub struct FarmAttempt {
    pub job: Job,
    /// The job's directory, by its real name.
    pub dir: PathBuf,
    /// Without snapshots.
    pub start: proto::Start,
    pub expected: Vec<Wanted>,
    pub inbox: Arc<Inbox>,
}

pub struct Connection {
    pub id: WorkerId,
    pub name: String,
    /// Held while a staged attempt is being sent.
    pub staging: Arc<tokio::sync::Mutex<()>>,
    /// The local sandbox is no member of the pool, and what it is sent does not count as traffic.
    pub is_local: bool,
    /// Where attempts go in the place of `outbox`, if this is a build farm.
    pub(super) farm: Option<UnboundedSender<FarmAttempt>>,
    pub(super) instance: u64,
    /// The worker's; see `Hello` in `ferry.proto`.
    pub(super) revision: u32,
    pub(super) takes_plain: bool,
    pub(super) outbox: Outbox<ToWorker>,
    pub(super) sent_snapshots: Mutex<SentSnapshots>,
    /// Held while the toolchain's snapshots are looked up for it, so that jobs which start together do that once.
    pub(super) foretelling: Mutex<()>,
    /// The shortest seen, in microseconds.
    round_trip: AtomicU64,
    /// None once the session has ended.
    attempts: Mutex<Option<HashMap<u64, Arc<Inbox>>>>,
}

fn micros(time: Duration) -> u64 {
    time.as_micros().try_into().unwrap_or(u64::MAX)
}

impl Connection {
    pub(super) fn new(id: WorkerId, outbox: Outbox<ToWorker>, instance: u64, round_trip: Duration) -> Self {
        Self {
            id,
            name: String::new(),
            staging: Arc::default(),
            is_local: false,
            farm: None,
            instance,
            revision: proto::REVISION,
            takes_plain: false,
            outbox,
            sent_snapshots: Mutex::default(),
            foretelling: Mutex::default(),
            round_trip: micros(round_trip).into(),
            attempts: Mutex::new(Some(HashMap::new())),
        }
    }

    pub(super) fn round_trip(&self) -> Duration {
        Duration::from_micros(self.round_trip.load(Relaxed))
    }

    pub(super) fn is_far(&self) -> bool {
        self.round_trip() > FAR
    }

    /// Takes in the time of anything that needed a round trip. True if it is the shortest yet.
    pub(super) fn observe(&self, took: Duration) -> bool {
        self.round_trip.fetch_min(micros(took), Relaxed) > micros(took)
    }

    pub(super) fn is_open(&self) -> bool {
        self.attempts.lock().is_some()
    }

    pub(super) fn add_attempt(&self, attempt: u64, inbox: &Arc<Inbox>) {
        match self.attempts.lock().as_mut() {
            Some(attempts) => _ = attempts.insert(attempt, inbox.clone()),
            None => inbox.end(Ending::Returned),
        }
    }

    pub(super) fn remove_attempt(&self, attempt: u64) {
        if let Some(attempts) = self.attempts.lock().as_mut() {
            attempts.remove(&attempt);
        }
    }

    /// None for an attempt that has been cancelled.
    pub(super) fn inbox(&self, attempt: u64) -> Option<Arc<Inbox>> {
        self.attempts.lock().as_ref()?.get(&attempt).cloned()
    }

    /// Sends a message that gives snapshots to an attempt.
    pub(super) fn give(
        &self,
        total: &Traffic,
        inbox: &Inbox,
        snapshots: &[Arc<Snapshot>],
        wrap: impl FnOnce(proto::Facts, &mut SentSnapshots) -> to_worker::Message,
    ) {
        // Stable ones are found in `sent_snapshots`.
        inbox.give(snapshots.iter().filter(|snapshot| !snapshot.is_stable()));
        let mut sent = self.sent_snapshots.lock();
        let message = ToWorker::from(wrap(sent.tell(snapshots), &mut sent));
        self.count(total, Some(inbox), (message.encoded_len() as u64, 0));
        self.outbox.send(message);
    }

    /// Takes in bytes sent and received.
    pub(super) fn count(&self, total: &Traffic, inbox: Option<&Inbox>, bytes: (u64, u64)) {
        if !self.is_local {
            total.add(bytes);
            if let Some(inbox) = inbox {
                inbox.traffic.add(bytes);
            }
        }
    }

    pub(super) fn end_attempts(&self, ending: &Ending) {
        for inbox in self.attempts.lock().take().unwrap_or_default().values() {
            inbox.end(ending.clone());
        }
    }
}
