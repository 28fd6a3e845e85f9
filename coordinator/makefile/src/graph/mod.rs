//! Targets, their sources and their commands, and all else that rules say, as the makefiles state them.
//!
//! What changes while a build runs (times, paths, states) is kept by the builder in tables indexed by
//! [`NodeId`].

mod attributes;
mod guards;
mod index;
mod names;
mod node;
mod switches;

use std::ops::{Index, IndexMut};

pub use self::attributes::Attributes;
pub use self::guards::Guards;
use self::index::NameIndex;
use self::names::NameHasher;
pub use self::node::{Command, Node, NodeId, Operator};
pub use self::switches::Switches;

#[derive(Clone, Copy)]
struct Name {
    start: usize,
    len: u32,
}

/// How many names [`Graph::find_each`] takes.
pub(crate) const BATCH: usize = 32;

pub struct Graph {
    nodes: Vec<Node>,
    names: Vec<Name>,
    text: Vec<u8>,
    by_name: NameIndex,
    hasher: NameHasher,
    cohorts: foldhash::HashMap<NodeId, Vec<NodeId>>,
    pub pattern_rules: Vec<PatternRule>,
    pub guards: Guards,
    pub switches: Switches,
    /// The targets of each `.ORDER` line.
    pub order: Vec<Vec<NodeId>>,
    /// The targets of the command line or of `.MAIN`.
    pub(crate) goals: Vec<Vec<u8>>,
    /// What is made if there are no goals.
    pub(crate) first_target: Option<NodeId>,
}

impl Default for Graph {
    fn default() -> Graph {
        let mut graph = Graph {
            nodes: Vec::new(),
            names: Vec::new(),
            text: Vec::new(),
            by_name: NameIndex::default(),
            hasher: NameHasher::default(),
            cohorts: foldhash::HashMap::default(),
            pattern_rules: Vec::new(),
            guards: Guards::default(),
            switches: Switches::default(),
            order: Vec::new(),
            goals: Vec::new(),
            first_target: None,
        };
        let wait = graph.add_unlisted(b".WAIT");
        graph[wait].attributes = Attributes::PHONY | Attributes::NOTMAIN | Attributes::SPECIAL;
        graph
    }
}

impl Graph {
    /// One more than the highest id.
    pub fn node_count(&self) -> usize {
        self.nodes.len()
    }

    pub fn ids(&self) -> impl Iterator<Item = NodeId> + use<> {
        self.ids_from(0)
    }

    /// All but the first `seen`.
    pub fn ids_from(&self, seen: usize) -> impl Iterator<Item = NodeId> + use<> {
        (seen..self.nodes.len()).map(NodeId::from_index)
    }

    #[inline]
    pub fn name(&self, id: NodeId) -> &[u8] {
        let Name { start, len } = self.names[id.index()];
        &self.text[start..start + len as usize]
    }

    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<NodeId> {
        let hash = self.hasher.hash(name) as u32;
        self.by_name.find(hash, self.by_name.first(hash), |id| names::equal(self.name(id), name))
    }

    /// [`Graph::find`] for each name. A lookup misses the cache up to three times, one after the other; taken a
    /// step at a time, the misses of many names overlap.
    pub(crate) fn find_each(&self, names: &[&[u8]]) -> [Option<NodeId>; BATCH] {
        let mut starts = [(0, 0); BATCH];
        let mut found = [None; BATCH];
        let starts = &mut starts[..names.len()];
        for ((hash, _), name) in starts.iter_mut().zip(names) {
            *hash = self.hasher.hash(name) as u32;
        }
        for (hash, first) in starts.iter_mut() {
            *first = self.by_name.first(*hash);
        }
        for (found, &(hash, first)) in found.iter_mut().zip(&*starts) {
            *found = self.by_name.find(hash, first, |_| true);
        }
        for (found, name) in found.iter_mut().zip(names) {
            if found.is_some_and(|id| !names::equal(self.name(id), name)) {
                *found = self.find(name);
            }
        }
        found
    }

    /// The node of this name, made if it is new.
    pub fn intern(&mut self, name: &[u8]) -> NodeId {
        self.find(name).unwrap_or_else(|| self.add(name))
    }

    /// Adds a node whose name [`Graph::find`] does not know.
    pub(crate) fn add(&mut self, name: &[u8]) -> NodeId {
        let id = self.add_unlisted(name);
        self.by_name.insert(self.hasher.hash(name) as u32, id);
        id
    }

    /// Adds a node that [`Graph::find`] never returns: a later `::` rule, or an inference rule.
    pub fn add_unlisted(&mut self, name: &[u8]) -> NodeId {
        let id = NodeId::from_index(self.nodes.len());
        self.names.push(Name { start: self.text.len(), len: name.len() as u32 });
        self.text.extend_from_slice(name);
        self.nodes.push(Node::default());
        id
    }

    /// The second and later `::` rules of a target, each an unlisted node of the same name. The first
    /// rule is the target's own node.
    pub fn cohorts(&self, id: NodeId) -> &[NodeId] {
        self.cohorts.get(&id).map_or(&[], Vec::as_slice)
    }

    /// The node that takes a target's sources and commands: its latest `::` rule, or itself.
    pub(crate) fn latest_rule(&self, id: NodeId) -> NodeId {
        let is_double = self[id].operator == Some(Operator::Double);
        if is_double { self.cohorts(id).last().copied().unwrap_or(id) } else { id }
    }

    pub(crate) fn add_cohort(&mut self, id: NodeId) -> NodeId {
        let name = self.name(id).to_vec();
        let cohort = self.add_unlisted(&name);
        self.cohorts.entry(id).or_default().push(cohort);
        cohort
    }

    /// An attribute of a `::` target holds for all its rules, wherever it was written.
    pub(crate) fn share_attributes_with_cohorts(&mut self) {
        for (target, cohorts) in &self.cohorts {
            let shared = self.nodes[target.index()].attributes;
            for cohort in cohorts {
                self.nodes[cohort.index()].attributes |= shared;
            }
        }
    }

    /// How many names can be found, and how many slots their table has.
    pub(crate) fn index_load(&self) -> (usize, usize) {
        self.by_name.load()
    }
}

impl Index<NodeId> for Graph {
    type Output = Node;

    #[inline]
    fn index(&self, id: NodeId) -> &Node {
        &self.nodes[id.index()]
    }
}

impl IndexMut<NodeId> for Graph {
    fn index_mut(&mut self, id: NodeId) -> &mut Node {
        &mut self.nodes[id.index()]
    }
}

/// Splits `lib.a(member.o)` into its archive and its member. For `lib.a((entry))` the member is `(entry)`.
pub fn archive_member(name: &[u8]) -> Option<(&[u8], &[u8])> {
    let inner = name.strip_suffix(b")")?;
    let open = memchr::memchr(b'(', inner).filter(|&open| open > 0)?;
    Some((&inner[..open], &inner[open + 1..]))
}

/// A rule whose targets hold `%`.
#[derive(Clone, Debug)]
pub struct PatternRule {
    pub targets: Vec<Vec<u8>>,
    pub sources: Vec<Vec<u8>>,
    /// Holds the commands.
    pub rule: NodeId,
}
