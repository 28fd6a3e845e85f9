//! Which targets a make has yet to run scripts for, if every script changes its file.
//!
//! The build itself judges a target only when its turn comes. This walk is made only for the live line.

use ferry_makefile::{Graph, NodeId};

use crate::out_of_date::{Dates, Settled};
use crate::plan::Plan;
use crate::schedule::Scheduler;
use crate::table::Table;
use crate::times::Mtime;

/// `dates` is of the targets that the scheduler has finished with.
pub(crate) fn jobs_to_come(graph: &Graph, plan: &Plan, scheduler: &Scheduler, dates: &Dates) -> Vec<NodeId> {
    let (mut foreseen, mut met, mut jobs) = (Dates::default(), Table::<bool>::default(), Vec::new());
    // Each node is taken twice: to put its sources on the stack, and to be judged after them.
    let mut stack: Vec<_> =
        graph.ids().filter(|&node| plan.is_needed(node)).map(|node| (node, false)).collect();
    while let Some((node, after_sources)) = stack.pop() {
        if after_sources {
            let time = Mtime::of(plan.path(node, graph));
            let remade = foreseen.verdict(node, time, plan).is_some();
            let runs = remade && plan.has_script(node);
            let time = if runs || (remade && !time.exists()) { Mtime::JUST_MADE } else { time };
            foreseen.settled[node] = Settled { time, remade, changed: runs };
            jobs.extend(runs.then_some(node));
        } else if scheduler.state(node).is_final() {
            foreseen.settled[node] = dates.settled[node];
        } else if !std::mem::replace(&mut met[node], true) {
            stack.push((node, true));
            stack.extend(plan.written_sources(node).map(|source| (source, false)));
        }
    }
    jobs
}
