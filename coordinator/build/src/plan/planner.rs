//! Fills in the plan for some goals: each target's written rules, then inference, then the search for its file.

use ferry_makefile::{Attributes, BYTES_PER_SOURCE, Fatal, Makefile, NodeId, Operator};

use super::draft::{Draft, INDIRECT};
use super::inference::Inference;
use super::step::{Role, Step};
use super::targets::Targets;
use crate::mach::Setup;

pub(crate) struct Planner {
    inference: Inference,
    /// False if the makefile is known to have no `.USE` or dynamic source at all.
    may_have_indirect_sources: bool,
}

impl Planner {
    /// Takes no longer for a large graph, since a plan is made anew for each included file.
    pub fn new(makefile: &Makefile, setup: &Setup) -> Planner {
        Planner { inference: Inference::new(makefile, setup), may_have_indirect_sources: true }
    }

    /// Goes through the whole graph once, so that each target is then planned faster.
    pub fn expect_many_targets(&mut self, targets: &mut Targets<'_>) {
        let graph = &targets.makefile.graph;
        let mut attributes = Attributes::empty();
        let mut listed = 0;
        for node in graph.ids().map(|node| &graph[node]) {
            attributes |= node.attributes;
            listed += node.sources.len() + 2;
        }
        targets.plan.steps.cover(graph.node_count());
        targets.plan.lists.reserve_exact(listed);
        self.may_have_indirect_sources = attributes.intersects(INDIRECT);
        self.inference.survey.is_wanted = true;
    }

    /// Plans the goals and all that they need.
    pub fn extend(&mut self, goals: &[NodeId], targets: &mut Targets<'_>) -> Result<(), Fatal> {
        targets.plan.need(goals, None);
        self.drain(targets)?;
        targets.plan.order(&targets.makefile.graph);
        Ok(())
    }

    /// Looks again for a way to make a missing file, now that scripts have run. True if there is one.
    pub fn retry(&mut self, node: NodeId, targets: &mut Targets<'_>) -> Result<bool, Fatal> {
        targets.plan.open.push_back(node);
        self.drain(targets)?;
        Ok(targets.plan.has_script(node) || targets.plan.paths[node].is_some())
    }

    /// Makes a name without a rule stand for a target, as `name: target` would.
    pub fn use_target(
        &mut self,
        node: NodeId,
        target: NodeId,
        targets: &mut Targets<'_>,
    ) -> Result<(), Fatal> {
        let plan = &mut targets.plan;
        plan.steps[node].sources = plan.store(&[target]);
        plan.steps[node].operator = Some(Operator::Depends);
        plan.need(&[target], Some(node));
        self.drain(targets)
    }

    fn drain(&mut self, targets: &mut Targets<'_>) -> Result<(), Fatal> {
        if targets.times.is_stale() {
            self.inference.survey.forget_disk();
        }
        let mut planned = Vec::new();
        let mut draft = Draft::new();
        while let Some(node) = targets.plan.open.pop_front() {
            self.plan(node, &mut draft, targets)?;
            planned.push(node);
        }
        targets.times.collect(|node| targets.plan.needed[node]);
        let has_path = !targets.makefile.paths.search_directories().is_empty();
        for node in planned {
            self.locate(node, has_path, targets);
        }
        Ok(())
    }

    fn plan(&mut self, node: NodeId, draft: &mut Draft, targets: &mut Targets<'_>) -> Result<(), Fatal> {
        let graph = &mut targets.makefile.graph;
        let own = Step {
            operator: graph[node].operator,
            attributes: graph[node].attributes,
            ..targets.plan.steps[node]
        };
        if own.operator != Some(Operator::Double) || graph.cohorts(node).is_empty() {
            draft.begin(node, own, graph);
            return self.plan_rule(node, draft, targets);
        }
        let name = graph.name(node).to_vec();
        let first = graph.add_unlisted(&name);
        graph[first].at = graph[node].at;
        let rules = [&[first], graph.cohorts(node)].concat();
        for (position, &rule) in rules.iter().enumerate() {
            let graph = &targets.makefile.graph;
            let origin = if position == 0 { node } else { rule };
            let step = Step {
                role: Role::Rule { of: node },
                operator: own.operator,
                attributes: (own.attributes | graph[origin].attributes) - Attributes::INVISIBLE,
                needed_by: Some(node),
                ..Step::default()
            };
            targets.plan.needed[rule] = true;
            draft.begin(rule, step, graph);
            self.plan_rule(origin, draft, targets)?;
            if let Some(&before) = rules[..position].last() {
                draft.sources.insert(0, before);
                targets.plan.steps[rule].sources = targets.plan.store(&draft.sources);
            }
        }
        targets.plan.steps[node] = Step { role: Role::Rules, sources: targets.plan.store(&rules), ..own };
        Ok(())
    }

    /// Plans the draft's node from the rule that the graph keeps under `origin`.
    fn plan_rule(
        &mut self,
        origin: NodeId,
        draft: &mut Draft,
        targets: &mut Targets<'_>,
    ) -> Result<(), Fatal> {
        draft.take_rule(origin, &targets.makefile.graph);
        self.inference.classify(draft);
        if self.may_have_indirect_sources {
            draft.complete_sources(origin, targets.makefile)?;
        }
        if self.inference.infer(draft, targets)? && self.may_have_indirect_sources {
            draft.complete_sources(origin, targets.makefile)?;
        }
        let Targets { makefile, plan, .. } = targets;
        // The written sources were counted when they were read.
        let gained =
            draft.sources.len().saturating_sub(makefile.graph[origin].sources.len()) + draft.script.len();
        makefile.at_target(origin, |makefile| {
            makefile.diagnostics.promise(gained * BYTES_PER_SOURCE)?;
            makefile.diagnostics.spend(std::mem::take(&mut draft.effort))
        })?;
        draft.step.sources = plan.store(&draft.sources);
        draft.step.script = plan.store(&draft.script);
        plan.steps[draft.node] = draft.step;
        if !draft.step.has(Attributes::MADE) {
            plan.need(&draft.sources, Some(draft.node));
        }
        Ok(())
    }

    /// Finds a file that is not where its name says.
    fn locate(&self, node: NodeId, has_path: bool, targets: &mut Targets<'_>) {
        if let Some(mach) = &self.inference.mach {
            mach.locate(node, targets);
            targets.times.forget(node);
        } else if targets.step(node).role == Role::Library {
            let file = [b"lib", &targets.makefile.graph.name(node)[2..], b".a"].concat();
            let found = targets.makefile.paths.find_file(
                &file,
                self.inference.rules.index_of(b".a"),
                &targets.makefile.diagnostics,
            );
            targets.relocate(node, found);
        } else if has_path {
            targets.locate_file(node);
        }
        if targets.step(node).role == Role::Rules {
            for rule in Vec::from_iter(targets.plan.written_sources(node)) {
                targets.plan.paths[rule] = targets.plan.paths[node].clone();
            }
        }
    }
}
