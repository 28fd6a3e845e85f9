//! Jobs that are sent to a distant worker before they have a seat, so that no slot waits out a round trip.
//!
//! The worker starts such a job when another of this build's succeeds there, and the job inherits that one's
//! seat. Until then it counts as queued: it can be withdrawn, or given a seat elsewhere, and since only a commit
//! touches the tree, whatever its attempt has done by then is dropped unseen.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Instant;

use foldhash::HashMap;

use super::queue::Waiting;
use super::{JobId, Placer, Seat, WorkerId};

#[derive(Default)]
pub(super) struct Staging {
    /// By a number that rises with each.
    jobs: BTreeMap<u64, (WorkerId, Waiting)>,
    numbers: HashMap<JobId, u64>,
    by_worker: BTreeSet<(WorkerId, u64)>,
    last: u64,
    /// The staged jobs whose forerunners have left their seats, in that order.
    heirs: VecDeque<u64>,
    /// The workers that may have room for another staged job.
    stirred: BTreeSet<WorkerId>,
    news: Vec<(JobId, Option<WorkerId>)>,
}

impl Staging {
    pub fn len(&self) -> usize {
        self.jobs.len()
    }

    pub fn remove(&mut self, job: JobId) -> Option<Waiting> {
        self.take(*self.numbers.get(&job)?)
    }

    /// A job has left its seat on `worker`.
    pub fn bequeath(&mut self, worker: WorkerId) {
        let heir = self.on(worker).find(|number| !self.heirs.contains(number));
        self.heirs.extend(heir);
    }

    fn take(&mut self, number: u64) -> Option<Waiting> {
        let (worker, waiting) = self.jobs.remove(&number)?;
        self.numbers.remove(&waiting.job);
        self.by_worker.remove(&(worker, number));
        self.stirred.insert(worker);
        Some(waiting)
    }

    fn on(&self, worker: WorkerId) -> impl DoubleEndedIterator<Item = u64> {
        self.by_worker.range((worker, 0)..=(worker, u64::MAX)).map(|&(_, number)| number)
    }
}

impl Placer {
    /// The worker to which a job that has no seat yet is to be sent.
    pub fn staged_on(&self, job: JobId) -> Option<WorkerId> {
        Some(self.staging.jobs.get(self.staging.numbers.get(&job)?)?.0)
    }

    /// The jobs for which that has changed since the last call, other than by their being seated.
    pub fn take_stagings(&mut self) -> Vec<(JobId, Option<WorkerId>)> {
        std::mem::take(&mut self.staging.news)
    }

    /// Puts every staged job back in the queue.
    pub(super) fn recall(&mut self) {
        let numbers: Vec<u64> = self.staging.jobs.keys().rev().copied().collect();
        self.unstage(numbers);
    }

    fn unstage(&mut self, numbers: Vec<u64>) {
        for number in numbers {
            let Some(waiting) = self.staging.take(number) else { continue };
            self.staging.news.push((waiting.job, None));
            self.queue.push_front(waiting);
        }
    }

    /// Gives each seat that was left to the job that was staged behind it, which may be running already.
    pub(super) fn seat_heirs(&mut self, now: Instant, seated: &mut Vec<(JobId, Seat)>) {
        for worker in self.workers.take_stirred() {
            self.staging.stirred.insert(worker);
            if self.workers.room_to_stage(worker).is_none() {
                self.unstage(self.staging.on(worker).rev().collect());
            }
        }
        while self.has_room()
            && let Some(number) = self.staging.heirs.pop_front()
        {
            if let Some(&(worker, _)) = self.staging.jobs.get(&number)
                && self.workers.is_free(worker)
                && let Some(waiting) = self.staging.take(number)
            {
                seated.push(self.give(waiting, Seat::Worker(worker), now));
            }
        }
    }

    /// Other seats go to the jobs that have been staged longest, which came before any in the queue. One at home
    /// is better given to a job that has not been sent anywhere.
    pub(super) fn seat_strays(&mut self, now: Instant, or_home: bool, seated: &mut Vec<(JobId, Seat)>) {
        while self.has_room()
            && (or_home || self.workers.any_free())
            && let Some((&number, (_, waiting))) = self.staging.jobs.first_key_value()
            && let (Some(seat), _) = self.seat(waiting, now, &mut { or_home })
            && let Some(waiting) = self.staging.take(number)
        {
            seated.push(self.give(waiting, seat, now));
        }
    }

    /// Stages the jobs at the head of the queue, at most one behind each job that a worker has.
    pub(super) fn stage(&mut self) {
        let mut next = WorkerId(0);
        self.staging.stirred.extend(self.workers.take_stirred());
        while self.queue.for_workers() > 0
            && let Some(worker) = self.staging.stirred.range(next..).next().copied()
        {
            next = WorkerId(worker.0 + 1);
            let room = self.workers.room_to_stage(worker).unwrap_or(0);
            let mut staged = self.staging.on(worker).count();
            while staged < room
                && let Some(Waiting { job, wish, .. }) = self.queue.get(0)
                && !(wish.home || wish.trivial || self.started.contains_key(job))
                && self.workers.suits(worker, wish)
                && let Some(waiting) = self.queue.remove(0)
            {
                let Staging { jobs, numbers, by_worker, last, news, .. } = &mut self.staging;
                *last += 1;
                numbers.insert(waiting.job, *last);
                by_worker.insert((worker, *last));
                news.push((waiting.job, Some(worker)));
                jobs.insert(*last, (worker, waiting));
                staged += 1;
            }
            if staged >= room {
                self.staging.stirred.remove(&worker);
            }
        }
    }
}
