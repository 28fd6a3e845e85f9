//! The makes of a build, as a tree: each runs in phases, and a sub-make is part of a job of its parent.

use std::collections::HashMap;

use ferry_exec::{Outline, Step, Ticket};

use super::order::Order;
use crate::place::JobId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct MakeId(usize);

/// One target of one phase.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Target {
    pub phase: usize,
    pub step: usize,
}

/// Two targets that may be made at the same time.
#[derive(Clone, Copy)]
pub enum Race {
    /// These are the targets, of the deepest make that leads to both, that lack an order.
    Between(Target, Target),
    /// The script of this target runs two makes at once.
    Within(Target),
}

struct Make {
    parent: Option<JobId>,
    /// By a clock that ticks when a make comes or goes.
    came: u64,
    went: u64,
    /// The jobs of the phase that is under way.
    jobs: HashMap<Ticket, JobId>,
}

pub struct Phase {
    make: MakeId,
    pub outline: Outline,
    order: Order,
}

#[derive(Default)]
pub struct Makes {
    makes: Vec<Make>,
    pub phases: Vec<Phase>,
    pub spots: HashMap<JobId, Target>,
    clock: u64,
}

impl Makes {
    pub fn came(&mut self, parent: Option<JobId>) -> MakeId {
        self.clock += 1;
        self.makes.push(Make { parent, came: self.clock, went: u64::MAX, jobs: HashMap::new() });
        MakeId(self.makes.len() - 1)
    }

    pub fn went(&mut self, make: MakeId) {
        self.clock += 1;
        self.makes[make.0].went = self.clock;
    }

    pub fn submitted(&mut self, make: MakeId, ticket: Ticket, job: JobId) {
        self.makes[make.0].jobs.insert(ticket, job);
    }

    pub fn end_phase(&mut self, make: MakeId, outline: Outline) {
        let (jobs, phase) = (std::mem::take(&mut self.makes[make.0].jobs), self.phases.len());
        let steps = outline.steps.iter().enumerate();
        self.spots
            .extend(steps.filter_map(|(step, it)| Some((*jobs.get(&it.job?)?, Target { phase, step }))));
        self.phases.push(Phase { make, order: Order::of(&outline), outline });
    }

    pub fn step(&self, spot: Target) -> &Step {
        &self.phases[spot.phase].outline.steps[spot.step]
    }

    fn make_of(&self, spot: Target) -> &Make {
        &self.makes[self.phases[spot.phase].make.0]
    }

    /// From the top make's target down to this one.
    fn lineage(&self, spot: Target) -> Vec<Target> {
        let parent = |spot: &Target| self.spots.get(&self.make_of(*spot).parent?).copied();
        let mut lineage: Vec<Target> = std::iter::successors(Some(spot), parent).collect();
        lineage.reverse();
        lineage
    }

    /// None if one of the two always ends before the other starts, or is part of it.
    pub fn race(&mut self, one: Target, other: Target) -> Option<Race> {
        let (ones, others) = (self.lineage(one), self.lineage(other));
        let depth = ones.iter().zip(&others).position(|(one, other)| one != other)?;
        let (one, other) = (ones[depth], others[depth]);
        if one.phase != other.phase {
            let (first, second) = (self.make_of(one), self.make_of(other));
            let overlap = first.came != second.came && first.came < second.went && second.came < first.went;
            return overlap.then_some(Race::Within(*ones[..depth].last()?));
        }
        let Phase { outline, order, .. } = &mut self.phases[one.phase];
        let is_ordered = outline.is_serial
            || order.precedes(outline, other.step, one.step)
            || order.precedes(outline, one.step, other.step);
        (!is_ordered).then_some(Race::Between(one, other))
    }
}
