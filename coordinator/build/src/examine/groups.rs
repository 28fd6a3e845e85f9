//! Targets that all come from one run of a script, as those of a `%` rule do. The first that is out of date runs it.

use ferry_makefile::NodeId;
use foldhash::HashMap;

use crate::plan::Plan;
use crate::schedule::{Scheduler, State};

/// For each group whose script had to run: the target that ran it, and those that wait for it.
#[derive(Default)]
pub(crate) struct Groups(HashMap<usize, (NodeId, Vec<NodeId>)>);

impl Groups {
    fn run_for(&mut self, node: NodeId, plan: &Plan) -> Option<&mut (NodeId, Vec<NodeId>)> {
        self.0.get_mut(&plan.instances.get(&node)?.group)
    }

    pub fn lead(&mut self, node: NodeId, plan: &Plan) {
        if let Some(instance) = plan.instances.get(&node) {
            self.0.insert(instance.group, (node, Vec::new()));
        }
    }

    /// The state of the target that runs the script for this one, if any does. Until that ends, this one waits.
    pub fn follow(&mut self, node: NodeId, plan: &Plan, scheduler: &Scheduler) -> Option<State> {
        let (leader, waiting) = self.run_for(node, plan)?;
        if !scheduler.is_finished(*leader) {
            waiting.push(node);
        }
        Some(scheduler.state(*leader))
    }

    /// The targets that waited for this one's run are examined again.
    pub fn release(&mut self, node: NodeId, plan: &Plan, scheduler: &mut Scheduler) {
        if let Some((_, waiting)) = self.run_for(node, plan) {
            for follower in waiting.drain(..) {
                scheduler.reopen(follower);
            }
        }
    }
}
