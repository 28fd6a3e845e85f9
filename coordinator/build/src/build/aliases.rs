//! Sources that spell a target's name another way, as `./lib/x.a` does for `lib/x.a`.
//!
//! To bmake they are two nodes, and a makefile that mixes them builds only by the luck of serial order. Nothing
//! here makes a target that bmake would leave alone, except where bmake would fail.

use std::borrow::Cow;
use std::collections::VecDeque;

use bstr::ByteSlice;
use ferry_makefile::{Attributes, Graph, NodeId};
use foldhash::{HashMap, HashSet};

use super::Build;
use crate::schedule::Edges;

#[derive(Default)]
pub(super) struct Aliases {
    /// The targets whose names are not plain, by their plain names. Found when first wanted.
    odd_targets: Option<HashMap<Vec<u8>, NodeId>>,
    /// Each alias that waits, with its target. The oldest is first.
    waiting: VecDeque<(NodeId, NodeId)>,
    has_waited: HashSet<NodeId>,
}

/// Without the components that lead nowhere.
fn plain(name: &[u8]) -> Cow<'_, [u8]> {
    let parts = || name.strip_prefix(b"/").unwrap_or(name).split(|&byte| byte == b'/');
    let counts = |part: &&[u8]| !matches!(*part, b"" | b".");
    if parts().all(|part| counts(&part)) {
        return name.into();
    }
    let root = if name.starts_with_str("/") { "/" } else { "" };
    [root.as_bytes(), &bstr::join("/", parts().filter(counts))].concat().into()
}

fn is_file_target(node: NodeId, graph: &Graph) -> bool {
    let no_file = Attributes::PHONY | Attributes::SPECIAL | Attributes::TRANSFORM;
    graph[node].operator.is_some() && !graph[node].attributes.intersects(no_file)
}

impl Build<'_> {
    /// For a node without a rule.
    fn target_behind(&mut self, alias: NodeId) -> Option<NodeId> {
        let graph = &self.makefile.graph;
        let odd_targets = self.aliases.odd_targets.get_or_insert_with(|| {
            let odd = |node| match plain(graph.name(node)) {
                Cow::Owned(name) => Some((name, graph.find(graph.name(node))?)),
                Cow::Borrowed(_) => None,
            };
            graph.ids().filter(|&node| is_file_target(node, graph)).filter_map(odd).collect()
        });
        let name = plain(graph.name(alias));
        let spelt_plainly = matches!(name, Cow::Owned(_)).then(|| graph.find(&name)).flatten();
        let target = spelt_plainly.filter(|&target| is_file_target(target, graph));
        target.or_else(|| odd_targets.get(&name[..]).copied())
    }

    /// `x: $(srcdir)/x` is a common rule, and `$(srcdir)` is often `.`.
    fn has_to_wait_for(&self, target: NodeId, alias: NodeId) -> bool {
        let (mut open, mut met) = (vec![target], HashSet::default());
        while let Some(node) = open.pop() {
            let is_open =
                |source: &&NodeId| !self.scheduler.state(**source).is_final() && met.insert(**source);
            open.extend(self.plan.sources(node).iter().filter(is_open));
        }
        met.contains(&alias)
    }

    /// In a parallel make, an alias is not looked at while this build has yet to make its target. True if it waits.
    pub(super) fn wait_for_target_behind(&mut self, alias: NodeId) -> bool {
        let Some(target) = self.target_behind(alias) else { return false };
        let waits = self.plan.is_needed(target)
            && !self.scheduler.state(target).is_final()
            && self.aliases.has_waited.insert(alias)
            && !self.has_to_wait_for(target, alias);
        self.aliases.waiting.extend(waits.then_some((alias, target)));
        waits
    }

    /// The target is finished with.
    pub(super) fn release_aliases(&mut self, target: NodeId) {
        self.aliases.waiting.retain(|&(alias, awaited)| {
            if awaited == target {
                self.scheduler.reopen(alias);
            }
            awaited != target
        });
    }

    /// When nothing else can go on, as when a `.WAIT` puts the target after its alias. False if none waits.
    pub(super) fn release_an_alias(&mut self) -> bool {
        self.aliases.waiting.pop_front().map(|(alias, _)| self.scheduler.reopen(alias)).is_some()
    }

    /// For a missing file that has no rule. True if its target is to be made for it.
    pub(super) fn make_target_behind(&mut self, alias: NodeId) -> bool {
        let target = self.target_behind(alias);
        let Some(target) = target.filter(|&target| !self.has_to_wait_for(target, alias)) else {
            return false;
        };
        match self.plan.use_target(alias, target, self.makefile, &mut self.times) {
            Ok(()) => self.scheduler.reopen(alias),
            Err(fatal) => self.abort(fatal),
        }
        true
    }
}
