//! What all parts of one simulated build share: the dice, the disk, and the agenda of what is to happen when.
//!
//! Nothing happens but by the agenda, and nothing is chosen but by the dice, so a seed always gives the same run.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::{self, Write};
use std::time::Duration;

use fastrand::Rng;
use ferry_exec::Ticket;
use ferry_pool::{AttemptId, Ending, JobId, Order, WorkerId};

use crate::disk::{Bytes, Disk};
use crate::faults::{FAULTS, Fault, Tally};
use crate::project::{File, Project, TOOL};

pub const MILLISECOND: Duration = Duration::from_millis(1);
pub const SECOND: Duration = Duration::from_secs(1);

pub type AttemptKey = (JobId, AttemptId);

/// The user's options.
#[derive(Debug)]
pub struct Options {
    pub jobs: Option<usize>,
    pub local_jobs: usize,
    pub workers: usize,
    pub requires_remote: bool,
    pub keeps_going: bool,
    pub has_cache: bool,
    pub verifies: bool,
    pub repairs: bool,
    pub runs_ahead: bool,
    /// Whether earlier builds have shown how long jobs take.
    pub has_history: bool,
}

/// A make is known by the number of its makefile, and a local script by that of its target.
#[derive(Debug)]
pub enum Happening {
    Tick,
    ToPool(usize, ToPool),
    Pool(ferry_pool::Event),
    /// A task gets round to this order.
    Work(JobId, Order),
    Fleet(FleetEvent),
    MakeStarts(usize),
    MakeWakes(usize),
    MakeExits {
        make: usize,
        succeeded: bool,
    },
    Interrupt(usize),
    ScriptGoesOn(usize),
    /// With its number.
    ScoutGoesOn(u64),
}

#[derive(Debug)]
pub enum FleetEvent {
    Connects(usize),
    Strikes(WorkerId, Fault),
    Leaves {
        worker: WorkerId,
        is_lost: bool,
    },
    Sent(AttemptKey),
    GoesOn(AttemptKey),
    Arrives(AttemptKey, Ending),
    /// The user changes a file that this attempt has read.
    Edit(AttemptKey, File),
}

#[derive(Debug)]
pub enum ToPool {
    Join,
    Submit {
        ticket: Ticket,
        target: usize,
    },
    Echo(Ticket),
    FinishedHere(Ticket),
    Withdraw,
    Close,
    /// Only for the referee: all that the make does about this job's end has come before this message.
    ActedOn(Ticket),
}

#[derive(Debug)]
pub enum ToMake {
    Event(ferry_exec::Event),
    Echo(Ticket),
    Released,
    ChildEnded { target: usize, succeeded: bool },
}

pub struct World<'a> {
    pub dice: &'a mut Rng,
    pub tally: &'a mut Tally,
    pub log: &'a mut Option<String>,
    pub disk: &'a Disk,
    pub project: &'a Project,
    pub options: &'a Options,
    /// The faults that this build may have.
    pub faults: [bool; FAULTS.len()],
    /// Whether something has happened that a serial build would not have met, and that may rightly change the outcome.
    pub is_disturbed: bool,
    pub edited: Vec<File>,
    /// The compilers that have been replaced, each with when.
    pub old_tools: Vec<(Duration, Bytes)>,
    pub attempts: usize,
    pub inboxes: Vec<VecDeque<ToMake>>,
    /// For each target whose script has ended or whose result is in the tree: whether it succeeded. One that is up to
    /// date has.
    pub outcomes: Vec<Option<bool>>,
    agenda: BTreeMap<(Duration, u64), Happening>,
    planned: u64,
}

impl<'a> World<'a> {
    pub fn new(
        dice: &'a mut Rng,
        tally: &'a mut Tally,
        log: &'a mut Option<String>,
        disk: &'a Disk,
        project: &'a Project,
        options: &'a Options,
    ) -> Self {
        Self {
            dice,
            tally,
            log,
            disk,
            project,
            options,
            faults: [false; FAULTS.len()],
            is_disturbed: false,
            edited: Vec::new(),
            old_tools: Vec::new(),
            attempts: 0,
            inboxes: project.makefiles.iter().map(|_| VecDeque::new()).collect(),
            outcomes: vec![None; project.targets.len()],
            agenda: BTreeMap::new(),
            planned: 0,
        }
    }

    pub fn note(&mut self, line: fmt::Arguments<'_>) {
        if let Some(log) = self.log {
            writeln!(log, "{:11.6} {line}", self.disk.elapsed().as_secs_f64())
                .expect("a string takes any text");
        }
    }

    /// Things that are set for one time happen in the order in which they were set.
    pub fn at(&mut self, time: Duration, happening: Happening) {
        self.planned += 1;
        self.agenda.insert((time, self.planned), happening);
    }

    pub fn after(&mut self, delay: Duration, happening: Happening) {
        self.at(self.disk.elapsed() + delay, happening);
    }

    pub fn after_about(&mut self, usual: Duration, happening: Happening) {
        let delay = self.about(usual);
        self.after(delay, happening);
    }

    /// Now and then a thread is held up for far longer than is usual.
    pub fn about(&mut self, usual: Duration) -> Duration {
        let factor = if self.one_in(16) { 30 } else { 1 };
        usual * self.dice.u32(16..48) * factor / 32
    }

    pub fn one_in(&mut self, odds: u32) -> bool {
        self.dice.u32(..odds) == 0
    }

    pub fn advance(&mut self) -> Option<Happening> {
        let ((time, _), happening) = self.agenda.pop_first()?;
        self.disk.advance_to(time);
        Some(happening)
    }

    pub fn tell_make(&mut self, make: usize, message: ToMake) {
        if self.inboxes[make].is_empty() {
            self.after_about(MILLISECOND, Happening::MakeWakes(make));
        }
        self.inboxes[make].push_back(message);
    }

    /// Call it at each chance for the fault.
    pub fn injects(&mut self, fault: Fault) -> bool {
        let is_injected = self.faults[fault as usize] && self.one_in(FAULTS[fault as usize].1);
        self.tally.injected[fault as usize] += u64::from(is_injected);
        is_injected
    }

    pub fn struck(&mut self, fault: Fault) {
        self.note(format_args!("FAULT {fault:?}"));
        self.tally.struck[fault as usize] += 1;
    }

    /// For a fault that cannot miss.
    pub fn strikes(&mut self, fault: Fault) -> bool {
        let is_injected = self.injects(fault);
        if is_injected {
            self.struck(fault);
        }
        is_injected
    }

    /// Gives a source other bytes of the same size. There are few versions, so that the cache meets old ones again. The
    /// compiler never goes back to one within a build.
    pub fn edit(&mut self, file: File) {
        let path = &self.project.paths[file];
        let old = self.disk.peek(path).map(|(_, bytes)| bytes).unwrap_or_default();
        let mut version = self.dice.usize(..2);
        let text = |version: usize| format!("version {version:8}").into_bytes();
        if file == TOOL {
            self.old_tools.push((self.disk.elapsed(), old.clone()));
        }
        while text(version) == *old
            || (file == TOOL && self.old_tools.iter().any(|(_, old)| text(version) == **old))
        {
            version += 1;
        }
        self.disk
            .redirect(path, 0o644, false)
            .append(&text(version))
            .expect("only commits meet a failing disk");
        self.edited.push(file);
    }

    /// A target's script is about to change the tree: by running in place, or by a commit.
    pub fn check_turn(&self, number: usize) {
        let target = &self.project.targets[number];
        assert!(self.outcomes[number].is_none(), "target {number} is made twice");
        for &earlier in &target.follows {
            assert!(self.outcomes[earlier] == Some(true), "target {number} is made before target {earlier}");
        }
        let makefile = &self.project.makefiles[target.makefile];
        if makefile.is_not_parallel || self.options.repairs {
            for &later in makefile.targets.iter().filter(|&&later| later > number) {
                assert!(
                    self.outcomes[later].is_none(),
                    "a serial make has made target {later} before target {number}"
                );
            }
        }
    }
}
