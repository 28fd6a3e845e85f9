//! The jobs that a job waited for, seen through the targets that ran none.

use std::rc::Rc;

use ferry_exec::Ticket;
use ferry_makefile::{Graph, NodeId};
use foldhash::HashMap;

use crate::plan::Plan;
use crate::schedule::{Edges, Scheduler, post_order};
use crate::table::Table;

#[derive(Default)]
pub(crate) struct Waits {
    /// A finished target's own job, or else the nearest jobs among its sources.
    behind: Table<Option<Rc<[Ticket]>>>,
    /// For a source that follows a `.WAIT`, the sources between that and the one before.
    gates: HashMap<NodeId, Rc<[NodeId]>>,
}

impl Waits {
    pub fn find_gates(&mut self, graph: &Graph, plan: &Plan) {
        for node in graph.ids().filter(|&node| plan.is_needed(node)) {
            self.add_gates(node, plan);
        }
    }

    pub fn add_gates(&mut self, node: NodeId, plan: &Plan) {
        let groups = plan.sources(node).split(|&source| source == NodeId::WAIT);
        let groups = groups.filter(|group| !group.is_empty());
        for (before, after) in groups.clone().zip(groups.skip(1)) {
            let gate = Rc::<[NodeId]>::from(before);
            self.gates.extend(after.iter().map(|&source| (source, gate.clone())));
        }
    }

    /// Notes that a target's job has ended, and gives the jobs that came before it.
    pub fn finished(
        &mut self,
        node: NodeId,
        ticket: Ticket,
        plan: &Plan,
        scheduler: &Scheduler,
    ) -> Vec<Ticket> {
        let mut before: Vec<NodeId> = plan.awaited_sources(node).collect();
        // What holds a target back holds its sources back too.
        for held in std::iter::successors(Some(node), |&held| plan.needed_by(held)) {
            before.extend(plan.predecessors(held));
            before.extend(self.gates.get(&held).iter().flat_map(|gate| gate.iter()));
        }
        before.retain(|&other| scheduler.is_finished(other));
        let is_new = |node: &NodeId| self.behind[*node].is_none();
        let new = Vec::from_iter(before.iter().copied().filter(is_new));
        for other in post_order(&new, |node| plan.awaited_sources(node).filter(is_new)) {
            self.behind[other] = Some(self.gather(plan.awaited_sources(other)).into());
        }
        let tickets = self.gather(before.into_iter());
        self.behind[node] = Some(Rc::new([ticket]));
        tickets
    }

    fn gather(&self, nodes: impl Iterator<Item = NodeId>) -> Vec<Ticket> {
        let mut tickets: Vec<_> =
            nodes.filter_map(|node| self.behind[node].as_deref()).flatten().copied().collect();
        tickets.sort_unstable();
        tickets.dedup();
        tickets
    }
}
