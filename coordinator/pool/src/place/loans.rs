//! The idle slots that are lent to guesses.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use crate::ids::{JobId, WorkerId};

/// A slot that has been taken back is not lent again for this long, since the next real job is likely to need it too.
const KEPT_FREE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Loans {
    slots: BTreeMap<JobId, WorkerId>,
    /// When slots were last taken back, the earliest first.
    recalls: VecDeque<Instant>,
    /// The guesses that have lost theirs, and have not been told.
    pub recalled: Vec<JobId>,
}

impl Loans {
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    /// The one that will be needed last comes first.
    pub fn latest_first(&self) -> impl Iterator<Item = (JobId, WorkerId)> {
        self.slots.iter().rev().map(|(&guess, &worker)| (guess, worker))
    }

    pub fn lend(&mut self, guess: JobId, worker: WorkerId) {
        self.slots.insert(guess, worker);
    }

    pub fn end(&mut self, guess: JobId) -> Option<WorkerId> {
        self.slots.remove(&guess)
    }

    pub fn note_recall(&mut self, now: Instant) {
        self.recalls.push_back(now);
    }

    pub fn kept_free(&mut self, now: Instant) -> usize {
        while self.recalls.pop_front_if(|at| *at + KEPT_FREE <= now).is_some() {}
        self.recalls.len()
    }
}
