//! The threads that run jobs, and the leases by which attempts take turns on them.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use ferry_sandbox::{Control, Slot};
use ferry_store::Scope;
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};

use crate::fair::{Fair, SessionId};
use crate::volume::Volume;

/// Time for a result to get home, and for the next job to come.
const LINGER: Duration = Duration::from_millis(250);

/// What runs a job, and the handle that stops it.
type Work = (Box<dyn FnOnce(&mut Slot) + Send>, Control);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Pause {
    /// Running jobs finish, and the worker then ends.
    Draining,
    /// The machine's owner wants it, and running jobs are handed back.
    Busy(String),
}

impl std::fmt::Display for Pause {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Draining => out.write_str("draining"),
            Self::Busy(why) => write!(out, "busy: {why}"),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Load {
    pub running: u32,
    pub waiting: u32,
    /// Those that wait, run or are sending their results.
    pub attempts: u32,
    pub coordinators: u32,
    pub pause: Option<Pause>,
}

struct SlotThread {
    work: mpsc::Sender<Work>,
    /// Whose files its root holds.
    client: Option<Scope>,
}

struct State {
    fair: Fair<(Scope, oneshot::Sender<SlotThread>)>,
    /// The one freed last is at the end.
    free: Vec<SlotThread>,
    total: u32,
    attempts: u32,
    pause: Option<Pause>,
    shares: BTreeMap<SessionId, watch::Sender<u32>>,
    load: watch::Sender<Load>,
}

#[derive(Clone)]
pub struct Slots(Arc<Mutex<State>>);

impl Slots {
    /// A slot is locked while a job runs in it, so that `volume` can empty an idle one.
    pub fn start(slots: Vec<Arc<Mutex<Slot>>>, volume: Option<&Arc<Volume>>) -> io::Result<Self> {
        let total = slots.len() as u32;
        let mut free = Vec::new();
        for (index, slot) in slots.into_iter().enumerate().rev() {
            let volume = volume.cloned();
            let (work, queue) = mpsc::channel::<Work>();
            let thread = std::thread::Builder::new().name(format!("slot-{index}"));
            thread.spawn(move || {
                for (work, job) in queue {
                    match &volume {
                        Some(volume) => volume.attend(index, &mut slot.lock(), job, work),
                        None => work(&mut slot.lock()),
                    }
                }
            })?;
            free.push(SlotThread { work, client: None });
        }
        let shares = BTreeMap::new();
        let load = watch::Sender::default();
        let state = State { fair: Fair::new(total), free, total, attempts: 0, pause: None, shares, load };
        Ok(Self(Arc::new(Mutex::new(state))))
    }

    pub fn watch(&self) -> watch::Receiver<Load> {
        self.0.lock().load.subscribe()
    }

    /// Enters a coordinator, and gives the running count of the slots that it may ask for.
    pub fn join(&self, client: Scope) -> (Member, watch::Receiver<u32>) {
        let (share, shares) = watch::channel(0);
        let session = self.change(|state| {
            let session = state.fair.join();
            state.shares.insert(session, share);
            session
        });
        (Member { slots: self.clone(), session, client }, shares)
    }

    /// Draining is for good; nothing replaces it.
    pub fn set_pause(&self, pause: Option<Pause>) {
        self.change(|state| {
            if state.pause != Some(Pause::Draining) {
                state.pause = pause;
            }
        });
    }

    fn change<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.0.lock();
        let result = change(&mut state);
        state.grant();
        state.publish();
        result
    }
}

impl State {
    fn grant(&mut self) {
        self.fair.keep_waiters(|(_, waiter)| self.pause.is_none() && !waiter.is_closed());
        while let Some(last) = self.free.len().checked_sub(1)
            && let Some((session, (client, waiter))) = self.fair.grant()
        {
            let suits = |wanted| self.free.iter().rposition(|thread| thread.client == wanted);
            let thread = self.free.remove(suits(Some(client)).or_else(|| suits(None)).unwrap_or(last));
            if let Err(unwanted) = waiter.send(SlotThread { client: Some(client), ..thread }) {
                self.free.push(unwanted);
                self.fair.release(session);
            }
        }
    }

    fn publish(&self) {
        for (&session, share) in &self.shares {
            let now = if self.pause.is_some() { 0 } else { self.fair.share(session) };
            share.send_if_modified(|share| std::mem::replace(share, now) != now);
        }
        let now = Load {
            running: self.total - self.free.len() as u32,
            waiting: self.fair.waiting(),
            attempts: self.attempts,
            coordinators: self.shares.len() as u32,
            pause: self.pause.clone(),
        };
        // Those who wait do so for a pause, or for the end of a drain.
        self.load
            .send_if_modified(|load| std::mem::replace(load, now).pause.is_some() || load.pause.is_some());
    }
}

/// One coordinator's place among those that share the slots.
pub struct Member {
    slots: Slots,
    session: SessionId,
    client: Scope,
}

impl Member {
    pub fn report_backlog(&self, jobs: u32) {
        self.slots.change(|state| state.fair.set_backlog(self.session, jobs));
    }

    /// Joins the queue for a slot.
    pub fn ask(&self) -> Lease {
        let (waiter, granted) = oneshot::channel();
        self.slots.change(|state| {
            state.attempts += 1;
            state.fair.ask(self.session, (self.client, waiter));
        });
        Lease { slots: self.slots.clone(), session: self.session, granted, thread: None }
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.slots.change(|state| {
            state.fair.leave(self.session);
            state.shares.remove(&self.session);
        });
    }
}

/// Lives as long as an attempt, and holds a slot for part of that time.
pub struct Lease {
    slots: Slots,
    session: SessionId,
    granted: oneshot::Receiver<SlotThread>,
    thread: Option<SlotThread>,
}

impl Lease {
    /// Waits for a slot, and starts `work` on its thread. False if the worker stopped taking jobs first.
    pub async fn run(&mut self, job: Control, work: impl FnOnce(&mut Slot) + Send + 'static) -> bool {
        self.thread = (&mut self.granted).await.ok();
        self.thread.as_ref().is_some_and(|thread| thread.work.send((Box::new(work), job)).is_ok())
    }

    /// Lets the next job queue up behind the cleaning of this one's root.
    pub fn free_slot(&mut self) {
        self.granted.close();
        if let Some(thread) = self.thread.take().or_else(|| self.granted.try_recv().ok()) {
            self.slots.change(|state| {
                state.free.push(thread);
                state.fair.release(self.session);
                if state.shares.len() > 1 {
                    state.fair.linger(self.session);
                    let slots = self.slots.clone();
                    let session = self.session;
                    tokio::spawn(async move {
                        tokio::time::sleep(LINGER).await;
                        slots.change(|state| state.fair.stop_lingering(session));
                    });
                }
            });
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.free_slot();
        self.slots.change(|state| state.attempts -= 1);
    }
}
