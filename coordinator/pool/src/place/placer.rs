//! The placer: it gives queued jobs their slots, on workers or at home.

use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::home::Home;
use super::loans::Loans;
use super::queue::{Queue, Waiting};
use super::request::{Request, Slot, WhyHome};
use super::staging::Staging;
use super::workers::Workers;
use crate::ids::{JobId, WorkerId};

/// How long `--remote require` waits for a worker that could take a job, unless `--remote-wait` says otherwise.
pub const PATIENCE: Duration = Duration::from_secs(15);

/// A real job takes the next slot that is freed. Only after this long does it take one from a guess, whose work is lost.
const GRACE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// None for every slot there is.
    pub jobs: Option<usize>,
    pub local_jobs: usize,
    /// How many untraced jobs one make has the descriptors for.
    pub most_children: usize,
    pub require: bool,
    /// How long a job that must travel waits for a worker that could take it.
    pub patience: Duration,
}

/// How the search for workers stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Search {
    /// The first answers are still to come, and worth a short wait.
    Starting,
    Going,
    /// Every address has refused for good.
    Hopeless,
}

pub struct Placer {
    limits: Limits,
    pub search: Search,
    pub workers: Workers,
    pub home: Home,
    queue: Queue,
    staging: Staging,
    loans: Loans,
    /// The jobs that have been staged or taken back, each with its worker.
    stagings: Vec<(JobId, Option<WorkerId>)>,
    /// Each job that has begun and not ended, with its attempts' workers. It counts between attempts too.
    started: HashMap<JobId, Vec<WorkerId>>,
    /// Attempts beyond each job's first.
    spares: usize,
    /// Since when no worker has been taking jobs.
    outage: Option<Instant>,
    /// Jobs fail for lack of workers one at a time, so that the first can stop its make.
    failing: Option<JobId>,
}

impl Placer {
    pub fn new(limits: Limits) -> Self {
        Self {
            limits,
            search: Search::Starting,
            workers: Workers::default(),
            home: Home::new(limits.local_jobs, limits.most_children),
            queue: Queue::default(),
            staging: Staging::default(),
            loans: Loans::default(),
            stagings: Vec::new(),
            started: HashMap::default(),
            spares: 0,
            outage: None,
            failing: None,
        }
    }

    /// How many jobs a make should submit. Those beyond the slots show workers the demand for more.
    pub fn capacity(&self) -> usize {
        self.limits.jobs.unwrap_or(2 * self.workers.slots() + self.limits.local_jobs)
    }

    /// The jobs that wait only because the workers are full.
    pub fn backlog(&self) -> usize {
        let room = self.limits.jobs.map_or(usize::MAX, |limit| limit.saturating_sub(self.counted()));
        self.waiting_for_workers().min(room)
    }

    /// Of the jobs that must travel and that no worker could take, the first: since when it waits, and for which labels.
    pub fn first_unserved(&self) -> Option<(Instant, &[String])> {
        (0..).map_while(|place| self.queue.get(place)).find_map(|Waiting { request, unserved, .. }| {
            let since = unserved.filter(|_| request.require.unwrap_or(self.limits.require))?;
            (!self.workers.can_serve(request, true)).then_some((since, &request.labels[..]))
        })
    }

    pub fn is_idle(&self) -> bool {
        self.started.is_empty()
            && self.loans.is_empty()
            && self.queue.get(0).is_none()
            && self.staging.len() + self.counted() == 0
    }

    /// A job that has begun goes to the front. It still counts against the limit, so the job that was staged
    /// to follow it must not start.
    pub fn ask(&mut self, job: JobId, request: Request, now: Instant) {
        let waiting = Waiting::new(job, request, now);
        if !self.started.contains_key(&job) {
            return self.queue.submit(waiting, self.home.parents());
        }
        if self.limits.jobs.is_some() {
            self.unstage(None);
        }
        self.queue.push_front(waiting);
    }

    /// Takes a job out of the queue, unless it has begun.
    pub fn withdraw(&mut self, job: JobId) -> bool {
        !self.started.contains_key(&job) && self.dequeue(job)
    }

    /// A second slot for a slow job, if nothing else wants one.
    pub fn spare_slot(&mut self, job: JobId, request: &Request) -> Option<WorkerId> {
        let idle = self.waiting_for_workers() == 0 && self.has_room();
        let worker = self.workers.choose(request).filter(|worker| idle && !request.avoid.contains(worker))?;
        self.started.get_mut(&job)?.push(worker);
        self.workers.take(worker);
        self.spares += 1;
        Some(worker)
    }

    /// Frees the slot of one attempt.
    pub fn vacate(&mut self, job: JobId, worker: WorkerId) {
        let Some(slots) = self.started.get_mut(&job) else { return };
        if let Some(place) = slots.iter().position(|&slot| slot == worker) {
            slots.swap_remove(place);
            self.spares -= usize::from(!slots.is_empty());
            self.leave(worker);
        }
    }

    /// Frees the job's slot on this machine, if it has one.
    pub fn vacate_here(&mut self, job: JobId) {
        if self.home.finish(job) {
            self.staging.bequeath(WorkerId::LOCAL_SANDBOX);
        }
    }

    /// A job has run to its end. `pace` is its time over that of like jobs, where there were any.
    pub fn ran(&mut self, worker: WorkerId, took: Duration, pace: Option<f64>) {
        match worker {
            WorkerId::LOCAL_SANDBOX => self.home.tempo.note(took),
            _ => self.workers.succeeded(worker, took, pace),
        }
    }

    /// Frees all that the job has. A search of the queue is spared unless it `may_be_queued`.
    pub fn finish(&mut self, job: JobId, may_be_queued: bool) {
        if may_be_queued {
            self.dequeue(job);
        }
        self.queue.forget(job);
        let slots = self.started.remove(&job).unwrap_or_default();
        self.spares -= slots.len().saturating_sub(1);
        for worker in slots {
            self.leave(worker);
        }
        self.vacate_here(job);
        self.failing.take_if(|failing| *failing == job);
    }

    fn leave(&mut self, worker: WorkerId) {
        self.workers.free(worker);
        self.staging.bequeath(worker);
    }

    /// A job that waits for a sub-make leaves its place to the sub-make's jobs.
    fn counted(&self) -> usize {
        self.started.len() + self.spares - self.home.parents()
    }

    fn has_room(&self) -> bool {
        self.limits.jobs.is_none_or(|limit| self.counted() + self.loans.len() < limit)
    }

    fn waiting_for_workers(&self) -> usize {
        self.queue.for_workers() + self.staging.len()
    }

    fn dequeue(&mut self, job: JobId) -> bool {
        self.staging.remove(job).or_else(|| self.queue.remove(self.queue.position(job)?)).is_some()
    }

    pub fn has_running_guess(&self) -> bool {
        self.loans.latest_first().next().is_some()
    }

    /// Whether a slot is idle, and may stay so. One place under `-j` is always left to real jobs.
    pub fn has_room_for_guess(&mut self, or_here: bool, now: Instant) -> bool {
        let kept_free = self.loans.kept_free(now);
        let real = self.counted() + self.queue.for_home();
        self.waiting_for_workers() == 0
            && self.limits.jobs.is_none_or(|limit| self.loans.len() + real.max(1) + kept_free < limit)
            && (self.workers.free_slots() > kept_free || (or_here && self.has_room_for_guess_here(now)))
    }

    fn has_room_for_guess_here(&self, now: Instant) -> bool {
        self.queue.for_home() == 0 && self.home.admits(false, now, now)
    }

    /// Lends it a slot, if one suits it. `request.traced` says that it may have one in the local sandbox.
    pub fn place_guess(&mut self, guess: JobId, request: &Request, now: Instant) -> Option<WorkerId> {
        let worker = match self.workers.choose_for_guess(request).filter(|_| !request.home) {
            Some(worker) => {
                self.workers.take(worker);
                worker
            }
            None if request.traced && self.has_room_for_guess_here(now) => {
                self.home.start(guess, request, now);
                WorkerId::LOCAL_SANDBOX
            }
            None => return None,
        };
        self.loans.lend(guess, worker);
        Some(worker)
    }

    pub fn end_guess(&mut self, guess: JobId) {
        match self.loans.end(guess) {
            Some(WorkerId::LOCAL_SANDBOX) => self.vacate_here(guess),
            Some(worker) => self.leave(worker),
            None => {}
        }
    }

    /// A real job goes on with a guess's attempt, in its slot.
    pub fn inherit(&mut self, guess: JobId, job: JobId, request: &Request, now: Instant) {
        let slots = self.started.entry(job).or_default();
        match self.loans.end(guess) {
            Some(WorkerId::LOCAL_SANDBOX) => {
                self.home.finish(guess);
                self.home.start(job, &Request { traced: true, ..request.clone() }, now);
            }
            worker => slots.extend(worker),
        }
    }

    pub fn running_guesses(&self) -> Vec<JobId> {
        self.loans.latest_first().map(|(guess, _)| guess).collect()
    }

    /// The guesses that have lost their slots since the last call.
    pub fn take_recalled(&mut self) -> Vec<JobId> {
        std::mem::take(&mut self.loans.recalled)
    }

    fn recall(&mut self, guess: JobId) {
        self.end_guess(guess);
        self.loans.recalled.push(guess);
    }

    /// A worker has given this build another share.
    pub fn resize(&mut self, worker: WorkerId, share: usize) {
        self.workers.set_share(worker, share);
        for (guess, _) in Vec::from_iter(self.loans.latest_first().filter(|(_, at)| *at == worker)) {
            if self.workers.is_wanted_back(worker) {
                self.recall(guess);
            }
        }
    }

    /// A guess without which one of the queued jobs could start.
    fn guess_in_the_way(&self, now: Instant) -> Option<JobId> {
        let queued = (0..self.loans.len()).map_while(|place| self.queue.get(place));
        queued.filter(|waiting| now >= waiting.since + GRACE).find_map(|Waiting { job, request, .. }| {
            let begun = self.started.contains_key(job);
            if !begun && self.limits.jobs.is_some_and(|limit| self.counted() >= limit) {
                return None;
            }
            let may_run_here = request.home || !request.require.unwrap_or(self.limits.require);
            let helps = |&(_, worker): &(JobId, WorkerId)| match worker {
                _ if !begun && !self.has_room() => true,
                _ if request.has_result => false,
                WorkerId::LOCAL_SANDBOX => may_run_here,
                _ => !request.home && self.workers.suits(worker, request),
            };
            self.loans.latest_first().find(helps).map(|(guess, _)| guess)
        })
    }

    /// Gives a slot to every job that can have one now, in the order of the queue.
    pub fn dispatch(&mut self, now: Instant) -> Vec<(JobId, Slot)> {
        self.outage = if self.workers.slots() == 0 { self.outage.or(Some(now)) } else { None };
        let mut placed = Vec::new();
        self.place_heirs(now, &mut placed);
        if self.queue.get(0).is_none_or(|first| !self.started.contains_key(&first.job)) {
            self.place_staged(now, false, &mut placed);
        }
        self.place_queued(now, &mut placed);
        while let Some(guess) = self.guess_in_the_way(now) {
            self.recall(guess);
            self.loans.note_recall(now);
            self.place_queued(now, &mut placed);
        }
        self.place_staged(now, true, &mut placed);
        // A job that is staged behind a guess could not take its slot.
        if self.loans.is_empty() {
            self.stage();
            self.stage_here();
        }
        placed
    }

    fn place_queued(&mut self, now: Instant, placed: &mut Vec<(JobId, Slot)>) {
        let mut home_open = true;
        let mut index = 0;
        while let Some(waiting) = self.queue.get(index) {
            let begun = self.started.contains_key(&waiting.job);
            let home_wanted = self.home.has_room() && (!self.limits.require || self.queue.for_home() > 0);
            let is_open = self.workers.any_free() || home_wanted || self.outage.is_some();
            if !(is_open || self.queue.with_result() > 0) || !(begun || self.has_room()) {
                break;
            }
            let (slot, unserved) = self.choose(waiting, now, &mut home_open);
            match slot.and_then(|slot| Some((slot, self.queue.remove(index)?))) {
                Some((slot, waiting)) => placed.push(self.give(waiting, slot, now)),
                None => {
                    self.queue.set_unserved(index, unserved);
                    index += 1;
                }
            }
        }
    }

    fn give(&mut self, Waiting { job, request, .. }: Waiting, slot: Slot, now: Instant) -> (JobId, Slot) {
        let slots = self.started.entry(job).or_default();
        match slot {
            Slot::Worker(worker) => {
                slots.push(worker);
                self.workers.take(worker);
            }
            Slot::Home(_) => self.home.start(job, &request, now),
            Slot::Turn => {}
            Slot::Nowhere => self.failing = Some(job),
        }
        (job, slot)
    }

    /// Also gives what is now to be the job's `unserved`.
    /// `home_open` is cleared by a job that waits to be alone, so that those behind it do not keep it waiting.
    fn choose(
        &self,
        waiting: &Waiting,
        now: Instant,
        home_open: &mut bool,
    ) -> (Option<Slot>, Option<Instant>) {
        let Waiting { request, since, unserved, .. } = waiting;
        if request.has_result {
            // It begins when it would have had a slot, so that a failure stops as many jobs as it would have.
            let slots = self.workers.slots().max(self.limits.local_jobs);
            return ((self.counted() < slots).then_some(Slot::Turn), None);
        }
        let has_descriptors = self.home.has_descriptors_for(request);
        let home_free = *home_open && has_descriptors && self.home.admits(request.alone, *since, now);
        if request.home {
            *home_open &= home_free || !request.alone || !has_descriptors || self.home.is_reserved();
            return (home_free.then_some(Slot::Home(WhyHome::Asked)), None);
        }
        let require = request.require.unwrap_or(self.limits.require);
        let starting = self.search == Search::Starting;
        if request.trivial && request.labels.is_empty() && home_free && !require {
            return (Some(Slot::Home(WhyHome::Trivial)), None);
        }
        if let Some(worker) =
            self.workers.choose(request).filter(|worker| require || !request.avoid.contains(worker))
        {
            return (Some(Slot::Worker(worker)), None);
        }
        let served = self.workers.can_serve(request, require);
        let unserved = if served { None } else { self.outage.or(*unserved).or(Some(now)) };
        if require {
            let overdue = unserved
                .is_some_and(|since| now >= since + self.limits.patience || self.search == Search::Hopeless);
            return ((overdue && self.failing.is_none()).then_some(Slot::Nowhere), unserved);
        }
        let slot = match served {
            _ if !home_free || starting => None,
            true => request.labels.is_empty().then_some(Slot::Home(WhyHome::WorkersBusy)),
            false => Some(Slot::Home(WhyHome::NoWorker)),
        };
        (slot, unserved)
    }

    /// The jobs whose staging has changed since the last call, other than by their getting a slot.
    pub fn take_stagings(&mut self) -> Vec<(JobId, Option<WorkerId>)> {
        std::mem::take(&mut self.stagings)
    }

    /// Puts the jobs that are staged on one worker, or on any, back in the queue.
    fn unstage(&mut self, worker: Option<WorkerId>) {
        for job in self.staging.jobs(worker).into_iter().rev() {
            let Some(waiting) = self.staging.remove(job) else { continue };
            self.stagings.push((job, None));
            self.queue.push_front(waiting);
        }
    }

    /// Gives each slot that was left to the job that was staged behind it, which may be running already.
    fn place_heirs(&mut self, now: Instant, placed: &mut Vec<(JobId, Slot)>) {
        for worker in self.workers.take_changed() {
            self.staging.changed.insert(worker);
            if self.workers.room_to_stage(worker).is_none() {
                self.unstage(Some(worker));
            }
        }
        while self.has_room()
            && let Some((job, worker)) = self.staging.next_heir()
        {
            let (slot, is_free) = match worker {
                WorkerId::LOCAL_SANDBOX => (Slot::Home(WhyHome::Asked), self.home.admits(false, now, now)),
                _ => (Slot::Worker(worker), self.workers.is_free(worker)),
            };
            if is_free && let Some(waiting) = self.staging.remove(job) {
                placed.push(self.give(waiting, slot, now));
            }
        }
    }

    /// Other slots go to the jobs that have been staged longest, which came before any in the queue. One at home
    /// is better given to a job that has not been sent anywhere.
    fn place_staged(&mut self, now: Instant, or_home: bool, placed: &mut Vec<(JobId, Slot)>) {
        while self.has_room()
            && (or_home || self.workers.any_free())
            && let Some(waiting) = self.staging.oldest()
            && let (Some(slot), _) = self.choose(waiting, now, &mut { or_home })
            && let Some(waiting) = self.staging.remove(waiting.job)
        {
            placed.push(self.give(waiting, slot, now));
        }
    }

    /// The same as `stage`, for jobs that can go nowhere but to the local sandbox.
    fn stage_here(&mut self) {
        let here = WorkerId::LOCAL_SANDBOX;
        while self.staging.on(here).count() < self.home.room_to_stage()
            && let Some(Waiting { job, request, .. }) = self.queue.get(0)
            && request.home
            && request.traced
            && !(request.alone || request.has_result || self.started.contains_key(job))
            && let Some(waiting) = self.queue.remove(0)
        {
            self.stagings.push((waiting.job, Some(here)));
            self.staging.add(here, waiting);
        }
    }

    /// Stages the jobs at the head of the queue, at most one behind each job that a worker has.
    fn stage(&mut self) {
        let mut next = WorkerId(0);
        self.staging.changed.extend(self.workers.take_changed());
        while self.queue.for_workers() > 0
            && let Some(worker) = self.staging.changed.range(next..).next().copied()
        {
            next = WorkerId(worker.0 + 1);
            let room = self.workers.room_to_stage(worker).unwrap_or(0);
            let mut staged = self.staging.on(worker).count();
            while staged < room
                && let Some(Waiting { job, request, .. }) = self.queue.get(0)
                && !(request.home || request.trivial || request.has_result || self.started.contains_key(job))
                && self.workers.suits(worker, request)
                && let Some(waiting) = self.queue.remove(0)
            {
                self.stagings.push((waiting.job, Some(worker)));
                self.staging.add(worker, waiting);
                staged += 1;
            }
            if staged >= room {
                self.staging.changed.remove(&worker);
            }
        }
    }
}
