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

    /// What `.WAIT` and `.ORDER` put before a target. What holds one back holds its sources back too.
    pub fn gates_of<'a>(&'a self, node: NodeId, plan: &'a Plan) -> impl Iterator<Item = NodeId> + 'a {
        std::iter::successors(Some(node), |&held| plan.needed_by(held)).flat_map(|held| {
            let gates = self.gates.get(&held).into_iter().flat_map(|gate| gate.iter());
            plan.predecessors(held).iter().chain(gates).copied()
        })
    }

    /// Notes that a target's job has ended, and gives the jobs that came before it.
    pub fn finished(
        &mut self,
        node: NodeId,
        ticket: Ticket,
        plan: &Plan,
        scheduler: &Scheduler,
    ) -> Vec<Ticket> {
        let before = plan.awaited_sources(node).chain(self.gates_of(node, plan)).collect();
        self.finished_after(node, ticket, before, plan, scheduler)
    }

    /// The same, where only the targets `before` count.
    pub fn finished_after(
        &mut self,
        node: NodeId,
        ticket: Ticket,
        mut before: Vec<NodeId>,
        plan: &Plan,
        scheduler: &Scheduler,
    ) -> Vec<Ticket> {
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
