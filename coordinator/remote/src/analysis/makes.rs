//! The makes of a build, as a tree: each runs in phases, and a sub-make is part of a job of its parent.

use std::collections::HashMap;

use ferry_exec::{Outline, Step, Ticket};
use ferry_pool::{JobId, MakeId};

use super::order::Order;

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

#[derive(Default)]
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
    makes: HashMap<MakeId, Make>,
    pub phases: Vec<Phase>,
    pub spots: HashMap<JobId, Target>,
    clock: u64,
}

impl Makes {
    pub fn came(&mut self, make: MakeId, parent: Option<JobId>) {
        self.clock += 1;
        self.makes.insert(make, Make { parent, came: self.clock, went: u64::MAX, jobs: HashMap::new() });
    }

    pub fn went(&mut self, make: MakeId) {
        self.clock += 1;
        self.makes.entry(make).or_default().went = self.clock;
    }

    pub fn submitted(&mut self, make: MakeId, ticket: Ticket, job: JobId) {
        self.makes.entry(make).or_default().jobs.insert(ticket, job);
    }

    pub fn end_phase(&mut self, make: MakeId, outline: Outline) {
        let jobs = std::mem::take(&mut self.makes.entry(make).or_default().jobs);
        let phase = self.phases.len();
        let steps = outline.steps.iter().enumerate();
        self.spots
            .extend(steps.filter_map(|(step, it)| Some((*jobs.get(&it.job?)?, Target { phase, step }))));
        self.phases.push(Phase { make, order: Order::of(&outline), outline });
    }

    pub fn step(&self, spot: Target) -> &Step {
        &self.phases[spot.phase].outline.steps[spot.step]
    }

    fn make_of(&self, spot: Target) -> &Make {
        &self.makes[&self.phases[spot.phase].make]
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
        let ones = self.lineage(one);
        let others = self.lineage(other);
        let depth = ones.iter().zip(&others).position(|(one, other)| one != other)?;
        let one = ones[depth];
        let other = others[depth];
        if one.phase != other.phase {
            let first = self.make_of(one);
            let second = self.make_of(other);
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
