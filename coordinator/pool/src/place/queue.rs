//! The jobs that wait for a slot: in the order of their submission, but for those that are known to head a
//! longer path than the jobs before them.
//!
//! A make submits only what is ready, so no order here can break a declared dependency, `.ORDER` or `.WAIT`.
//! But a makefile may rely on one that it does not declare. So a job passes only jobs whose reads and writes
//! earlier builds have seen, and at the first sign of such a dependency all go back to their places.

use std::collections::VecDeque;
use std::time::Instant;

use foldhash::{HashMap, HashSet};

use super::request::Request;
use crate::ids::JobId;

pub struct Waiting {
    pub job: JobId,
    pub request: Request,
    pub since: Instant,
    /// Since when no worker could take it, even with a slot free.
    pub unserved: Option<Instant>,
    /// Its place in the order of submission; none once it has been put at the front.
    number: Option<u64>,
}

impl Waiting {
    pub fn new(job: JobId, request: Request, since: Instant) -> Self {
        Self { job, request, since, unserved: None, number: None }
    }
}

#[derive(Default)]
pub struct Queue {
    jobs: VecDeque<Waiting>,
    for_home: usize,
    with_result: usize,
    submitted: u64,
    /// The keys of the unfinished jobs, queued or not.
    keys: HashMap<JobId, u64>,
    unfinished: HashSet<u64>,
    /// The unfinished jobs that no sandbox will see.
    unseen: HashSet<JobId>,
    /// Set for good when a job is submitted before one whose files it reads has finished.
    strict: bool,
}

impl Queue {
    /// The jobs that a worker could take.
    pub fn for_workers(&self) -> usize {
        self.jobs.len() - self.for_home - self.with_result
    }

    pub fn with_result(&self) -> usize {
        self.with_result
    }

    fn tally_of(&mut self, request: &Request) -> Option<&mut usize> {
        if request.has_result {
            Some(&mut self.with_result)
        } else {
            request.home.then_some(&mut self.for_home)
        }
    }

    fn count_in(&mut self, request: &Request) {
        if let Some(tally) = self.tally_of(request) {
            *tally += 1;
        }
    }

    pub fn for_home(&self) -> usize {
        self.for_home
    }

    pub fn get(&self, place: usize) -> Option<&Waiting> {
        self.jobs.get(place)
    }

    pub fn set_unserved(&mut self, place: usize, unserved: Option<Instant>) {
        self.jobs[place].unserved = unserved;
    }

    pub fn position(&self, job: JobId) -> Option<usize> {
        self.jobs.iter().position(|waiting| waiting.job == job)
    }

    pub fn remove(&mut self, place: usize) -> Option<Waiting> {
        let waiting = self.jobs.remove(place)?;
        if let Some(tally) = self.tally_of(&waiting.request) {
            *tally -= 1;
        }
        Some(waiting)
    }

    /// No job passes this one.
    pub fn push_front(&mut self, waiting: Waiting) {
        self.count_in(&waiting.request);
        self.jobs.push_front(Waiting { number: None, ..waiting });
    }

    /// `parents` is how many jobs only wait for their sub-makes.
    pub fn submit(&mut self, waiting: Waiting, parents: usize) {
        let Waiting { job, request, .. } = &waiting;
        let mut place = self.jobs.len();
        if request.home && !request.traced {
            self.unseen.insert(*job);
        } else if let Some(outlook) = &request.outlook {
            if !self.strict && outlook.after.iter().any(|key| self.unfinished.contains(key)) {
                self.strict = true;
                self.jobs.make_contiguous().sort_by_key(|waiting| waiting.number);
            }
            self.keys.insert(*job, outlook.key);
            self.unfinished.insert(outlook.key);
            let is_shorter = |other: &&Waiting| {
                other.number.is_some()
                    && other.request.outlook.as_ref().is_some_and(|its| its.path < outlook.path)
            };
            if !self.strict && self.unseen.len() <= parents {
                place -= self.jobs.iter().rev().take_while(is_shorter).count();
            }
        }
        self.submitted += 1;
        self.count_in(request);
        self.jobs.insert(place, Waiting { number: Some(self.submitted), ..waiting });
    }

    /// The job has ended, or will never begin.
    pub fn forget(&mut self, job: JobId) {
        self.unseen.remove(&job);
        if let Some(key) = self.keys.remove(&job) {
            self.unfinished.remove(&key);
        }
    }
}
