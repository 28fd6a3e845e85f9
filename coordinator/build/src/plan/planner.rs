//! Fills in the plan for some goals: each target's written rules, then inference, then the search for its file.

use ferry_makefile::{Attributes, BYTES_PER_SOURCE, Fatal, NodeId, Operator};

use super::context::Context;
use super::draft::{Draft, INDIRECT};
use super::inference::Inference;
use super::mach;
use super::step::{Role, Step};

pub(crate) struct Planner {
    inference: Inference,
    /// False if the makefile is known to have no `.USE` or dynamic source at all.
    may_have_indirect_sources: bool,
}

impl Planner {
    /// Takes no longer for a large graph, since a plan is made anew for each included file.
    pub fn new(context: &Context) -> Planner {
        Planner { inference: Inference::new(context.makefile), may_have_indirect_sources: true }
    }

    /// Goes through the whole graph once, so that each target is then planned faster.
    pub fn expect_many_targets(&mut self, context: &mut Context) {
        let graph = &context.makefile.graph;
        let mut attributes = Attributes::empty();
        let mut listed = 0;
        for node in graph.ids().map(|node| &graph[node]) {
            attributes |= node.attributes;
            listed += node.sources.len() + 2;
        }
        context.plan.steps.cover(graph.node_count());
        context.plan.lists.reserve_exact(listed);
        self.may_have_indirect_sources = attributes.intersects(INDIRECT);
        self.inference.survey.is_wanted = true;
    }

    /// Plans the goals and all that they need.
    pub fn extend(&mut self, goals: &[NodeId], context: &mut Context) -> Result<(), Fatal> {
        context.plan.need(goals, None);
        self.drain(context)?;
        context.plan.order(&context.makefile.graph);
        Ok(())
    }

    /// Looks again for a way to make a missing file, now that scripts have run. True if there is one.
    pub fn retry(&mut self, node: NodeId, context: &mut Context) -> Result<bool, Fatal> {
        context.plan.open.push_back(node);
        self.drain(context)?;
        Ok(context.plan.has_script(node) || context.plan.paths[node].is_some())
    }

    /// Makes a name without a rule stand for a target, as `name: target` would.
    pub fn use_target(&mut self, node: NodeId, target: NodeId, context: &mut Context) -> Result<(), Fatal> {
        let plan = &mut context.plan;
        plan.steps[node].sources = plan.store(&[target]);
        plan.steps[node].operator = Some(Operator::Depends);
        plan.need(&[target], Some(node));
        self.drain(context)
    }

    fn drain(&mut self, context: &mut Context) -> Result<(), Fatal> {
        if context.times.is_stale() {
            self.inference.survey.forget_disk();
        }
        let mut planned = Vec::new();
        let mut draft = Draft::default();
        while let Some(node) = context.plan.open.pop_front() {
            self.plan(node, &mut draft, context)?;
            planned.push(node);
        }
        context.times.collect(|node| context.plan.needed[node]);
        let has_path = !context.makefile.paths.search_directories().is_empty();
        for node in planned {
            self.locate(node, has_path, context);
        }
        Ok(())
    }

    fn plan(&mut self, node: NodeId, draft: &mut Draft, context: &mut Context) -> Result<(), Fatal> {
        let graph = &mut context.makefile.graph;
        let own = Step {
            operator: graph[node].operator,
            attributes: graph[node].attributes,
            ..context.plan.steps[node]
        };
        if own.operator != Some(Operator::Double) || graph.cohorts(node).is_empty() {
            draft.begin(node, own, graph);
            return self.plan_rule(node, draft, context);
        }
        let name = graph.name(node).to_vec();
        let first = graph.add_unlisted(&name);
        graph[first].at = graph[node].at;
        let rules = [&[first], graph.cohorts(node)].concat();
        for (position, &rule) in rules.iter().enumerate() {
            let graph = &context.makefile.graph;
            let origin = if position == 0 { node } else { rule };
            let step = Step {
                role: Role::Rule { of: node },
                operator: own.operator,
                attributes: (own.attributes | graph[origin].attributes) - Attributes::INVISIBLE,
                needed_by: Some(node),
                ..Step::default()
            };
            context.plan.needed[rule] = true;
            draft.begin(rule, step, graph);
            self.plan_rule(origin, draft, context)?;
            if let Some(&before) = rules[..position].last() {
                draft.sources.insert(0, before);
                context.plan.steps[rule].sources = context.plan.store(&draft.sources);
            }
        }
        context.plan.steps[node] = Step { role: Role::Rules, sources: context.plan.store(&rules), ..own };
        Ok(())
    }

    /// Plans the draft's node from the rule that the graph keeps under `origin`.
    fn plan_rule(&mut self, origin: NodeId, draft: &mut Draft, context: &mut Context) -> Result<(), Fatal> {
        draft.take_rule(origin, &context.makefile.graph);
        self.inference.classify(draft);
        if self.may_have_indirect_sources {
            draft.complete_sources(origin, context.makefile)?;
        }
        if self.inference.infer(draft, context)? && self.may_have_indirect_sources {
            draft.complete_sources(origin, context.makefile)?;
        }
        let Context { makefile, plan, .. } = context;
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
    fn locate(&self, node: NodeId, has_path: bool, context: &mut Context) {
        if self.inference.mach.is_some() {
            mach::locate(node, context);
            context.times.forget(node);
        } else if context.step(node).role == Role::Library {
            let file = [b"lib", &context.makefile.graph.name(node)[2..], b".a"].concat();
            let found = context.makefile.paths.find_file(
                &file,
                context.makefile.suffixes.find(b".a"),
                &context.makefile.diagnostics,
            );
            context.relocate(node, found);
        } else if has_path {
            context.locate_file(node);
        }
        if context.step(node).role == Role::Rules {
            for rule in Vec::from_iter(context.plan.written_sources(node)) {
                context.plan.paths[rule] = context.plan.paths[node].clone();
            }
        }
    }
}
