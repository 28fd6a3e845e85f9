//! One target's step while it is put together, from written rules, `.USE` sources and dynamic ones.

use ferry_makefile::{Attributes, Fatal, Graph, Makefile, NodeId, archive_member};
use foldhash::HashSet;

use super::step::{MACRO, Step};

/// Sources that stand for something else.
pub(super) const INDIRECT: Attributes = MACRO.union(Attributes::UNEXPANDED);

/// One serves for all targets in turn, so that its lists keep their memory.
#[derive(Default)]
pub(super) struct Draft {
    pub node: NodeId,
    pub step: Step,
    pub name: Vec<u8>,
    pub sources: Vec<NodeId>,
    pub script: Vec<NodeId>,
    /// Steps of work that the makefile's budget has yet to hear of.
    pub effort: usize,
}

impl Draft {
    pub fn begin(&mut self, node: NodeId, step: Step, graph: &Graph) {
        self.node = node;
        self.step = step;
        graph.name(node).clone_into(&mut self.name);
        self.sources.clear();
        self.script.clear();
    }

    /// The archive and the member, if the target is one.
    pub fn member(&self) -> Option<(&[u8], &[u8])> {
        if self.step.is_member() { archive_member(&self.name) } else { None }
    }

    /// The name that suffixes and patterns apply to.
    pub fn subject(&self) -> &[u8] {
        self.member().map_or(&self.name, |(_, member)| member)
    }

    pub fn take_rule(&mut self, rule: NodeId, graph: &Graph) {
        self.sources.extend_from_slice(&graph[rule].sources);
        if self.script.is_empty() && !graph[rule].commands.is_empty() {
            self.script.push(rule);
        }
    }

    /// Takes the source and the rule that inference found.
    pub fn adopt(&mut self, source: NodeId, rule: NodeId, graph: &Graph) {
        if !self.sources.contains(&source) {
            self.sources.push(source);
        }
        self.take_rule(rule, graph);
        self.step.inherit(graph[rule].attributes);
        self.step.implied = Some(source);
    }

    /// Applies `.USE` sources and expands dynamic ones; each may bring more of the other.
    pub fn complete_sources(&mut self, origin: NodeId, makefile: &mut Makefile) -> Result<(), Fatal> {
        if !self.has_source_with(INDIRECT, &makefile.graph) {
            return Ok(());
        }
        self.apply_uses(&makefile.graph);
        if self.has_source_with(Attributes::UNEXPANDED, &makefile.graph) {
            let locals = self.step.naming_locals(origin, &self.name, &self.name);
            makefile.expand_sources(&mut self.sources, &locals)?;
        }
        self.apply_uses(&makefile.graph);
        Ok(())
    }

    fn has_source_with(&self, attributes: Attributes, graph: &Graph) -> bool {
        self.sources.iter().any(|&source| graph[source].attributes.intersects(attributes))
    }

    /// Each macro counts once, however often it is named, so macros may name each other.
    fn apply_uses(&mut self, graph: &Graph) {
        // bmake runs .BEGIN before it applies any .USE.
        if self.name == b".BEGIN" {
            return;
        }
        let mut applied = HashSet::default();
        let mut position = 0;
        while let Some(&source) = self.sources.get(position) {
            position += 1;
            let lender = &graph[source];
            if !lender.attributes.intersects(MACRO) || !applied.insert(source) {
                continue;
            }
            self.sources.extend_from_slice(&lender.sources);
            self.effort += 1 + lender.sources.len() / 8;
            self.step.inherit(lender.attributes);
            if !lender.commands.is_empty() {
                let before = lender.attributes.contains(Attributes::USEBEFORE);
                self.script.insert(if before { 0 } else { self.script.len() }, source);
            }
        }
        if !applied.is_empty() {
            self.sources.retain(|source| !applied.contains(source));
        }
    }
}
