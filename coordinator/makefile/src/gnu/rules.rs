//! What the rules say of each target, and the pattern rules. Names and recipes lie in the graph.
//!
//! A search for an implicit rule adds to this, as an explicit rule would have.

use std::ops::{Index, IndexMut};
use std::rc::Rc;

use super::pattern::Pattern;
use crate::{Graph, NodeId};

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Marks: u16 {
        /// The makefile or a search has named it. The graph may hold other names too.
        const KNOWN = 1 << 0;
        /// A rule names it, other than by a pattern, so no chain of rules makes it intermediate.
        const MENTIONED = 1 << 1;
        const TARGET = 1 << 2;
        const DOUBLE_COLON = 1 << 3;
        const PHONY = 1 << 4;
        const PRECIOUS = 1 << 5;
        const SILENT = 1 << 6;
        const IGNORE = 1 << 7;
        const INTERMEDIATE = 1 << 8;
        const SECONDARY = 1 << 9;
        const NOT_INTERMEDIATE = 1 << 10;
        const LOW_RESOLUTION = 1 << 11;
        /// The command line names it.
        const GOAL = 1 << 12;
        /// No implicit rule is to be sought for it, or one has been.
        const SEARCHED = 1 << 13;
        /// Some of its sources are [`Kind::DEFERRED`].
        const HAS_DEFERRED = 1 << 14;
        /// Its sources are made one at a time.
        const NOT_PARALLEL = 1 << 15;
    }

    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Kind: u8 {
        const ORDER_ONLY = 1 << 0;
        /// `.WAIT` stands before it.
        const AFTER_WAIT = 1 << 1;
        /// From `.EXTRA_PREREQS`, and so in no automatic variable.
        const EXTRA = 1 << 2;
        /// The node's name is a text that is to be expanded a second time.
        const DEFERRED = 1 << 3;
        /// That text is of a static pattern rule.
        const STATIC = 1 << 4;
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Source {
    pub node: NodeId,
    pub kind: Kind,
}

#[derive(Clone, Debug, Default)]
pub struct Target {
    pub marks: Marks,
    /// The node that holds the commands.
    pub recipe: Option<NodeId>,
    pub sources: Vec<Source>,
    rare: Option<Box<Rare>>,
}

/// What few targets have.
#[derive(Clone, Debug, Default)]
struct Rare {
    stem: Option<Vec<u8>>,
    group: Option<Rc<[NodeId]>>,
    rules: Vec<NodeId>,
    rule_of: Option<NodeId>,
}

impl Target {
    #[inline]
    pub fn is(&self, marks: Marks) -> bool {
        self.marks.intersects(marks)
    }

    pub fn stem(&self) -> Option<&[u8]> {
        self.rare.as_ref()?.stem.as_deref()
    }

    pub fn set_stem(&mut self, stem: Vec<u8>) {
        self.rare.get_or_insert_default().stem = Some(stem);
    }

    /// The targets that one run of its recipe makes. It may be among them itself.
    pub fn group(&self) -> Option<&Rc<[NodeId]>> {
        self.rare.as_ref()?.group.as_ref()
    }

    pub fn set_group(&mut self, group: Rc<[NodeId]>) {
        self.rare.get_or_insert_default().group = Some(group);
    }

    /// Each `::` rule is a node of its own, with the same name.
    pub fn double_colon_rules(&self) -> &[NodeId] {
        self.rare.as_ref().map_or(&[], |rare| &rare.rules)
    }

    /// For a `::` rule, its target.
    pub fn rule_of(&self) -> Option<NodeId> {
        self.rare.as_ref()?.rule_of
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PatternSources {
    Listed(Vec<(Pattern<'static>, Kind)>),
    /// A text that is expanded a second time, for each target that the rule is tried for.
    Deferred(Vec<u8>),
}

impl PatternSources {
    pub fn is_empty(&self) -> bool {
        matches!(self, PatternSources::Listed(listed) if listed.is_empty())
    }

    /// A rule replaces another with the same sources, whichever of them are order-only.
    fn has_same_names(&self, other: &PatternSources) -> bool {
        match (self, other) {
            (PatternSources::Listed(own), PatternSources::Listed(others)) => {
                own.iter().map(|(name, _)| name).eq(others.iter().map(|(name, _)| name))
            }
            _ => self == other,
        }
    }
}

#[derive(Clone, Debug)]
pub struct PatternRule {
    pub targets: Vec<Pattern<'static>>,
    pub sources: PatternSources,
    /// Without one, a rule with sources only cancels another.
    pub recipe: Option<NodeId>,
    /// Written with `::`, so that its sources must exist.
    pub is_terminal: bool,
}

/// What special targets have chosen for the whole make.
#[derive(Clone, Copy, Debug, Default)]
pub struct Modes {
    pub is_posix: bool,
    pub expands_again: bool,
    pub has_one_shell: bool,
    pub all_secondary: bool,
    pub none_intermediate: bool,
}

#[derive(Clone, Default)]
pub struct Rules {
    targets: Vec<Target>,
    unnamed: Target,
    pub patterns: Rc<Vec<PatternRule>>,
    pub suffixes: Vec<Vec<u8>>,
    pub modes: Modes,
    /// The recipe of `.DEFAULT`.
    pub default_recipe: Option<NodeId>,
    /// Those of the global `.EXTRA_PREREQS`, which every pattern rule has too.
    pub extra_sources: Vec<Source>,
}

impl Rules {
    /// The node of a name that the makefile or a search has named.
    #[inline]
    pub fn known(&self, name: &[u8], graph: &Graph) -> Option<NodeId> {
        graph.find(name).filter(|&node| self[node].is(Marks::KNOWN))
    }

    /// The target whose name and marks count for a node, which may be one of its `::` rules.
    pub fn owner(&self, node: NodeId) -> NodeId {
        self[node].rule_of().unwrap_or(node)
    }

    pub(super) fn add_double_colon_rule(&mut self, target: NodeId, graph: &mut Graph) -> NodeId {
        let name = graph.name(target).to_vec();
        let rule = graph.add_unlisted(&name);
        self[target].marks |= Marks::DOUBLE_COLON;
        self[target].rare.get_or_insert_default().rules.push(rule);
        self[rule].rare.get_or_insert_default().rule_of = Some(target);
        rule
    }

    /// A rule of the same targets and sources gives way to a makefile's, and stays if the new one is built in.
    pub(super) fn add_pattern_rule(&mut self, rule: PatternRule, replaces: bool) {
        let patterns = Rc::make_mut(&mut self.patterns);
        let is_same = |old: &PatternRule| {
            rule.targets.iter().any(|target| old.targets.iter().all(|other| other == target))
                && old.sources.has_same_names(&rule.sources)
        };
        match patterns.iter().position(is_same) {
            Some(_) if !replaces => return,
            Some(old) => drop(patterns.remove(old)),
            None => {}
        }
        patterns.push(rule);
    }
}

impl Index<NodeId> for Rules {
    type Output = Target;

    #[inline]
    fn index(&self, node: NodeId) -> &Target {
        self.targets.get(node.index()).unwrap_or(&self.unnamed)
    }
}

impl IndexMut<NodeId> for Rules {
    #[inline]
    fn index_mut(&mut self, node: NodeId) -> &mut Target {
        if node.index() >= self.targets.len() {
            self.targets.resize_with(node.index() + 1, Target::default);
        }
        &mut self.targets[node.index()]
    }
}
