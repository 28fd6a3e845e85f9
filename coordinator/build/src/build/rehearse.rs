//! `--repair`. The make itself goes through its targets one at a time, in serial order, and so decides what a
//! serial make does. Ahead of it, a second scheduler guesses which jobs will come, and has the executor
//! rehearse them. A wrong guess costs only time.

use ferry_exec::{self as executor, Access, Ticket};
use ferry_makefile::{Attributes, NodeId};
use ferry_report::seconds_now;
use foldhash::{HashMap, HashSet};

use super::Build;
use super::job::Job;
use crate::out_of_date::Settled;
use crate::schedule::{Edges, Order, Scheduler, State};
use crate::times::Mtime;
use crate::undeclared::Undeclared;

/// How many results may wait for their turn, beyond the jobs that can run. Each may hold a descriptor or two.
const MOST_WAITING: usize = 200;
/// Above the tickets of the jobs that are not rehearsed.
const FIRST_TICKET: u64 = 1 << 40;

pub(super) struct Rehearsals {
    scheduler: Scheduler,
    undeclared: Undeclared,
    jobs: HashMap<NodeId, Rehearsal>,
    nodes: HashMap<Ticket, NodeId>,
    /// The targets that wait for each, because an earlier build has shown that they read its files.
    parked: HashMap<NodeId, Vec<NodeId>>,
    unparked: Vec<NodeId>,
    last_ticket: u64,
}

struct Rehearsal {
    ticket: Ticket,
    job: executor::Job,
    start: Option<f64>,
}

impl Rehearsals {
    /// The target is made, or is as good as made.
    fn release(&mut self, node: NodeId) {
        if self.scheduler.state(node) == State::Taken {
            self.scheduler.succeeded(node);
        }
        self.unparked.extend(self.parked.remove(&node).unwrap_or_default());
    }

    fn take(&mut self, node: NodeId) -> Option<Rehearsal> {
        self.jobs.remove(&node).inspect(|rehearsal| _ = self.nodes.remove(&rehearsal.ticket))
    }
}

impl Build<'_> {
    /// Whether the targets now to be made are taken in serial order, and rehearsed.
    pub(super) fn repairs(&self) -> bool {
        self.options.repair && self.parallel && self.uses_executor() && !self.makefile.switches.not_parallel
    }

    pub(super) fn begin_rehearsals(&mut self, goals: &[NodeId]) {
        if !self.repairs() || self.options.jobs == Some(1) {
            return;
        }
        let mut scheduler = Scheduler::default();
        scheduler.order = Order::Parallel;
        goals.iter().for_each(|&goal| scheduler.request(goal));
        let undeclared =
            self.options.undeclared_file.as_ref().map(|file| Undeclared::load(file, &self.makefile.graph));
        let (jobs, nodes, parked, unparked) = Default::default();
        let (undeclared, last_ticket) =
            (undeclared.unwrap_or_default(), FIRST_TICKET + (self.scripts_started << 20));
        self.rehearsals =
            Some(Box::new(Rehearsals { scheduler, undeclared, jobs, nodes, parked, unparked, last_ticket }));
    }

    pub(super) fn end_rehearsals(&mut self) {
        let (Some(mut rehearsals), Some(executor)) = (self.rehearsals.take(), &mut self.resources.executor)
        else {
            return;
        };
        rehearsals.nodes.keys().for_each(|&ticket| executor.discard(ticket));
        self.options
            .undeclared_file
            .iter()
            .for_each(|file| _ = rehearsals.undeclared.save(file, &self.makefile.graph));
    }

    /// Looks ahead of the job that is running, as far as there is room.
    pub(super) fn rehearse(&mut self) {
        while let Some(ahead) =
            self.rehearsals.as_mut().filter(|_| self.halt.is_none() && !self.jobs.is_empty())
        {
            if ahead.jobs.len() >= self.submitted.capacity.saturating_add(MOST_WAITING) {
                return;
            }
            let Some(node) = ahead.unparked.pop().or_else(|| ahead.scheduler.next_ready(&self.plan)) else {
                return;
            };
            let is_to_come = |&&writer: &&NodeId| {
                self.plan.is_needed(writer)
                    && !self.scheduler.state(writer).is_final()
                    && ahead.scheduler.state(writer) != State::Succeeded
            };
            match (self.scheduler.state(node), ahead.undeclared.writers_of(node).iter().find(is_to_come)) {
                (State::Succeeded, _) => ahead.release(node),
                (State::Taken | State::Failed | State::Abandoned, _) => {}
                (_, Some(&writer)) => ahead.parked.entry(writer).or_default().push(node),
                (_, None) => self.guess(node),
            }
        }
    }

    /// What is noted of a target here is overwritten when the make really comes to it.
    fn guess(&mut self, node: NodeId) {
        let step = self.plan.step(node);
        if step.is_member() || step.attributes.contains(Attributes::MADE) {
            return;
        }
        let file = self.plan.path(node, &self.makefile.graph);
        let time = if step.is_phony() { Mtime::MISSING } else { Mtime::of(file) };
        let remade = self.dates.verdict(node, time, &self.plan).is_some();
        if remade && self.plan.has_script(node) {
            return self.rehearse_job(node, time);
        }
        // A file without a rule may be the by-product of a job that is still to come.
        if time.exists() || step.operator.is_some() || !remade {
            let time = if remade && !time.exists() { Mtime::JUST_MADE } else { time };
            self.dates.settled[node] = Settled { time, remade, changed: false };
            self.rehearsals.iter_mut().for_each(|ahead| ahead.release(node));
        }
    }

    fn rehearse_job(&mut self, node: NodeId, time: Mtime) {
        let (started, deferred) = (self.scripts_started, self.deferred.len());
        let mut job = self.new_job(node, time);
        self.makefile.diagnostics.ban_side_effects();
        let described = self.expand_all(&mut job).and_then(|()| self.describe(&mut job));
        let had_no_effect = self.makefile.diagnostics.allow_side_effects();
        self.scripts_started = started;
        self.deferred.truncate(deferred);
        let described =
            described.ok().filter(|it| had_no_effect && it.stays_home.is_none() && !job.lines.is_empty());
        let upon = self.rehearsed_before(node);
        let (Some(job), Some(ahead), Some(executor)) =
            (described, &mut self.rehearsals, &mut self.resources.executor)
        else {
            return;
        };
        ahead.last_ticket += 1;
        let ticket = Ticket(ahead.last_ticket);
        executor.speculate(ticket, job.clone(), upon);
        ahead.nodes.insert(ticket, node);
        ahead.jobs.insert(node, Rehearsal { ticket, job, start: None });
    }

    /// The rehearsed jobs that a target needs, and that have not had their turns.
    fn rehearsed_before(&self, node: NodeId) -> Vec<Ticket> {
        let Some(ahead) = &self.rehearsals else { return Vec::new() };
        let running = self.jobs.values().map(|job| (job.node, job.ticket)).next();
        let (mut open, mut met, mut tickets) = (vec![node], HashSet::default(), Vec::new());
        while let Some(node) = open.pop() {
            let before =
                [self.plan.sources(node), self.plan.predecessors(node), ahead.undeclared.writers_of(node)];
            let is_open = |&other: &NodeId| other != NodeId::WAIT && !self.scheduler.state(other).is_final();
            open.extend(
                before.into_iter().flatten().copied().filter(is_open).filter(|&other| met.insert(other)),
            );
            let ticket = ahead.jobs.get(&node).map(|rehearsal| rehearsal.ticket);
            tickets.extend(ticket.or(running.filter(|(its, _)| *its == node).map(|(_, ticket)| ticket)));
        }
        tickets.sort_unstable();
        tickets
    }

    /// The make has come to a job. True if its rehearsal is to count, and the job has taken that one's ticket.
    pub(super) fn cue(&mut self, job: &mut Job, described: &executor::Job) -> bool {
        let (Some(ahead), Some(executor)) = (&mut self.rehearsals, &mut self.resources.executor) else {
            return false;
        };
        match ahead.take(job.node) {
            Some(rehearsal) if rehearsal.job == *described => {
                (job.ticket, job.start) = (rehearsal.ticket, rehearsal.start);
                executor.confirm(job.ticket);
                return true;
            }
            Some(rehearsal) => executor.discard(rehearsal.ticket),
            None => {}
        }
        false
    }

    /// The make has finished with a target, with or without a job.
    pub(super) fn pass_rehearsal(&mut self, node: NodeId) {
        let (Some(ahead), Some(executor)) = (&mut self.rehearsals, &mut self.resources.executor) else {
            return;
        };
        ahead.take(node).iter().for_each(|rehearsal| executor.discard(rehearsal.ticket));
        ahead.release(node);
    }

    pub(super) fn rehearsal_started(&mut self, ticket: Ticket) -> Option<()> {
        let ahead = self.rehearsals.as_mut()?;
        ahead.jobs.get_mut(ahead.nodes.get(&ticket)?)?.start = Some(seconds_now());
        Some(())
    }

    /// The jobs that need this one's files can now be rehearsed upon them.
    pub(super) fn rehearsal_succeeded(&mut self, ticket: Ticket) -> Option<()> {
        let ahead = self.rehearsals.as_mut()?;
        let node = *ahead.nodes.get(&ticket)?;
        self.dates.settled[node] = Settled { time: Mtime::JUST_MADE, remade: true, changed: true };
        ahead.release(node);
        Some(())
    }

    pub(super) fn note_unseen_job(&mut self, node: NodeId) {
        self.rehearsals.iter_mut().for_each(|ahead| ahead.undeclared.unseen_job(node));
    }

    pub(super) fn learn_dependencies(&mut self, ticket: Ticket, accesses: &[Access]) {
        if let (Some(ahead), Some(job)) = (&mut self.rehearsals, self.jobs.get(&ticket)) {
            ahead.undeclared.learn(job.node, accesses, self.plan.sources(job.node));
        }
    }
}
