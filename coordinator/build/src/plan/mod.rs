//! What each needed target is made from, and by which commands, once `.USE`, dynamic sources, `::` and
//! inference have had their say. The makefile's own graph only gains nodes by this.

mod endings;
mod infer;
mod locate;
pub mod mach;
mod sccs;
mod survey;
mod uses;

use std::collections::VecDeque;

use ferry_makefile::{Attributes, Command, Dialect, Fatal, Graph, Locals, Makefile, NodeId, Operator, Span};
use foldhash::HashMap;

use crate::mach::Setup;
use crate::schedule::Edges;
use crate::table::Table;
use crate::times::Times;

/// Sources that stand for something else.
const INDIRECT: Attributes = uses::MACRO.union(Attributes::UNEXPANDED);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Role {
    #[default]
    File,
    /// A target with several `::` rules, which are its sources.
    Rules,
    /// One of them. It has the one before it as a hidden source.
    Rule { of: NodeId },
    /// `archive(member)`, whose script puts the member into the archive.
    Member,
    /// `archive(member)`, whose script only makes the member's file.
    LooseMember,
    /// `-lname`.
    Library,
    /// A file that `.SCCS_GET` fetches.
    Sccs,
}

/// A stretch of [`Plan::lists`].
#[derive(Clone, Copy, Default)]
struct Slice {
    start: u32,
    end: u32,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Step {
    pub role: Role,
    pub operator: Option<Operator>,
    pub attributes: Attributes,
    /// `$<`
    pub implied: Option<NodeId>,
    /// The length of the known suffix, which `$*` leaves out.
    pub suffix_len: u32,
    suffix: Option<u32>,
    needed_by: Option<NodeId>,
    sources: Slice,
    /// The nodes whose commands, one after the other, are the script.
    script: Slice,
}

/// A step while it is put together.
#[derive(Default)]
struct Draft {
    step: Step,
    name: Vec<u8>,
    sources: Vec<NodeId>,
    script: Vec<NodeId>,
}

pub(crate) struct Plan {
    steps: Table<Step>,
    /// Apart from the steps, to stay in the cache: it is asked for each source of each target.
    needed: Table<bool>,
    lists: Vec<NodeId>,
    /// Where a file is, if not where its name says.
    paths: Table<Option<Box<[u8]>>>,
    predecessors: HashMap<NodeId, Vec<NodeId>>,
    rules: infer::Rules,
    sccs: Option<sccs::Sccs>,
    pub mach: Option<mach::Mach>,
    /// Needed, and not yet planned.
    open: VecDeque<NodeId>,
    /// Lends its list of sources to the evaluator, which expands dynamic sources in place.
    scratch: Option<NodeId>,
    /// Whether the makefile has any `.USE` or dynamic source at all.
    has_indirect_sources: bool,
}

impl Edges for Plan {
    fn sources(&self, node: NodeId) -> &[NodeId] {
        let step = &self.steps[node];
        let presumed_made = step.attributes.contains(Attributes::MADE) && step.role != Role::Rules;
        if presumed_made { &[] } else { self.list(step.sources) }
    }

    fn predecessors(&self, node: NodeId) -> &[NodeId] {
        self.predecessors.get(&node).map_or(&[], Vec::as_slice)
    }

    fn needed_by(&self, node: NodeId) -> Option<NodeId> {
        self.steps[node].needed_by
    }
}

impl Plan {
    pub fn new(makefile: &mut Makefile, setup: &Setup) -> Plan {
        let mut steps = Table::default();
        steps.cover(makefile.graph.node_count());
        Plan {
            steps,
            needed: Table::default(),
            lists: Vec::new(),
            paths: Table::default(),
            predecessors: HashMap::default(),
            rules: infer::Rules::new(makefile),
            sccs: sccs::Sccs::new(makefile),
            mach: (makefile.options.dialect == Dialect::Mach).then(|| mach::Mach::new(setup, makefile)),
            open: VecDeque::new(),
            scratch: None,
            has_indirect_sources: makefile
                .graph
                .ids()
                .any(|node| makefile.graph[node].attributes.intersects(INDIRECT)),
        }
    }

    pub fn step(&self, node: NodeId) -> &Step {
        &self.steps[node]
    }

    /// Whether some goal so far leads to the node.
    pub fn is_needed(&self, node: NodeId) -> bool {
        self.needed[node]
    }

    /// The sources that the makefile and inference gave the node, with repeats.
    pub fn written_sources(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        let step = &self.steps[node];
        let list = self.list(step.sources);
        let follows_a_rule = matches!(step.role, Role::Rule { .. })
            && list.first().is_some_and(|&first| self.steps[first].role == step.role);
        list[usize::from(follows_a_rule)..].iter().copied().filter(|&source| source != NodeId::WAIT)
    }

    pub fn has_script(&self, node: NodeId) -> bool {
        !self.list(self.steps[node].script).is_empty()
    }

    pub fn script<'a>(&'a self, node: NodeId, graph: &'a Graph) -> impl Iterator<Item = &'a Command> {
        self.list(self.steps[node].script).iter().flat_map(|&donor| &graph[donor].commands)
    }

    /// Where the rule that gives the node its commands is written.
    pub fn place_of_rule(&self, node: NodeId, graph: &Graph) -> Span {
        graph[self.list(self.steps[node].script).first().copied().unwrap_or(node)].at
    }

    /// The node's file: where the search found it, or else its name.
    pub fn path<'a>(&'a self, node: NodeId, graph: &'a Graph) -> &'a [u8] {
        self.paths[node].as_deref().unwrap_or_else(|| graph.name(node))
    }

    /// How the local variables name the node. Mach rewrites names later, in the whole command.
    pub fn word<'a>(&'a self, node: NodeId, graph: &'a Graph) -> &'a [u8] {
        if self.mach.is_some() { graph.name(node) } else { self.path(node, graph) }
    }

    /// Plans the goals and all that they need.
    pub fn extend(
        &mut self,
        goals: &[NodeId],
        makefile: &mut Makefile,
        times: &mut Times,
    ) -> Result<(), Fatal> {
        self.need(goals, None);
        self.drain(makefile, times)?;
        self.predecessors.clear();
        for &(earlier, later) in &makefile.graph.order {
            if self.needed[earlier] && earlier != later {
                self.predecessors.entry(later).or_default().push(earlier);
            }
        }
        Ok(())
    }

    /// Looks again for a way to make a missing file, now that scripts have run. True if there is one.
    pub fn retry(&mut self, node: NodeId, makefile: &mut Makefile, times: &mut Times) -> Result<bool, Fatal> {
        self.open.push_back(node);
        self.drain(makefile, times)?;
        Ok(self.has_script(node) || self.paths[node].is_some())
    }

    /// Gives a target that has no rule the commands of `.DEFAULT` or `.STALE`.
    pub fn use_default(&mut self, node: NodeId, default: NodeId, graph: &Graph) {
        let script = self.store(&[default]);
        let step = &mut self.steps[node];
        step.attributes |= uses::inherited(graph[default].attributes);
        (step.script, step.implied) = (script, Some(node));
    }

    fn drain(&mut self, makefile: &mut Makefile, times: &mut Times) -> Result<(), Fatal> {
        if times.is_stale() {
            self.rules.survey.forget_disk();
        }
        let mut planned = Vec::new();
        let mut draft = Draft::default();
        while let Some(node) = self.open.pop_front() {
            self.plan(node, &mut draft, makefile, times)?;
            planned.push(node);
        }
        times.collect(|node| self.needed[node]);
        self.locate(&planned, makefile, times);
        Ok(())
    }

    fn need(&mut self, nodes: &[NodeId], needed_by: Option<NodeId>) {
        for &node in nodes {
            if !self.needed[node] && node != NodeId::WAIT {
                (self.needed[node], self.steps[node].needed_by) = (true, needed_by);
                self.open.push_back(node);
            }
        }
    }

    fn list(&self, slice: Slice) -> &[NodeId] {
        &self.lists[slice.start as usize..slice.end as usize]
    }

    fn store(&mut self, nodes: &[NodeId]) -> Slice {
        let start = self.lists.len() as u32;
        self.lists.extend_from_slice(nodes);
        Slice { start, end: self.lists.len() as u32 }
    }

    fn plan(
        &mut self,
        node: NodeId,
        draft: &mut Draft,
        makefile: &mut Makefile,
        times: &mut Times,
    ) -> Result<(), Fatal> {
        let written = &makefile.graph[node];
        let (operator, attributes) = (written.operator, written.attributes);
        if operator != Some(Operator::Double) || makefile.graph.cohorts(node).is_empty() {
            draft.step = Step { operator, attributes, ..self.steps[node] };
            return self.plan_rule(node, node, draft, makefile, times);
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
            draft.step = Step { role, operator, attributes, needed_by, ..Step::default() };
            self.plan_rule(rule, origin, draft, makefile, times)?;
            if let Some(&before) = rules[..position].last() {
                draft.sources.insert(0, before);
                self.steps[rule].sources = self.store(&draft.sources);
            }
        }
        let sources = self.store(&rules);
        self.steps[node] = Step { role: Role::Rules, operator, attributes, sources, ..self.steps[node] };
        Ok(())
    }

    /// Plans `node` from the rule that the graph keeps under `origin`.
    fn plan_rule(
        &mut self,
        node: NodeId,
        origin: NodeId,
        draft: &mut Draft,
        makefile: &mut Makefile,
        times: &mut Times,
    ) -> Result<(), Fatal> {
        draft.name.clear();
        draft.name.extend_from_slice(makefile.graph.name(node));
        draft.sources.clear();
        draft.script.clear();
        draft.take_rule(origin, &makefile.graph);
        self.classify(draft);
        self.complete_sources(origin, draft, makefile)?;
        if self.infer_mach(node, draft, makefile)? || self.infer(node, draft, makefile, times) {
            self.complete_sources(origin, draft, makefile)?;
        }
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
        if !self.has_indirect_sources {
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
        let scratch = *self.scratch.get_or_insert_with(|| makefile.graph.add_unlisted(b""));
        makefile.graph[scratch].at = makefile.graph[origin].at;
        std::mem::swap(&mut makefile.graph[scratch].sources, &mut draft.sources);
        let mut expanded = Ok(());
        if makefile.has_unexpanded_sources(scratch) {
            let locals = naming_locals(origin, &draft.step, &draft.name, &draft.name);
            expanded = makefile.expand_sources(scratch, &locals);
        }
        std::mem::swap(&mut makefile.graph[scratch].sources, &mut draft.sources);
        if applies_uses {
            draft.apply_uses(&makefile.graph);
        }
        expanded
    }
}

impl Draft {
    fn take_rule(&mut self, rule: NodeId, graph: &Graph) {
        self.sources.extend_from_slice(&graph[rule].sources);
        if self.script.is_empty() && !graph[rule].commands.is_empty() {
            self.script.push(rule);
        }
    }
}

/// The local variables that follow from a target's name alone.
pub(crate) fn naming_locals(origin: NodeId, step: &Step, name: &[u8], file: &[u8]) -> Locals {
    let stem = |name: &[u8]| Some(name[..name.len().saturating_sub(step.suffix_len as usize)].to_vec());
    let member = ferry_makefile::archive_member(name).filter(|_| step.is_member());
    let Some((archive, member)) = member else {
        let target = if step.role == Role::Library { name } else { file };
        return Locals {
            node: Some(origin),
            target: Some(target.to_vec()),
            prefix: stem(name),
            ..Locals::default()
        };
    };
    Locals {
        node: Some(origin),
        target: Some(if step.role == Role::Member { archive } else { member }.to_vec()),
        prefix: stem(member),
        archive: Some(archive.to_vec()),
        member: Some(member.to_vec()),
        ..Locals::default()
    }
}

impl Step {
    pub fn is_member(&self) -> bool {
        matches!(self.role, Role::Member | Role::LooseMember)
    }

    /// Whether no file stands for the target.
    pub fn is_phony(&self) -> bool {
        self.attributes.intersects(Attributes::PHONY | Attributes::SPECIAL)
    }
}
