//! The list of suffixes, and the rules that turn a file of one suffix into a file of another.
//!
//! Choosing a rule for a target is left to the builder.

use std::collections::BTreeSet;

use foldhash::HashMap;

use crate::{Graph, Node, NodeId};

/// A suffix rule. `from` and `to` index [`Suffixes::list`]; `to` is `None` for a single-suffix rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transform {
    pub from: usize,
    pub to: Option<usize>,
    /// Holds the commands, sources and attributes. Unless rules may precede their suffixes, one that does has none
    /// of these, nor an operator: bmake chooses it and makes its source, but cannot apply it.
    pub rule: NodeId,
}

#[derive(Clone, Debug)]
pub struct Suffix {
    pub name: Vec<u8>,
    /// Named by `.LIBS`.
    pub(crate) is_library: bool,
    /// Named by `.INCLUDES`.
    pub(crate) is_included: bool,
}

#[derive(Default)]
pub struct Suffixes {
    /// In the order of `.SUFFIXES`.
    pub list: Vec<Suffix>,
    by_name: HashMap<Vec<u8>, usize>,
    /// The suffix that `.NULL` named.
    pub null: Option<usize>,
    /// By name. A rule outlives `.SUFFIXES:`, and is in force whenever its suffixes are.
    rules: HashMap<Vec<u8>, NodeId>,
    /// Targets that became rules because a suffix was declared after them.
    pub(crate) adopted: Vec<NodeId>,
    /// The lengths that suffixes have.
    lengths: BTreeSet<usize>,
    /// The bytes that they start with, and whether any holds a slash. Few other names get past this.
    first_bytes: Vec<u8>,
    any_slash: bool,
    /// The nodes whose names do, by the length of a suffix. Only they can become rules.
    rule_like: HashMap<usize, ByEnds>,
}

/// The nodes among the first `nodes_seen`, by the first and by the last bytes of their names.
#[derive(Default)]
struct ByEnds {
    nodes: HashMap<Vec<u8>, Vec<NodeId>>,
    nodes_seen: usize,
}

impl Suffixes {
    pub fn find(&self, name: &[u8]) -> Option<usize> {
        self.by_name.get(name).copied()
    }

    /// The first declared suffix that a file's name ends with.
    pub(crate) fn of_file(&self, name: &[u8]) -> Option<usize> {
        self.lengths.range(..=name.len()).filter_map(|length| self.find(&name[name.len() - length..])).min()
    }

    pub(crate) fn clear(&mut self) {
        *self = Suffixes { rules: std::mem::take(&mut self.rules), ..Suffixes::default() };
    }

    /// Each way to read a name as one suffix, or as two.
    fn readings(&self, name: &[u8]) -> impl Iterator<Item = (usize, Option<usize>)> {
        self.lengths.range(..=name.len()).filter_map(|&length| match name.split_at(length) {
            (from, []) => Some((self.find(from)?, None)),
            (from, to) => Some((self.find(from)?, Some(self.find(to)?))),
        })
    }

    fn is_rule_like(&self, name: &[u8]) -> bool {
        name.first().is_some_and(|first| self.first_bytes.contains(first))
            && (self.any_slash || !name.contains(&b'/'))
    }

    pub(crate) fn add(&mut self, name: &[u8]) {
        if !self.is_rule_like(name) {
            self.first_bytes.extend(name.first());
            self.any_slash |= name.contains(&b'/');
            self.rule_like.clear();
        }
        self.lengths.insert(name.len());
        self.by_name.insert(name.to_vec(), self.list.len());
        self.list.push(Suffix { name: name.to_vec(), is_library: false, is_included: false });
    }

    /// The nodes that could be rules, and that start or end with this suffix.
    pub(crate) fn nodes_with(&mut self, suffix: &[u8], graph: &Graph) -> Vec<NodeId> {
        let mut index = self.rule_like.remove(&suffix.len()).unwrap_or_default();
        for node in graph.ids_from(std::mem::replace(&mut index.nodes_seen, graph.node_count())) {
            let name = graph.name(node);
            if let Some(rest) = name.len().checked_sub(suffix.len()).filter(|_| self.is_rule_like(name)) {
                for end in [&name[..suffix.len()], &name[rest..]] {
                    index.nodes.entry(end.to_vec()).or_default().push(node);
                }
            }
        }
        let mut nodes = index.nodes.remove(suffix).unwrap_or_default();
        self.rule_like.insert(suffix.len(), index);
        nodes.dedup();
        nodes
    }

    pub(crate) fn names_a_rule(&self, name: &[u8]) -> bool {
        self.is_rule_like(name) && self.readings(name).next().is_some()
    }

    /// The suffix rules in force, ordered by `to` and then `from`. Worked out at each call.
    pub fn transforms(&self, graph: &Graph) -> Vec<Transform> {
        let adopted = self.adopted.iter().filter(|&&rule| !self.rules.contains_key(graph.name(rule)));
        let mut transforms = Vec::new();
        for &rule in self.rules.values().chain(adopted) {
            // A rule with neither commands nor sources is how a makefile removes one.
            let Node { operator, commands, sources, .. } = &graph[rule];
            if operator.is_none() || !commands.is_empty() || !sources.is_empty() {
                let readings = self.readings(graph.name(rule));
                transforms.extend(readings.map(|(from, to)| Transform { from, to, rule }));
            }
        }
        transforms.sort_unstable_by_key(|transform| (transform.to, transform.from));
        transforms
    }

    /// The node of the suffix rule of this name, made if it is new.
    pub(crate) fn rule(&mut self, name: &[u8], graph: &mut Graph) -> NodeId {
        *self.rules.entry(name.to_vec()).or_insert_with(|| graph.add_unlisted(name))
    }
}
