//! One job's way to the make that submitted it.

use std::ffi::OsString;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use ferry_exec::{Event, Ticket};
use tokio::sync::{Notify, mpsc, oneshot, watch};

use super::message::ToMake;
use super::progress::Counted;
use super::socket;
use super::terms::Overrides;
use crate::place::JobId;
use crate::pool::Pool;

pub struct Make {
    /// Tells the make from the build's others.
    pub id: u64,
    pub overrides: Overrides,
    pub ticket: Ticket,
    /// Set when the make wants no more results.
    pub closed: Arc<AtomicBool>,
    pub turn: Turn,
    /// Only for a job that is rehearsed.
    pub cue: Option<Cue>,
    /// How often the make has withdrawn its queued jobs, and how often it had when this one came.
    pub(super) withdrawals: (Arc<AtomicU64>, u64),
    pub(super) socket: Arc<str>,
    pub(super) outgoing: mpsc::Sender<ToMake>,
    pub(super) answered: Arc<Notify>,
    pub(super) counted: Counted,
}

/// A job's place among those of its make, on their way to the queue. Dropping it passes it on.
pub struct Turn {
    pub(super) previous: Option<oneshot::Receiver<()>>,
    pub(super) next: Option<oneshot::Sender<()>>,
}

impl Turn {
    pub async fn wait(&mut self) {
        if let Some(previous) = self.previous.take() {
            let _ = previous.await;
        }
    }

    pub fn pass(&mut self) {
        self.next = None;
    }
}

pub struct Cue {
    pub(super) given: watch::Receiver<bool>,
    /// The jobs whose held results it is to see.
    pub upon: Vec<JobId>,
}

impl Make {
    /// Whether the make has yet to come to the job.
    pub fn is_rehearsing(&self) -> bool {
        self.cue.as_ref().is_some_and(|cue| !*cue.given.borrow())
    }

    /// Returns when the make has come to the job.
    pub fn cued(&self) -> impl Future<Output = ()> + use<> {
        let given = self.cue.as_ref().map(|cue| cue.given.clone());
        async move {
            if let Some(mut given) = given
                && given.wait_for(|given| *given).await.is_err()
            {
                std::future::pending().await
            }
        }
    }

    pub fn is_withdrawn(&self) -> bool {
        self.withdrawals.0.load(Ordering::Relaxed) != self.withdrawals.1
    }

    pub async fn tell(&self, event: Event) {
        self.counted.note(&event);
        let _ = self.outgoing.send(ToMake::Event(event)).await;
    }

    /// What a local job needs in its environment for its sub-makes to find the pool.
    pub fn invite_sub_makes(&self, pool: &Pool, job: JobId) -> (OsString, OsString) {
        pool.sub_makes.pass_on(job, self.overrides);
        socket::variable(&self.socket, job)
    }

    pub async fn finished_here(&self) {
        self.answered.notified().await;
    }

    /// Returns when the make has acted on all that it was told, and so has withdrawn its queued jobs if it
    /// means to stop. Until then, the place of a job that may have failed must not go to one of them.
    pub async fn catch_up(&self) {
        for _ in 0..2 {
            let _ = self.outgoing.send(ToMake::Echo(self.ticket)).await;
            self.answered.notified().await;
        }
    }
}
