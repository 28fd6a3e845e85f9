//! Plans one target: its written rules, then `.USE` and dynamic sources, then inference.

use ferry_makefile::{Attributes, BYTES_PER_SOURCE, Fatal, Graph, Makefile, NodeId, Operator};

use super::{Plan, Role, Step, uses};
use crate::times::Times;

/// Sources that stand for something else.
pub(super) const INDIRECT: Attributes = uses::MACRO.union(Attributes::UNEXPANDED);

/// A step while it is put together. One serves for all in turn, so that its lists keep their memory.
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
    pub fn new() -> Draft {
        let (step, name, sources, script) = Default::default();
        Draft { node: NodeId::WAIT, step, name, sources, script, effort: 0 }
    }

    pub fn take_rule(&mut self, rule: NodeId, graph: &Graph) {
        self.sources.extend_from_slice(&graph[rule].sources);
        if self.script.is_empty() && !graph[rule].commands.is_empty() {
            self.script.push(rule);
        }
    }
}

impl Plan {
    pub(super) fn plan(
        &mut self,
        node: NodeId,
        draft: &mut Draft,
        makefile: &mut Makefile,
        times: &mut Times,
    ) -> Result<(), Fatal> {
        let written = &makefile.graph[node];
        let (operator, attributes) = (written.operator, written.attributes);
        if operator != Some(Operator::Double) || makefile.graph.cohorts(node).is_empty() {
            (draft.node, draft.step) = (node, Step { operator, attributes, ..self.steps[node] });
            return self.plan_rule(node, draft, makefile, times);
        }
        let name = makefile.graph.name(node).to_vec();
        let first = makefile.graph.add_unlisted(&name);
        makefile.graph[first].at = makefile.graph[node].at;
        let rules: Vec<_> = [first].iter().chain(makefile.graph.cohorts(node)).copied().collect();
        for (position, &rule) in rules.iter().enumerate() {
            let origin = if position == 0 { node } else { rule };
            let attributes = (attributes | makefile.graph[origin].attributes) - Attributes::INVISIBLE;
            let (role, needed_by) = (Role::Rule { of: node }, Some(node));
            self.needed[rule] = true;
            (draft.node, draft.step) =
                (rule, Step { role, operator, attributes, needed_by, ..Step::default() });
            self.plan_rule(origin, draft, makefile, times)?;
            if let Some(&before) = rules[..position].last() {
                draft.sources.insert(0, before);
                self.steps[rule].sources = self.store(&draft.sources);
            }
        }
        let sources = self.store(&rules);
        self.steps[node] = Step { role: Role::Rules, operator, attributes, sources, ..self.steps[node] };
        Ok(())
    }

    /// Plans the draft's node from the rule that the graph keeps under `origin`.
    fn plan_rule(
        &mut self,
        origin: NodeId,
        draft: &mut Draft,
        makefile: &mut Makefile,
        times: &mut Times,
    ) -> Result<(), Fatal> {
        let node = draft.node;
        draft.name.clear();
        draft.name.extend_from_slice(makefile.graph.name(node));
        draft.sources.clear();
        draft.script.clear();
        draft.take_rule(origin, &makefile.graph);
        self.classify(draft);
        self.complete_sources(origin, draft, makefile)?;
        if self.infer_mach(draft, makefile)? || self.infer(draft, makefile, times) {
            self.complete_sources(origin, draft, makefile)?;
        }
        // The written sources were reckoned with when they were read.
        let gained =
            draft.sources.len().saturating_sub(makefile.graph[origin].sources.len()) + draft.script.len();
        let steps = std::mem::take(&mut self.rules.effort) + std::mem::take(&mut draft.effort);
        makefile.at_target(origin, |makefile| {
            makefile.diagnostics.promise(gained * BYTES_PER_SOURCE)?;
            makefile.diagnostics.spend(steps)
        })?;
        (draft.step.sources, draft.step.script) = (self.store(&draft.sources), self.store(&draft.script));
        self.steps[node] = draft.step;
        if !draft.step.attributes.contains(Attributes::MADE) {
            self.need(&draft.sources, Some(node));
        }
        Ok(())
    }

    /// Applies `.USE` sources and expands dynamic ones; each may bring more of the other.
    fn complete_sources(
        &mut self,
        origin: NodeId,
        draft: &mut Draft,
        makefile: &mut Makefile,
    ) -> Result<(), Fatal> {
        if !self.may_have_indirect_sources {
            return Ok(());
        }
        let graph = &makefile.graph;
        let found =
            draft.sources.iter().fold(Attributes::empty(), |all, &source| all | graph[source].attributes);
        if !found.intersects(INDIRECT) {
            return Ok(());
        }
        // bmake runs .BEGIN before it applies any .USE.
        let applies_uses = draft.name != b".BEGIN";
        if applies_uses {
            draft.apply_uses(graph);
        }
        if draft.sources.iter().any(|&source| graph[source].attributes.contains(Attributes::UNEXPANDED)) {
            let locals = draft.step.naming_locals(origin, &draft.name, &draft.name);
            makefile.expand_sources(&mut draft.sources, &locals)?;
        }
        if applies_uses {
            draft.apply_uses(&makefile.graph);
        }
        Ok(())
    }
}
