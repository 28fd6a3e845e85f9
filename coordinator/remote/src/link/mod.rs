//! Reaching workers, and carrying attempts to them.
//!
//! `discover` finds the workers of each `address`, by `dial` or by starting a `process`, and opens a `session` with
//! each. An `attempt` goes out over its [`Link`], the worker's questions go to `serve`, and the result comes to the
//! attempt's `inbox`.

mod address;
mod attempt;
mod balancer;
mod dial;
mod discover;
mod distance;
mod farm;
mod inbox;
mod local_sandbox;
mod process;
mod reachability;
mod sent_snapshots;
mod serve;
mod session;

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ferry_model::Snapshot;
use ferry_proto::{self as proto, Outbox, ToWorker, to_worker};
use prost::Message as _;

pub use self::address::Address;
pub use self::attempt::{Attempt, Request};
pub use self::balancer::Redial;
pub use self::dial::{Endpoint, Stage, Trouble, WorkerStatus};
pub use self::discover::discover_workers;
use self::distance::Distance;
pub use self::farm::{FarmAttempt, FarmInbox, FarmLink, FarmOrder};
pub use self::inbox::Ending;
use self::inbox::Inbox;
pub use self::local_sandbox::LocalSandbox;
pub use self::reachability::Reachability;
use self::sent_snapshots::SentSnapshots;
use crate::lock;
use crate::place::WorkerId;
use crate::pool::Pool;

/// The way to one worker, which its session and its attempts share.
pub struct Link {
    pub id: WorkerId,
    pub name: String,
    pub distance: Distance,
    /// Held while a staged attempt is being sent.
    pub staging: tokio::sync::Mutex<()>,
    /// The local sandbox is no member of the pool, and what it is sent does not count as traffic.
    pub is_local: bool,
    /// Where attempts go in the place of `outbox`, if this is a build farm.
    farm: Option<tokio::sync::mpsc::UnboundedSender<FarmAttempt>>,
    instance: u64,
    /// The worker's; see `Hello` in `ferry.proto`.
    pub revision: u32,
    outbox: Outbox<ToWorker>,
    sent_snapshots: Mutex<SentSnapshots>,
    /// Held while the toolchain's snapshots are looked up for it, so that jobs which start together do that once.
    foretelling: Mutex<()>,
    /// None once the session has ended.
    attempts: Mutex<Option<HashMap<u64, Arc<Inbox>>>>,
}

impl Link {
    fn new(pool: &Pool, outbox: Outbox<ToWorker>, instance: u64, round_trip: Duration) -> Self {
        Self {
            id: WorkerId(pool.new_id() as u32),
            name: String::new(),
            distance: Distance::new(round_trip),
            staging: tokio::sync::Mutex::default(),
            is_local: false,
            farm: None,
            instance,
            revision: proto::REVISION,
            outbox,
            sent_snapshots: Mutex::default(),
            foretelling: Mutex::default(),
            attempts: Mutex::new(Some(HashMap::new())),
        }
    }

    /// None for an attempt that has been cancelled.
    fn inbox(&self, attempt: u64) -> Option<Arc<Inbox>> {
        lock(&self.attempts).as_ref()?.get(&attempt).cloned()
    }

    /// Sends a message that gives snapshots to an attempt.
    fn give(
        &self,
        pool: &Pool,
        inbox: &Inbox,
        snapshots: &[Arc<Snapshot>],
        wrap: impl FnOnce(proto::Facts, &mut SentSnapshots) -> to_worker::Message,
    ) {
        // Stable ones are found in `sent_snapshots`.
        inbox.give(snapshots.iter().filter(|snapshot| !snapshot.is_stable()));
        let mut sent = lock(&self.sent_snapshots);
        let message = ToWorker::from(wrap(sent.tell(snapshots), &mut sent));
        self.count_sent(pool, Some(inbox), &message);
        self.outbox.send(message);
    }

    fn count_sent(&self, pool: &Pool, inbox: Option<&Inbox>, message: &ToWorker) {
        let size = if self.is_local { 0 } else { message.encoded_len() as u64 };
        pool.totals.sent.fetch_add(size, Relaxed);
        inbox.iter().for_each(|inbox| _ = inbox.sent.fetch_add(size, Relaxed));
    }

    /// Takes the worker out of the pool. `address` is its place in `--workers`.
    fn end(&self, pool: &Pool, address: usize, ended: Result<(), String>) {
        lock(&pool.links).remove(&self.id);
        pool.place(|placer| placer.workers.remove(self.id));
        if let Err(why) = &ended {
            lock(&pool.reachability).lost(pool, address, &self.name, why);
        }
        self.end_attempts(if ended.is_ok() { &Ending::Returned } else { &Ending::Lost });
    }

    fn end_attempts(&self, ending: &Ending) {
        for inbox in lock(&self.attempts).take().unwrap_or_default().values() {
            inbox.end(ending.clone());
        }
    }
}
