//! The list of suffixes, and the rules that turn a file of one suffix into a file of another.
//!
//! Choosing a rule for a target is left to the builder.

use std::collections::BTreeSet;

use foldhash::HashMap;

use crate::problem::Problem;
use crate::search::SearchPath;
use crate::text::Show;
use crate::{Attributes, Graph, Makefile, Node, NodeId, Origin};

/// A suffix rule. `from` and `to` index [`Makefile::suffixes`]; `to` is `None` for a single-suffix rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transform {
    pub from: usize,
    pub to: Option<usize>,
    /// Holds the commands, sources and attributes. In the BSD dialect a rule written before its suffixes
    /// has none of these, nor an operator: bmake chooses it and makes its source, but cannot apply it.
    pub rule: NodeId,
}

#[derive(Clone, Debug)]
pub struct Suffix {
    pub name: Vec<u8>,
    /// Named by `.LIBS`.
    pub(crate) is_library: bool,
    /// Named by `.INCLUDES`.
    pub(crate) is_included: bool,
    pub(crate) path: SearchPath,
}

#[derive(Default)]
pub(crate) struct Suffixes {
    pub list: Vec<Suffix>,
    by_name: HashMap<Vec<u8>, usize>,
    pub null: Option<usize>,
    /// By name. A rule outlives `.SUFFIXES:`, and is in force whenever its suffixes are.
    rules: HashMap<Vec<u8>, NodeId>,
    /// Targets that became rules because a suffix was declared after them.
    adopted: Vec<NodeId>,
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
    pub fn of_file(&self, name: &[u8]) -> Option<usize> {
        self.lengths.range(..=name.len()).filter_map(|length| self.find(&name[name.len() - length..])).min()
    }

    pub fn clear(&mut self) {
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

    fn add(&mut self, name: &[u8]) {
        if !self.is_rule_like(name) {
            self.first_bytes.extend(name.first());
            self.any_slash |= name.contains(&b'/');
            self.rule_like.clear();
        }
        self.lengths.insert(name.len());
        self.by_name.insert(name.to_vec(), self.list.len());
        let path = SearchPath::default();
        self.list.push(Suffix { name: name.to_vec(), is_library: false, is_included: false, path });
    }

    /// The nodes that could be rules, and that start or end with this suffix.
    fn nodes_with(&mut self, suffix: &[u8], graph: &Graph) -> Vec<NodeId> {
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

    pub fn names_a_rule(&self, name: &[u8]) -> bool {
        self.is_rule_like(name) && self.readings(name).next().is_some()
    }
}

impl Makefile {
    /// In the order of `.SUFFIXES`.
    pub fn suffixes(&self) -> &[Suffix] {
        &self.suffixes.list
    }

    /// The suffix that `.NULL` named.
    pub fn null_suffix(&self) -> Option<usize> {
        self.suffixes.null
    }

    /// The suffix rules in force, ordered by `to` and then `from`. Worked out at each call.
    pub fn transforms(&self) -> Vec<Transform> {
        let Suffixes { rules, adopted, .. } = &self.suffixes;
        let adopted = adopted.iter().filter(|&&rule| !rules.contains_key(self.graph.name(rule)));
        let mut transforms = Vec::new();
        for &rule in rules.values().chain(adopted) {
            // A rule with neither commands nor sources is how a makefile removes one.
            let Node { operator, commands, sources, .. } = &self.graph[rule];
            if operator.is_none() || !commands.is_empty() || !sources.is_empty() {
                let readings = self.suffixes.readings(self.graph.name(rule));
                transforms.extend(readings.map(|(from, to)| Transform { from, to, rule }));
            }
        }
        transforms.sort_unstable_by_key(|transform| (transform.to, transform.from));
        transforms
    }

    /// The emptied node of a suffix rule that is being defined, perhaps anew.
    pub(crate) fn define_transform(&mut self, name: &[u8]) -> NodeId {
        self.debug(b's', || format!("defining the suffix rule {}", Show(name)));
        let rule = *self.suffixes.rules.entry(name.to_vec()).or_insert_with(|| self.graph.add_unlisted(name));
        self.graph[rule] = Node { attributes: Attributes::TRANSFORM, at: self.at, ..Node::default() };
        rule
    }

    /// Earlier targets may become suffix rules by this.
    pub(crate) fn add_suffix(&mut self, name: &[u8]) {
        if self.suffixes.find(name).is_some() {
            return;
        }
        self.debug(b's', || format!("adding the suffix {}", Show(name)));
        self.suffixes.add(name);
        for node in self.suffixes.nodes_with(name, &self.graph) {
            if self.graph[node].operator.is_some() && self.becomes_a_rule(node, name) {
                self.adopt(node);
            }
        }
    }

    /// bmake looks only at targets in which the new suffix comes second.
    fn becomes_a_rule(&self, node: NodeId, suffix: &[u8]) -> bool {
        let name = self.graph.name(node);
        !(!self.options.dialect.inference.rules_may_precede_suffixes && name.starts_with(suffix))
            && self.suffixes.names_a_rule(name)
            && self.graph.find(name) == Some(node)
    }

    fn adopt(&mut self, node: NodeId) {
        self.graph[node].attributes |= Attributes::TRANSFORM;
        self.graph[node].sources.clear();
        if self.options.dialect.inference.rules_may_precede_suffixes {
            self.suffixes.adopted.push(node);
        } else if !self.graph[node].commands.is_empty() {
            let name = self.graph.name(node).to_vec();
            self.warn(Problem::RuleBeforeSuffix(&name));
            let hollow = self.graph.add_unlisted(&name);
            self.graph[hollow].attributes = Attributes::TRANSFORM;
            self.suffixes.adopted.push(hollow);
        }
        if self.first_target == Some(node) {
            self.first_target = self.graph.ids_from(node.index()).find(|&next| self.may_be_main(next));
        }
    }

    /// Sets `.INCLUDES` and `.LIBS` to the search paths of the marked suffixes, as compiler flags.
    pub(crate) fn publish_suffix_paths(&mut self) {
        let flags = |makefile: &Makefile, flag: &[u8], marked: fn(&Suffix) -> bool| {
            let mut directories: Vec<&[u8]> = Vec::new();
            for suffix in
                makefile.suffixes().iter().filter(|suffix| marked(suffix) && !suffix.path.is_empty())
            {
                for directory in makefile.search.names(&suffix.path) {
                    if !directories.contains(&directory) {
                        directories.push(directory);
                    }
                }
            }
            directories.iter().flat_map(|directory| [b" ", flag, directory].concat()).collect::<Vec<u8>>()
        };
        if self.options.dialect.startup.defines_lists {
            self.set(b".INCLUDES", &flags(self, b"-I", |suffix| suffix.is_included), Origin::Makefile);
            self.set(b".LIBS", &flags(self, b"-L", |suffix| suffix.is_library), Origin::Makefile);
        }
    }
}
