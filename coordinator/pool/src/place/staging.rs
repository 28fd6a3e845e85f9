//! Jobs that are sent to a worker or to the local sandbox before they have a slot, so that no slot waits out a round trip.
//!
//! The worker starts such a job when another of this build's succeeds there, and the job inherits that one's
//! slot. Until then it counts as queued: it can be withdrawn, or given a slot elsewhere.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use foldhash::HashMap;

use super::queue::Waiting;
use crate::ids::{JobId, WorkerId};

/// Beside a shorter job, the gap between two jobs counts even on this machine. A staged job may miss the file of the one
/// before it and have to run again, so a build of long jobs is not put to that for nothing.
const SHORT: Duration = Duration::from_millis(250);
const LEAST_SHORT_IN_A_ROW: u32 = 8;

/// How many of the last jobs in one place were short.
#[derive(Default)]
pub struct Tempo(u32);

impl Tempo {
    pub fn note(&mut self, took: Duration) {
        self.0 = if took < SHORT { self.0.saturating_add(1) } else { 0 };
    }

    pub fn is_brisk(&self) -> bool {
        self.0 >= LEAST_SHORT_IN_A_ROW
    }
}

#[derive(Default)]
pub struct Staging {
    /// By a number that rises with each.
    jobs: BTreeMap<u64, (WorkerId, Waiting)>,
    numbers: HashMap<JobId, u64>,
    by_worker: BTreeSet<(WorkerId, u64)>,
    last: u64,
    /// The staged jobs whose forerunners have left their slots, in that order.
    heirs: VecDeque<u64>,
    /// The workers that may have room for another staged job.
    pub changed: BTreeSet<WorkerId>,
}

impl Staging {
    pub fn len(&self) -> usize {
        self.jobs.len()
    }

    pub fn add(&mut self, worker: WorkerId, waiting: Waiting) {
        self.last += 1;
        self.numbers.insert(waiting.job, self.last);
        self.by_worker.insert((worker, self.last));
        self.jobs.insert(self.last, (worker, waiting));
    }

    pub fn remove(&mut self, job: JobId) -> Option<Waiting> {
        let number = self.numbers.remove(&job)?;
        let (worker, waiting) = self.jobs.remove(&number)?;
        self.by_worker.remove(&(worker, number));
        self.changed.insert(worker);
        Some(waiting)
    }

    /// The jobs on one worker or on all, the oldest first.
    pub fn jobs(&self, worker: Option<WorkerId>) -> Vec<JobId> {
        let job = |(_, waiting): &(WorkerId, Waiting)| waiting.job;
        match worker {
            Some(worker) => self.on(worker).filter_map(|number| self.jobs.get(&number)).map(job).collect(),
            None => self.jobs.values().map(job).collect(),
        }
    }

    pub fn oldest(&self) -> Option<&Waiting> {
        self.jobs.values().next().map(|(_, waiting)| waiting)
    }

    /// A job has left its slot on `worker`.
    pub fn bequeath(&mut self, worker: WorkerId) {
        let heir = self.on(worker).find(|number| !self.heirs.contains(number));
        self.heirs.extend(heir);
    }

    pub fn next_heir(&mut self) -> Option<(JobId, WorkerId)> {
        loop {
            if let Some((worker, waiting)) = self.jobs.get(&self.heirs.pop_front()?) {
                return Some((waiting.job, *worker));
            }
        }
    }

    pub fn on(&self, worker: WorkerId) -> impl Iterator<Item = u64> {
        self.by_worker.range((worker, 0)..=(worker, u64::MAX)).map(|&(_, number)| number)
    }
}
