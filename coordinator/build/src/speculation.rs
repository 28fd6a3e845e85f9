//! `--repair`. The make itself goes through its targets one at a time, in serial order, and so decides what a
//! serial make does. Ahead of it, a second scheduler guesses which jobs will come, and has the executor
//! run them speculatively. A wrong guess costs only time.

use ferry_exec::{Executor, Job, Ticket};
use ferry_makefile::{Attributes, NodeId};
use ferry_report::seconds_now;
use foldhash::HashMap;

use crate::plan::{Context, Dates, Plan, Settled};
use crate::schedule::{Edges, Order, Scheduler, State, post_order};
use crate::times::Mtime;
use crate::undeclared::Undeclared;

/// How many results may wait for their turn, beyond the jobs that can run. Each may hold a descriptor or two.
const MOST_WAITING: usize = 200;
/// Above the tickets of the make's own jobs.
const FIRST_TICKET: u64 = 1 << 40;

/// A speculative run that has not had its turn.
pub(crate) struct Run {
    pub ticket: Ticket,
    pub start: Option<f64>,
    job: Job,
}

#[derive(Default)]
pub(crate) struct Speculation {
    scheduler: Scheduler,
    pub undeclared: Undeclared,
    runs: HashMap<NodeId, Run>,
    nodes: HashMap<Ticket, NodeId>,
    /// The targets that wait for each, because an earlier build has shown that they read its files.
    parked: HashMap<NodeId, Vec<NodeId>>,
    unparked: Vec<NodeId>,
    last_ticket: u64,
}

impl Speculation {
    /// `earlier_jobs` keeps its tickets apart from those for earlier goals.
    pub fn new(goals: &[NodeId], undeclared: Undeclared, earlier_jobs: u64) -> Speculation {
        let mut scheduler = Scheduler::default();
        scheduler.order = Order::Parallel;
        for &goal in goals {
            scheduler.request(goal);
        }
        let last_ticket = FIRST_TICKET + (earlier_jobs << 20);
        Speculation { scheduler, undeclared, last_ticket, ..Speculation::default() }
    }

    pub fn discard_all(&self, executor: &mut dyn Executor) {
        for &ticket in self.nodes.keys() {
            executor.discard(ticket);
        }
    }

    /// The next target whose script is likely to run, with the time of its file, while there is room. `real` is the
    /// make's own scheduler. What is noted in `dates` is overwritten when the make really comes to that target.
    pub fn next_guess(
        &mut self,
        capacity: usize,
        real: &Scheduler,
        context: &mut Context,
    ) -> Option<(NodeId, Mtime)> {
        let plan = &context.plan;
        while self.runs.len() < capacity.saturating_add(MOST_WAITING) {
            let node = self.unparked.pop().or_else(|| self.scheduler.next_ready(plan))?;
            let step = plan.step(node);
            let is_to_come = |&&writer: &&NodeId| {
                plan.is_needed(writer)
                    && !real.is_finished(writer)
                    && self.scheduler.state(writer) != State::Succeeded
            };
            match (real.state(node), self.undeclared.writers_of(node).iter().find(is_to_come)) {
                (State::Succeeded, _) => self.release(node),
                (State::Taken | State::Failed | State::Abandoned, _) => {}
                (_, Some(&writer)) => self.parked.entry(writer).or_default().push(node),
                _ if step.is_member() || step.has(Attributes::MADE) => {}
                _ => {
                    let time = if step.is_phony() { Mtime::MISSING } else { Mtime::of(context.file(node)) };
                    let remade = context.dates.verdict(node, time, plan).is_some();
                    if remade && plan.has_script(node) {
                        return Some((node, time));
                    }
                    // A file without a rule may be the by-product of a job that is still to come.
                    if time.exists() || step.operator.is_some() || !remade {
                        let time = if remade && !time.exists() { Mtime::JUST_MADE } else { time };
                        context.dates.settled[node] = Settled { time, remade, changed: false };
                        self.release(node);
                    }
                }
            }
        }
        None
    }

    /// The jobs whose results a target needs, and that are not in the tree yet. The make itself is at `running`.
    pub fn needed_first(
        &self,
        node: NodeId,
        running: (NodeId, Ticket),
        real: &Scheduler,
        plan: &Plan,
    ) -> Vec<Ticket> {
        let before = post_order(&[node], |node| {
            let lists = [plan.sources(node), plan.predecessors(node), self.undeclared.writers_of(node)];
            lists.into_iter().flatten().copied().filter(|&other| !real.is_finished(other))
        });
        let ticket_of =
            |node| self.runs.get(&node).map(|run| run.ticket).or((node == running.0).then_some(running.1));
        let mut tickets = Vec::from_iter(before.into_iter().filter_map(ticket_of));
        tickets.sort_unstable();
        tickets
    }

    pub fn start(&mut self, node: NodeId, job: Job, upon: Vec<Ticket>, executor: &mut dyn Executor) {
        self.last_ticket += 1;
        let ticket = Ticket(self.last_ticket);
        executor.speculate(ticket, job.clone(), upon);
        self.nodes.insert(ticket, node);
        self.runs.insert(node, Run { ticket, job, start: None });
    }

    pub fn started(&mut self, ticket: Ticket) {
        if let Some(run) = self.nodes.get(&ticket).and_then(|node| self.runs.get_mut(node)) {
            run.start = Some(seconds_now());
        }
    }

    /// The jobs that need this one's files can now run upon them.
    pub fn succeeded(&mut self, ticket: Ticket, dates: &mut Dates) {
        if let Some(&node) = self.nodes.get(&ticket) {
            dates.settled[node] = Settled::JUST_MADE;
            self.release(node);
        }
    }

    /// The make has come to a target, and has this job for it, or none. A run of the same job is returned, to be
    /// confirmed; any other is discarded.
    pub fn claim(&mut self, node: NodeId, job: Option<&Job>, executor: &mut dyn Executor) -> Option<Run> {
        let run = self.runs.remove(&node)?;
        self.nodes.remove(&run.ticket);
        if Some(&run.job) == job {
            return Some(run);
        }
        executor.discard(run.ticket);
        None
    }

    /// The target is made, or is as good as made.
    pub fn release(&mut self, node: NodeId) {
        if self.scheduler.state(node) == State::Taken {
            self.scheduler.succeeded(node);
        }
        self.unparked.extend(self.parked.remove(&node).unwrap_or_default());
    }
}
