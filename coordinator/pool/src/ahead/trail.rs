//! The makes of the real build and of its scout: which is which, and what the guesses of each must wait for.
//!
//! A scout runs one job at a time, so all the guesses below one recursive job have numbers in one span.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use ferry_exec::Ticket;
use foldhash::HashMap;

use crate::event::Guessed;
use crate::ids::{JobId, MakeId};

pub type Span = RangeInclusive<JobId>;

/// The same for a real make and for the scout's make that stands for it: a call, and how often it has come before.
pub type Name = (u64, u32);

#[derive(Default)]
struct Calls {
    real: u32,
    real_open: u32,
    scouted: u32,
}

struct ScoutMake {
    name: Name,
    /// What the job that started it waits for.
    inherited: Vec<Span>,
    /// Each job's span, and whether it runs a make.
    jobs: BTreeMap<Ticket, (Span, bool)>,
}

#[derive(Default)]
pub struct Trail {
    calls: HashMap<u64, Calls>,
    real: HashMap<MakeId, Name>,
    scouts: HashMap<MakeId, ScoutMake>,
    /// The recursive jobs that the scout is running, with what their makes' guesses wait for.
    descents: BTreeMap<JobId, (MakeId, Ticket, Vec<Span>)>,
    last: u64,
}

impl Trail {
    pub fn real_joined(&mut self, make: MakeId, call: u64) {
        let calls = self.calls.entry(call).or_default();
        self.real.insert(make, (call, calls.real));
        calls.real += 1;
        calls.real_open += 1;
    }

    pub fn real_closed(&mut self, make: MakeId) -> Option<Name> {
        let name = self.real.remove(&make)?;
        self.calls.get_mut(&name.0)?.real_open -= 1;
        Some(name)
    }

    /// Gives the recursive jobs that the last scout has left.
    pub fn start_afresh(&mut self) -> Vec<JobId> {
        self.scouts.clear();
        for calls in self.calls.values_mut() {
            calls.scouted = 0;
        }
        std::mem::take(&mut self.descents).into_keys().collect()
    }

    /// False if the real build has been through that make.
    pub fn scout_joined(&mut self, make: MakeId, parent: Option<JobId>, call: u64) -> bool {
        let calls = self.calls.entry(call).or_default();
        let name = (call, calls.scouted);
        calls.scouted += 1;
        let descent = parent.and_then(|parent| self.descents.get(&parent));
        let inherited = descent.map(|(.., spans)| spans.clone()).unwrap_or_default();
        self.scouts.insert(make, ScoutMake { name, inherited, jobs: BTreeMap::new() });
        !self.is_passed(name)
    }

    pub fn is_passed(&self, (call, earlier): Name) -> bool {
        self.calls.get(&call).is_some_and(|calls| earlier < calls.real && calls.real_open == 0)
    }

    pub fn scout_closed(&mut self, make: MakeId) {
        self.scouts.remove(&make);
    }

    /// Gives its make, and the guesses that it must wait for. None if that make is of no present scout.
    ///
    /// `b: a` between two directories is there for the sake of a few files, and a guess that needs one of those is
    /// stopped when it comes to it. So only a barrier keeps the guesses of one sub-make from those of another.
    pub fn add(&mut self, id: JobId, guessed: &Guessed) -> Option<(Name, Vec<Span>)> {
        self.last = id.0;
        let Guessed { job, runs_make, .. } = guessed;
        let make = self.scouts.get_mut(&job.make)?;
        let sources = guessed.after.iter().filter_map(|ticket| make.jobs.get(ticket));
        let binding = sources.filter(|(_, is_recursive)| !(*runs_make && *is_recursive));
        let mut spans = Vec::from_iter(make.inherited.iter().chain(binding.map(|(span, _)| span)).cloned());
        let last = guessed.barrier.and_then(|barrier| make.jobs.range(..=barrier).next_back());
        spans.extend(
            make.jobs.values().next().zip(last).map(|(first, (_, last))| *first.0.start()..=*last.0.end()),
        );
        spans.extend(guessed.makers.iter().map(|&maker| maker..=maker));
        make.jobs.insert(job.ticket, (id..=id, *runs_make));
        if *runs_make {
            self.descents.insert(id, (job.make, job.ticket, spans.clone()));
        }
        Some((make.name, spans))
    }

    /// The scout is done with a recursive job. False if it had none of this number.
    pub fn ascend(&mut self, id: JobId) -> bool {
        let Some((make, ticket, _)) = self.descents.remove(&id) else { return false };
        if let Some((span, _)) = self.scouts.get_mut(&make).and_then(|make| make.jobs.get_mut(&ticket)) {
            *span = id..=JobId(self.last);
        }
        true
    }
}
