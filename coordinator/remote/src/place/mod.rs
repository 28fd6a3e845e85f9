//! Where and when each job runs, within the limits of the whole build. No I/O, and no clock of its own.

mod home;
mod queue;
mod staging;
#[cfg(test)]
mod tests;
mod workers;

use std::time::{Duration, Instant};

use foldhash::HashMap;

use self::home::Home;
pub use self::queue::Outlook;
use self::queue::{Queue, Waiting};
use self::staging::Staging;
pub use self::workers::WorkerId;
use self::workers::Workers;

/// How long `--remote require` waits for a worker that could take a job.
pub const PATIENCE: Duration = Duration::from_secs(15);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct JobId(pub u64);

/// What a job asks of its next seat.
#[derive(Clone, Debug, Default)]
pub struct Wish {
    /// Tells its make from the build's others.
    pub make: u64,
    /// Whether it must travel if it can, where its make differs in that from the top one.
    pub require: Option<bool>,
    /// It must run here.
    pub home: bool,
    /// It has clashed with other jobs over a file, and should have this machine to itself.
    pub alone: bool,
    /// If it runs here, it does so in the local sandbox.
    pub traced: bool,
    /// The whole build waits for it.
    pub urgent: bool,
    /// It takes less time than the trip would.
    pub trivial: bool,
    pub labels: Vec<String>,
    /// Workers that have failed it.
    pub avoid: Vec<WorkerId>,
    /// The worker that holds its inputs.
    pub near: Option<WorkerId>,
    pub outlook: Option<Outlook>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Seat {
    Worker(WorkerId),
    Home(WhyHome),
    /// It must travel, and no worker has taken it in time.
    Nowhere,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WhyHome {
    Asked,
    Trivial,
    WorkersBusy,
    NoWorker,
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// None for every seat there is.
    pub jobs: Option<usize>,
    pub local_jobs: usize,
    pub require: bool,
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
            home: Home::new(limits.local_jobs),
            queue: Queue::default(),
            staging: Staging::default(),
            started: HashMap::default(),
            spares: 0,
            outage: None,
            failing: None,
        }
    }

    /// How many jobs a make should submit. Those beyond the seats show workers the demand for more.
    pub fn capacity(&self) -> usize {
        self.limits.jobs.unwrap_or(2 * self.workers.seats() + self.limits.local_jobs)
    }

    /// The jobs that wait only because the workers are full.
    pub fn backlog(&self) -> usize {
        let room = self.limits.jobs.map_or(usize::MAX, |limit| limit.saturating_sub(self.counted()));
        self.waiting_for_workers().min(room)
    }

    /// A job that has begun goes to the front. It still counts against the limit, so the job that was staged
    /// to follow it must not start.
    pub fn ask(&mut self, job: JobId, wish: Wish, now: Instant) {
        let waiting = Waiting::new(job, wish, now);
        if !self.started.contains_key(&job) && !waiting.wish.urgent {
            return self.queue.submit(waiting, self.home.parents());
        }
        if self.limits.jobs.is_some() {
            self.recall();
        }
        self.queue.push_front(waiting);
    }

    /// Takes a job out of the queue, unless it has begun.
    pub fn withdraw(&mut self, job: JobId) -> bool {
        !self.started.contains_key(&job) && self.dequeue(job)
    }

    /// A second seat for a slow job, if nothing else wants one.
    pub fn spare_seat(&mut self, job: JobId, wish: &Wish) -> Option<WorkerId> {
        let idle = self.waiting_for_workers() == 0 && self.has_room();
        let worker = self.workers.choose(wish).filter(|worker| idle && !wish.avoid.contains(worker))?;
        self.started.get_mut(&job)?.push(worker);
        self.workers.take(worker);
        self.spares += 1;
        Some(worker)
    }

    /// Frees the seat of one attempt.
    pub fn vacate(&mut self, job: JobId, worker: WorkerId) {
        let Some(seats) = self.started.get_mut(&job) else { return };
        if let Some(place) = seats.iter().position(|&seat| seat == worker) {
            seats.swap_remove(place);
            self.spares -= usize::from(!seats.is_empty());
            self.leave(worker);
        }
    }

    pub fn finish(&mut self, job: JobId, may_be_queued: bool) {
        if may_be_queued {
            self.dequeue(job);
        }
        self.queue.forget(job);
        let seats = self.started.remove(&job).unwrap_or_default();
        self.spares -= seats.len().saturating_sub(1);
        seats.into_iter().for_each(|worker| self.leave(worker));
        self.home.finish(job);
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
        self.limits.jobs.is_none_or(|limit| self.counted() < limit)
    }

    fn waiting_for_workers(&self) -> usize {
        self.queue.for_workers() + self.staging.len()
    }

    fn dequeue(&mut self, job: JobId) -> bool {
        self.staging.remove(job).or_else(|| self.queue.remove(self.queue.position(job)?)).is_some()
    }

    /// Seats every job that can be seated now, in the order of the queue.
    pub fn dispatch(&mut self, now: Instant) -> Vec<(JobId, Seat)> {
        self.outage = if self.workers.seats() == 0 { self.outage.or(Some(now)) } else { None };
        let mut seated = Vec::new();
        self.seat_heirs(now, &mut seated);
        if self.queue.get(0).is_none_or(|first| !self.started.contains_key(&first.job)) {
            self.seat_strays(now, false, &mut seated);
        }
        let mut home_open = true;
        let mut index = 0;
        while let Some(waiting) = self.queue.get(index) {
            let begun = self.started.contains_key(&waiting.job);
            let home_wanted = self.home.has_room() && (!self.limits.require || self.queue.for_home() > 0);
            let full = !self.workers.any_free() && !home_wanted && self.outage.is_none();
            if full || !(begun || self.has_room()) {
                break;
            }
            let (seat, unserved) = self.seat(waiting, now, &mut home_open);
            match seat.and_then(|seat| Some((seat, self.queue.remove(index)?))) {
                Some((seat, waiting)) => seated.push(self.give(waiting, seat, now)),
                None => {
                    self.queue.set_unserved(index, unserved);
                    index += 1;
                }
            }
        }
        self.seat_strays(now, true, &mut seated);
        self.stage();
        seated
    }

    fn give(&mut self, Waiting { job, wish, .. }: Waiting, seat: Seat, now: Instant) -> (JobId, Seat) {
        let seats = self.started.entry(job).or_default();
        match seat {
            Seat::Worker(worker) => {
                seats.push(worker);
                self.workers.take(worker);
            }
            Seat::Home(_) => self.home.start(job, &wish, now),
            Seat::Nowhere => self.failing = Some(job),
        }
        (job, seat)
    }

    /// Also gives what is now to be the job's `unserved`.
    /// `home_open` is cleared by a job that waits to be alone, so that those behind it do not keep it waiting.
    fn seat(&self, waiting: &Waiting, now: Instant, home_open: &mut bool) -> (Option<Seat>, Option<Instant>) {
        let Waiting { wish, since, unserved, .. } = waiting;
        let has_descriptors = self.home.has_descriptors_for(wish);
        let home_free = *home_open && has_descriptors && self.home.admits(wish.alone, *since, now);
        if wish.home {
            *home_open &= home_free || !wish.alone || !has_descriptors || self.home.is_reserved();
            return (home_free.then_some(Seat::Home(WhyHome::Asked)), None);
        }
        let require = wish.require.unwrap_or(self.limits.require);
        let starting = self.search == Search::Starting;
        if wish.trivial && wish.labels.is_empty() && home_free && !require {
            return (Some(Seat::Home(WhyHome::Trivial)), None);
        }
        if let Some(worker) =
            self.workers.choose(wish).filter(|worker| require || !wish.avoid.contains(worker))
        {
            return (Some(Seat::Worker(worker)), None);
        }
        let served = self.workers.can_serve(wish, require);
        let unserved = if served { None } else { self.outage.or(*unserved).or(Some(now)) };
        if require {
            let overdue =
                unserved.is_some_and(|since| now >= since + PATIENCE || self.search == Search::Hopeless);
            return ((overdue && self.failing.is_none()).then_some(Seat::Nowhere), unserved);
        }
        let seat = match served {
            _ if !home_free || starting => None,
            true => wish.labels.is_empty().then_some(Seat::Home(WhyHome::WorkersBusy)),
            false => Some(Seat::Home(WhyHome::NoWorker)),
        };
        (seat, unserved)
    }
}
