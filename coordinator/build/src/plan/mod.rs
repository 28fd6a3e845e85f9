//! What each needed target is made from, and by which commands, once `.USE`, dynamic sources, `::` and
//! inference have had their say. The makefile's own graph only gains nodes by this.

mod draft;
mod endings;
mod infer;
mod locate;
pub mod mach;
mod sccs;
mod step;
mod suffix_rules;
mod survey;
mod uses;

use std::collections::VecDeque;

use ferry_makefile::{Attributes, Command, Fatal, Graph, Makefile, NodeId, Operator, Span};
use foldhash::HashMap;

use self::draft::{Draft, INDIRECT};
use self::step::Slice;

pub(crate) use self::step::{Role, Step};
use self::suffix_rules::Rules;
use crate::mach::Setup;
use crate::schedule::Edges;
use crate::table::Table;
use crate::times::Times;

pub(crate) struct Plan {
    steps: Table<Step>,
    /// Apart from the steps, to stay in the cache: it is asked for each source of each target.
    needed: Table<bool>,
    lists: Vec<NodeId>,
    /// Where a file is, if not where its name says.
    paths: Table<Option<Box<[u8]>>>,
    predecessors: HashMap<NodeId, Vec<NodeId>>,
    rules: Rules,
    sccs: Option<sccs::Sccs>,
    pub mach: Option<mach::Mach>,
    /// Needed, and not yet planned.
    open: VecDeque<NodeId>,
    /// False if the makefile is known to have no `.USE` or dynamic source at all.
    may_have_indirect_sources: bool,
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
    /// Takes no longer for a large graph, since a plan is made anew for each included file.
    pub fn new(makefile: &mut Makefile, setup: &Setup) -> Plan {
        Plan {
            steps: Table::default(),
            needed: Table::default(),
            lists: Vec::new(),
            paths: Table::default(),
            predecessors: HashMap::default(),
            rules: Rules::new(makefile),
            sccs: sccs::Sccs::new(makefile),
            mach: makefile
                .dialect()
                .inference
                .patterns_trees_and_rcs
                .then(|| mach::Mach::new(setup, makefile)),
            open: VecDeque::new(),
            may_have_indirect_sources: true,
        }
    }

    /// Goes through the whole graph once, so that each target is then planned faster.
    pub fn expect_many_targets(&mut self, graph: &Graph) {
        let (mut attributes, mut listed) = (Attributes::empty(), 0);
        for node in graph.ids().map(|node| &graph[node]) {
            attributes |= node.attributes;
            listed += node.sources.len() + 2;
        }
        self.steps.cover(graph.node_count());
        self.lists.reserve_exact(listed);
        self.may_have_indirect_sources = attributes.intersects(INDIRECT);
        self.rules.survey.is_wanted = true;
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

    /// The rules whose commands, one after the other, are the node's script.
    pub fn rules_of(&self, node: NodeId) -> &[NodeId] {
        self.list(self.steps[node].script)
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
        for line in &makefile.graph.order {
            let needed = || line.iter().copied().filter(|&node| self.needed[node]);
            for (earlier, later) in needed().zip(needed().skip(1)).filter(|(earlier, later)| earlier != later)
            {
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

    /// Makes a name without a rule stand for a target, as `name: target` would.
    pub fn use_target(
        &mut self,
        node: NodeId,
        target: NodeId,
        makefile: &mut Makefile,
        times: &mut Times,
    ) -> Result<(), Fatal> {
        (self.steps[node].sources, self.steps[node].operator) =
            (self.store(&[target]), Some(Operator::Depends));
        self.need(&[target], Some(node));
        self.drain(makefile, times)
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
        let mut draft = Draft::new();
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
}
