//! The plan as data: a step for each needed target, in tables that grow with the graph.

use std::collections::VecDeque;

use ferry_makefile::{Attributes, Graph, NodeId, Operator, Span};
use foldhash::HashMap;

use super::step::{Role, Slice, Step};
use crate::schedule::Edges;
use crate::table::Table;

/// One use of a `%` rule.
pub(crate) struct Instance {
    /// Shared by the targets that come from one run of the commands.
    pub group: usize,
    pub stem: Option<Vec<u8>>,
    /// How many `%` rules lead from a goal to here.
    pub(super) chain: u32,
}

#[derive(Default)]
pub(crate) struct Plan {
    pub(super) steps: Table<Step>,
    /// Apart from the steps, to stay in the cache: it is asked for each source of each target.
    pub(super) needed: Table<bool>,
    /// Needed, and not yet planned.
    pub(super) open: VecDeque<NodeId>,
    pub(super) lists: Vec<NodeId>,
    /// Where a file is, if not where its name says.
    pub(super) paths: Table<Option<Box<[u8]>>>,
    predecessors: HashMap<NodeId, Vec<NodeId>>,
    /// For a target with order-only sources, the others.
    dating: HashMap<NodeId, Slice>,
    pub instances: HashMap<NodeId, Instance>,
    /// For a target that no `%` rule fitted, one that matched its own sources again and again.
    pub endless: HashMap<NodeId, Span>,
    /// The `,v` files of sources.
    pub histories: HashMap<NodeId, Vec<u8>>,
    /// The stale source whose job runs the commands of `.STALE`.
    pub stale: Option<NodeId>,
}

impl Edges for Plan {
    fn sources(&self, node: NodeId) -> &[NodeId] {
        let step = &self.steps[node];
        let presumed_made = step.has(Attributes::MADE) && step.role != Role::Rules;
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
        let dating = if self.dating.is_empty() { None } else { self.dating.get(&node) };
        let list = self.list(*dating.unwrap_or(&step.sources));
        let follows_a_rule = matches!(step.role, Role::Rule { .. })
            && list.first().is_some_and(|&first| self.steps[first].role == step.role);
        list[usize::from(follows_a_rule)..].iter().copied().filter(|&source| source != NodeId::WAIT)
    }

    /// The written sources, and those that only have to come first.
    pub fn awaited_sources(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        let all = if self.dating.contains_key(&node) { self.list(self.steps[node].sources) } else { &[] };
        self.written_sources(node).chain(all.iter().copied().filter(|&source| source != NodeId::WAIT))
    }

    pub fn has_script(&self, node: NodeId) -> bool {
        !self.rules_of(node).is_empty()
    }

    pub fn has_rule(&self, node: NodeId) -> bool {
        self.steps[node].operator.is_some() || self.has_script(node)
    }

    /// The rules whose commands, one after the other, are the node's script.
    pub fn rules_of(&self, node: NodeId) -> &[NodeId] {
        self.list(self.steps[node].script)
    }

    /// The node's file: where the search found it, or else its name.
    pub fn path<'a>(&'a self, node: NodeId, graph: &'a Graph) -> &'a [u8] {
        self.paths[node].as_deref().unwrap_or_else(|| graph.name(node))
    }

    /// Gives a target that has no rule the commands of `.DEFAULT` or `.STALE`.
    pub fn use_default(&mut self, node: NodeId, default: NodeId, graph: &Graph) {
        self.steps[node].script = self.store(&[default]);
        self.steps[node].implied = Some(node);
        self.steps[node].inherit(graph[default].attributes);
    }

    /// A target is made in the working directory, wherever its old file was found.
    pub fn bring_home(&mut self, node: NodeId) {
        if self.paths[node].is_some() {
            self.paths[node] = None;
        }
        if let Role::Rule { of } = self.steps[node].role {
            self.paths[of] = None;
        }
    }

    /// The next four are for a make that plans each target only when it comes to it.
    #[inline]
    pub fn set_needed_by(&mut self, node: NodeId, target: NodeId) {
        self.steps[node].needed_by = Some(target);
    }

    pub fn set_rule(
        &mut self,
        node: NodeId,
        is_target: bool,
        attributes: Attributes,
        recipe: Option<NodeId>,
    ) {
        let script = self.store(recipe.as_slice());
        let step = &mut self.steps[node];
        step.operator = is_target.then_some(Operator::Depends);
        step.attributes = attributes;
        step.role = if attributes.contains(Attributes::MEMBER) { Role::Member } else { Role::File };
        step.script = script;
        self.needed[node] = true;
    }

    /// `dating` has those of them whose times count, if some only have to come first.
    pub fn set_sources(&mut self, node: NodeId, sources: &[NodeId], dating: Option<&[NodeId]>) {
        self.steps[node].sources = self.store(sources);
        if let Some(dating) = dating {
            let slice = self.store(dating);
            self.dating.insert(node, slice);
        }
    }

    pub fn set_path(&mut self, node: NodeId, file: &[u8]) {
        self.paths[node] = Some(file.into());
    }

    /// Applies the `.ORDER` lines to the targets that are needed so far.
    pub(super) fn order(&mut self, graph: &Graph) {
        self.predecessors.clear();
        for line in &graph.order {
            let needed = || line.iter().copied().filter(|&node| self.needed[node]);
            for (earlier, later) in needed().zip(needed().skip(1)) {
                if earlier != later {
                    self.predecessors.entry(later).or_default().push(earlier);
                }
            }
        }
    }

    pub(super) fn need(&mut self, nodes: &[NodeId], needed_by: Option<NodeId>) {
        for &node in nodes {
            if !self.needed[node] && node != NodeId::WAIT {
                self.needed[node] = true;
                self.steps[node].needed_by = needed_by;
                self.open.push_back(node);
            }
        }
    }

    fn list(&self, slice: Slice) -> &[NodeId] {
        &self.lists[slice.start as usize..slice.end as usize]
    }

    pub(super) fn store(&mut self, nodes: &[NodeId]) -> Slice {
        let start = self.lists.len() as u32;
        self.lists.extend_from_slice(nodes);
        Slice { start, end: self.lists.len() as u32 }
    }
}
