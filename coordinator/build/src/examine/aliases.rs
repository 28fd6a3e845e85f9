//! Sources that spell a target's name another way, as `./lib/x.a` does for `lib/x.a`.
//!
//! To bmake they are two nodes, and a makefile that mixes them builds only by the luck of serial order. Nothing
//! here makes a target that bmake would leave alone, except where bmake would fail.

use std::borrow::Cow;
use std::collections::VecDeque;

use ferry_makefile::{Attributes, Graph, NodeId, plain_name};
use foldhash::{HashMap, HashSet};

use crate::plan::{Context, Plan};
use crate::schedule::{Edges, Scheduler, post_order};

#[derive(Default)]
pub(crate) struct Aliases {
    /// The targets whose names are not plain, by their plain names. Found when first wanted.
    odd_targets: Option<HashMap<Vec<u8>, NodeId>>,
    /// Each alias that waits, with its target. The oldest is first.
    waiting: VecDeque<(NodeId, NodeId)>,
    has_waited: HashSet<NodeId>,
}

fn is_file_target(node: NodeId, graph: &Graph) -> bool {
    let no_file = Attributes::PHONY | Attributes::SPECIAL | Attributes::TRANSFORM;
    graph[node].operator.is_some() && !graph[node].attributes.intersects(no_file)
}

/// `x: $(srcdir)/x` is a common rule, and `$(srcdir)` is often `.`.
fn has_to_wait_for(target: NodeId, alias: NodeId, plan: &Plan, scheduler: &Scheduler) -> bool {
    let unfinished =
        |node| plan.sources(node).iter().copied().filter(|&source| !scheduler.is_finished(source));
    post_order(&[target], unfinished).contains(&alias)
}

impl Aliases {
    /// For a node without a rule.
    fn target_behind(&mut self, alias: NodeId, graph: &Graph) -> Option<NodeId> {
        let odd_targets = self.odd_targets.get_or_insert_with(|| {
            let odd = |node| match plain_name(graph.name(node)) {
                Cow::Owned(name) => Some((name, graph.find(graph.name(node))?)),
                Cow::Borrowed(_) => None,
            };
            graph.ids().filter(|&node| is_file_target(node, graph)).filter_map(odd).collect()
        });
        let name = plain_name(graph.name(alias));
        let spelt_plainly = matches!(name, Cow::Owned(_)).then(|| graph.find(&name)).flatten();
        let target = spelt_plainly.filter(|&target| is_file_target(target, graph));
        target.or_else(|| odd_targets.get(&name[..]).copied())
    }

    /// In a parallel make, an alias is not looked at while this build has yet to make its target. True if it waits.
    pub fn wait(&mut self, alias: NodeId, context: &Context, scheduler: &Scheduler) -> bool {
        let Some(target) = self.target_behind(alias, &context.makefile.graph) else { return false };
        let waits = context.plan.is_needed(target)
            && !scheduler.is_finished(target)
            && self.has_waited.insert(alias)
            && !has_to_wait_for(target, alias, &context.plan, scheduler);
        if waits {
            self.waiting.push_back((alias, target));
        }
        waits
    }

    /// The target is made, so its aliases are examined again.
    pub fn release(&mut self, target: NodeId, scheduler: &mut Scheduler) {
        self.waiting.retain(|&(alias, awaited)| {
            if awaited == target {
                scheduler.reopen(alias);
            }
            awaited != target
        });
    }

    /// For when nothing else can go on, as when a `.WAIT` puts the target after its alias.
    pub fn release_oldest(&mut self) -> Option<NodeId> {
        self.waiting.pop_front().map(|(alias, _)| alias)
    }

    /// The target that can be made for a missing file that has no rule.
    pub fn target_to_make(
        &mut self,
        alias: NodeId,
        context: &Context,
        scheduler: &Scheduler,
    ) -> Option<NodeId> {
        let target = self.target_behind(alias, &context.makefile.graph);
        target.filter(|&target| !has_to_wait_for(target, alias, &context.plan, scheduler))
    }
}
