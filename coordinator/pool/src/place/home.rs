//! The jobs that run on this machine.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::request::Request;
use super::staging::Tempo;
use crate::ids::{JobId, MakeId};

/// A job may be waiting for another's file, so nobody waits for solitude, or is kept out by it, for ever.
/// Jobs that clashed with each other give one another longer than they give bystanders.
const BYSTANDERS_WAIT: Duration = Duration::from_secs(5);
const RIVALS_WAIT: Duration = Duration::from_secs(60);

struct Local {
    make: MakeId,
    alone: bool,
    /// It is in the local sandbox, where it touches the tree only by a commit.
    traced: bool,
    since: Instant,
    /// How many of its sub-makes are connected. While any is, it is taken to be waiting for them. That is
    /// only a guess, so a commit that needs it to be true has its processes looked at.
    sub_makes: u32,
}

pub struct Home {
    limit: usize,
    most_children: usize,
    jobs: HashMap<JobId, Local>,
    parents: usize,
    traced: usize,
    /// No job starts here while a commit needs this machine to be quiet.
    pub is_hushed: bool,
    /// That of the local sandbox.
    pub(super) tempo: Tempo,
    /// Rises whenever a job here may have begun to do something.
    generation: u64,
}

impl Home {
    pub(super) fn new(limit: usize, most_children: usize) -> Self {
        Self {
            limit,
            most_children,
            jobs: HashMap::new(),
            parents: 0,
            traced: 0,
            is_hushed: false,
            tempo: Tempo::default(),
            generation: 0,
        }
    }

    pub fn running(&self) -> usize {
        self.jobs.len() - self.parents
    }

    /// The jobs that may be changing the tree unseen.
    pub fn untraced(&self) -> usize {
        self.running() - self.traced
    }

    /// Equal at two moments only if no untraced job ran between them.
    pub fn generation(&self) -> Option<u64> {
        (self.untraced() == 0).then_some(self.generation)
    }

    pub fn sub_make_joined(&mut self, parent: JobId) {
        if let Some(local) = self.jobs.get_mut(&parent).filter(|local| !local.traced) {
            self.parents += usize::from(local.sub_makes == 0);
            local.sub_makes += 1;
        }
    }

    pub fn sub_make_left(&mut self, parent: JobId) {
        if let Some(local) = self.jobs.get_mut(&parent).filter(|local| local.sub_makes > 0) {
            local.sub_makes -= 1;
            self.parents -= usize::from(local.sub_makes == 0);
            self.generation += 1;
        }
    }

    pub(super) fn parents(&self) -> usize {
        self.parents
    }

    /// How many jobs may be staged in the local sandbox.
    pub(super) fn room_to_stage(&self) -> usize {
        if self.tempo.is_brisk() && !self.is_reserved() { self.traced } else { 0 }
    }

    pub(super) fn has_room(&self) -> bool {
        self.running() < self.limit && !self.is_hushed
    }

    /// Whether the job's make could start one more child. Those that wait for sub-makes hold their pipes too.
    pub(super) fn has_descriptors_for(&self, request: &Request) -> bool {
        let children = self.jobs.values().filter(|local| local.make == request.make && !local.traced);
        request.traced || self.jobs.len() < self.most_children || children.count() < self.most_children
    }

    /// Whether a job has this machine to itself.
    pub(super) fn is_reserved(&self) -> bool {
        self.jobs.values().any(|local| local.alone && local.sub_makes == 0)
    }

    pub(super) fn admits(&self, alone: bool, waiting_since: Instant, now: Instant) -> bool {
        let tolerates = |local: &Local| match (local.alone, alone) {
            (false, false) => true,
            (false, true) => now >= waiting_since + BYSTANDERS_WAIT,
            (true, false) => now >= local.since + BYSTANDERS_WAIT,
            (true, true) => now >= local.since + RIVALS_WAIT,
        };
        self.has_room() && self.jobs.values().filter(|local| local.sub_makes == 0).all(tolerates)
    }

    pub(super) fn start(&mut self, job: JobId, &Request { make, alone, traced, .. }: &Request, now: Instant) {
        self.jobs.insert(job, Local { make, alone, traced, since: now, sub_makes: 0 });
        self.traced += usize::from(traced);
        self.generation += u64::from(!traced);
    }

    /// Frees the job's slot here, if it has one. True if it was in the local sandbox.
    pub(super) fn finish(&mut self, job: JobId) -> bool {
        let Some(local) = self.jobs.remove(&job) else { return false };
        self.parents -= usize::from(local.sub_makes > 0);
        self.traced -= usize::from(local.traced);
        local.traced
    }
}
