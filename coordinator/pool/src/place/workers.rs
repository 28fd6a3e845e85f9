//! The workers' slots, and which worker suits a job best.

use std::collections::BTreeMap;
use std::time::Duration;

use super::request::Request;
use super::staging::Tempo;
use crate::ids::{JobId, WorkerId};

/// A worker that fails this many different jobs in a row is set aside.
const MOST_FAULTS: usize = 3;
/// The weight of one job in a worker's slowness.
const SMOOTHING: f64 = 0.2;

/// Whether jobs are staged on a worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Distance {
    /// Never, since it takes no such jobs.
    Unknown,
    /// While its jobs are short.
    Near,
    Far,
}

struct Worker {
    labels: Vec<String>,
    share: usize,
    /// All that it has. None for one that takes no guesses.
    whole: Option<usize>,
    taken: usize,
    distance: Distance,
    tempo: Tempo,
    /// How many doublings longer than is usual its jobs take.
    slowness: f64,
    failed: Vec<JobId>,
}

impl Worker {
    fn slots(&self) -> usize {
        if self.failed.len() < MOST_FAULTS { self.share } else { 0 }
    }

    fn stages(&self) -> bool {
        self.distance == Distance::Far || (self.distance == Distance::Near && self.tempo.is_brisk())
    }

    /// A build's share is over half only while the others have all the slots that they want.
    fn takes_guesses(&self) -> bool {
        self.whole.is_some_and(|whole| self.slots() >= whole || self.slots() > whole.div_ceil(2))
    }

    fn suits(&self, request: &Request) -> bool {
        self.slots() > 0 && request.labels.iter().all(|label| self.labels.contains(label))
    }
}

#[derive(Default)]
pub struct Workers {
    all: BTreeMap<WorkerId, Worker>,
    slots: usize,
    free: usize,
    /// Those that may have staged jobs, and have changed.
    changed: Vec<WorkerId>,
}

impl Workers {
    pub fn add(&mut self, id: WorkerId, labels: Vec<String>, share: usize) {
        self.all.insert(
            id,
            Worker {
                labels,
                share: 0,
                whole: None,
                taken: 0,
                distance: Distance::Unknown,
                tempo: Tempo::default(),
                slowness: 0.0,
                failed: Vec::new(),
            },
        );
        self.set_share(id, share);
    }

    pub fn remove(&mut self, id: WorkerId) {
        self.set_share(id, 0);
        self.all.remove(&id);
    }

    pub fn set_share(&mut self, id: WorkerId, share: usize) {
        self.change(id, |worker| worker.share = share);
    }

    /// Lets guesses run on it.
    pub fn set_whole(&mut self, id: WorkerId, slots: usize) {
        self.change(id, |worker| worker.whole = Some(slots));
    }

    pub fn set_distance(&mut self, id: WorkerId, distance: Distance) {
        self.change(id, |worker| worker.distance = distance);
    }

    /// `pace` is the job's time over that of like jobs, where there were any.
    pub fn succeeded(&mut self, id: WorkerId, took: Duration, pace: Option<f64>) {
        self.change(id, |worker| {
            worker.failed.clear();
            worker.tempo.note(took);
            if let Some(pace) = pace {
                worker.slowness += SMOOTHING * (pace.clamp(0.01, 100.0).log2() - worker.slowness);
            }
        });
    }

    /// True if this is the fault that sets the worker aside.
    pub fn failed(&mut self, id: WorkerId, job: JobId) -> bool {
        let counted = self.change(id, |worker| {
            let new = !worker.failed.contains(&job);
            if new {
                worker.failed.push(job);
            }
            new && worker.failed.len() == MOST_FAULTS
        });
        counted.unwrap_or(false)
    }

    /// Gives a worker that was set aside one more chance.
    pub fn pardon(&mut self, id: WorkerId) {
        self.change(id, |worker| worker.failed.truncate(MOST_FAULTS - 1));
    }

    pub fn slots(&self) -> usize {
        self.slots
    }

    pub(super) fn any_free(&self) -> bool {
        self.free > 0
    }

    pub(super) fn free_slots(&self) -> usize {
        self.free
    }

    /// Whether a guess that runs there holds a slot which another build wants.
    pub(super) fn is_wanted_back(&self, id: WorkerId) -> bool {
        self.all.get(&id).is_some_and(|it| it.slots() > 0 && (!it.takes_guesses() || it.taken > it.slots()))
    }

    pub(super) fn is_free(&self, id: WorkerId) -> bool {
        self.all.get(&id).is_some_and(|worker| worker.taken < worker.slots())
    }

    pub(super) fn suits(&self, id: WorkerId, request: &Request) -> bool {
        self.all.get(&id).is_some_and(|worker| worker.suits(request))
    }

    /// How many jobs may be staged on the worker. None if those that are should be taken back.
    pub(super) fn room_to_stage(&self, id: WorkerId) -> Option<usize> {
        let worker = self.all.get(&id).filter(|worker| worker.slots() > 0)?;
        Some(if worker.stages() { worker.taken.min(worker.slots()) } else { 0 })
    }

    pub(super) fn take_changed(&mut self) -> Vec<WorkerId> {
        std::mem::take(&mut self.changed)
    }

    pub(super) fn take(&mut self, id: WorkerId) {
        self.change(id, |worker| worker.taken += 1);
    }

    pub(super) fn free(&mut self, id: WorkerId) {
        self.change(id, |worker| worker.taken -= 1);
    }

    fn change<R>(&mut self, id: WorkerId, change: impl FnOnce(&mut Worker) -> R) -> Option<R> {
        let worker = self.all.get_mut(&id)?;
        let counts = |worker: &Worker| (worker.slots(), worker.slots().saturating_sub(worker.taken));
        let before = counts(worker);
        let result = change(worker);
        let after = counts(worker);
        if worker.distance != Distance::Unknown {
            self.changed.push(id);
        }
        self.slots = self.slots - before.0 + after.0;
        self.free = self.free - before.1 + after.1;
        Some(result)
    }

    /// Whether a worker would take the job once it has a slot free. One that has failed it is a last resort.
    pub(super) fn can_serve(&self, request: &Request, last_resort: bool) -> bool {
        self.all
            .iter()
            .any(|(id, worker)| worker.suits(request) && (last_resort || !request.avoid.contains(id)))
    }

    /// Of the workers with a free slot: a clearly faster one, else the one with the inputs, else the idlest.
    pub(super) fn choose(&self, request: &Request) -> Option<WorkerId> {
        self.choose_among(request, |_| true)
    }

    pub(super) fn choose_for_guess(&self, request: &Request) -> Option<WorkerId> {
        self.choose_among(request, Worker::takes_guesses)
    }

    fn choose_among(&self, request: &Request, is_fit: impl Fn(&Worker) -> bool) -> Option<WorkerId> {
        if !self.any_free() {
            return None;
        }
        let untried = !request.avoid.is_empty() && self.can_serve(request, false);
        let free = self.all.iter().filter(|(id, worker)| {
            worker.taken < worker.slots()
                && is_fit(worker)
                && worker.suits(request)
                && !(untried && request.avoid.contains(id))
        });
        let rank = |(id, worker): &(&WorkerId, &Worker)| {
            (worker.slowness.round() as i32, request.near != Some(**id), worker.taken * 1000 / worker.slots())
        };
        free.min_by_key(rank).map(|(id, _)| *id)
    }
}
