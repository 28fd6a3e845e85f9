//! The rule that is being read: its targets, their sources, and the commands that follow.

use std::rc::Rc;

use super::special::{Special, special_of};
use crate::budget::BYTES_PER_SOURCE;
use crate::graph::BATCH;
use crate::problem::Problem;
use crate::targets::Targets;
use crate::text::take_fields;
use crate::wildcards::is_unexpanded;
use crate::{Attributes, Command, Fatal, Node, NodeId, Operator, Span, foreign};

#[derive(Default)]
pub(super) struct Rule {
    /// Where it is; `None` outside any rule.
    at: Option<Span>,
    nodes: Vec<NodeId>,
    /// Whether a command has been read, so that `nodes` holds those that take the commands.
    has_commands: bool,
    /// Reused for the sources of each line.
    sources: Vec<NodeId>,
}

impl Rule {
    pub fn is_open(&self) -> bool {
        self.at.is_some()
    }

    pub fn nodes(&self) -> &[NodeId] {
        &self.nodes
    }

    pub fn open(&mut self, at: Span) {
        self.close();
        self.at = Some(at);
    }

    pub fn close(&mut self) {
        self.at = None;
        self.nodes.clear();
        self.has_commands = false;
    }

    /// Enters the targets of a line. Returns the special target, if the sources are meant for one.
    pub fn add_targets(
        &mut self,
        names: &[&[u8]],
        operator: Operator,
        targets: &mut Targets,
    ) -> Result<Option<Special>, Fatal> {
        let dialect = targets.paths.dialect;
        let mut special: Option<Special> = None;
        for (position, &name) in names.iter().enumerate() {
            let mut meaning = special_of(name, dialect);
            match meaning {
                None => foreign::check_target(name, position, targets.diagnostics)?,
                Some(Special::Main)
                    if dialect.syntax.late_main_is_ordinary && !targets.graph.goals.is_empty() =>
                {
                    meaning = None
                }
                Some(_) => {}
            }
            match (&mut special, meaning) {
                (Some(Special::Path(suffixes)), Some(Special::Path(more))) => suffixes.extend(more),
                (Some(Special::Attribute(given)), Some(Special::Attribute(more)))
                    if (*given | more).intersects(Attributes::GUARDS) =>
                {
                    *given |= more;
                }
                (Some(_), _) => targets.diagnostics.warn(Problem::SpecialNotAlone(name)),
                (None, Some(Special::Node { replaces })) => {
                    let node = targets.node(name);
                    if replaces {
                        targets.graph[node] = Node::default();
                    }
                    targets.graph[node].attributes |= Attributes::SPECIAL | Attributes::NOTMAIN;
                    self.add_node(node, operator, targets);
                    special = Some(Special::Node { replaces });
                }
                (None, Some(meaning)) => {
                    if position > 0 {
                        targets.diagnostics.warn(Problem::SpecialNotAlone(names[0]));
                        self.nodes.clear();
                    }
                    special = Some(meaning);
                }
                (None, None) if is_unexpanded(name, dialect) || name.contains(&b'(') => {
                    let names = match name.contains(&b'(') {
                        true => targets.wildcards().members(name)?,
                        false => targets.wildcards().expand(name.to_vec(), |_, _| Vec::new())?,
                    };
                    for name in names {
                        self.add_name(&name, operator, targets);
                    }
                }
                (None, None) => self.add_name(name, operator, targets),
            }
        }
        Ok(special)
    }

    fn add_name(&mut self, name: &[u8], operator: Operator, targets: &mut Targets) {
        let node = targets.target(name);
        if foreign::is_gnu_special(name) {
            targets.graph[node].attributes |= Attributes::NOTMAIN;
        }
        self.add_node(node, operator, targets);
    }

    pub fn add_node(&mut self, node: NodeId, operator: Operator, targets: &mut Targets) {
        if targets.add_rule(node, operator) {
            self.nodes.push(node);
        }
    }

    pub fn add_sources(&mut self, mut text: &[u8], targets: &mut Targets) -> Result<(), Fatal> {
        let sources = &mut self.sources;
        sources.clear();
        let mut attributes = Attributes::empty();
        let mut add = |name: &[u8], known: Option<NodeId>, targets: &mut Targets| match name {
            b".WAIT" => sources.push(NodeId::WAIT),
            [b'.', b'A'..=b'Z', ..] if let Some(more) = Attributes::of_source(name) => attributes |= more,
            _ => sources.push(known.unwrap_or_else(|| targets.node(name))),
        };
        if !targets.paths.spaced_prefix.is_empty() || memchr::memchr2(b'(', b'$', text).is_some() {
            for name in targets.wildcards().names(text)? {
                add(&name, None, targets);
            }
        } else {
            // Most of a large makefile is long lists of plain names, which are looked up many at a time.
            let mut names = [&[][..]; BATCH];
            while !text.is_empty() {
                let count = take_fields(&mut text, &mut names);
                for (name, known) in names[..count].iter().zip(targets.graph.find_each(&names[..count])) {
                    add(name, known, targets);
                }
            }
        }
        targets.diagnostics.promise(self.nodes.len().saturating_mul(sources.len() * BYTES_PER_SOURCE))?;
        for &target in &self.nodes {
            targets.graph[target].attributes |= attributes;
            let latest = targets.graph.latest_rule(target);
            targets.graph[latest].sources.extend_from_slice(sources);
        }
        Ok(())
    }

    pub fn add_command(&mut self, text: &[u8], targets: &mut Targets) -> Result<(), Fatal> {
        let Some(rule_at) = self.at else {
            targets.diagnostics.error(Problem::CommandWithoutRule);
            return Ok(());
        };
        if !std::mem::replace(&mut self.has_commands, true) {
            self.begin_script(rule_at, targets);
        }
        targets.diagnostics.make_room(text.len() + self.nodes.len() * size_of::<Command>())?;
        targets.diagnostics.spend(self.nodes.len() / 2)?;
        let command = Command { text: Rc::from(text), at: targets.diagnostics.at };
        for &target in &self.nodes {
            let node = &mut targets.graph[target];
            // Most scripts are one line, and a vector's first growth would make room for four.
            node.commands.reserve_exact(usize::from(node.commands.is_empty()));
            node.commands.push(command.clone());
        }
        Ok(())
    }

    /// Narrows the rule's targets to the nodes that take its commands.
    fn begin_script(&mut self, rule_at: Span, Targets { graph, paths, diagnostics, .. }: &mut Targets) {
        self.nodes.sort_unstable();
        self.nodes.dedup();
        self.nodes.retain_mut(|node| {
            *node = graph.latest_rule(*node);
            let target = graph.name(*node);
            if !graph[*node].commands.is_empty() {
                let earlier = graph[*node].at;
                let file = diagnostics.file_of(earlier).unwrap_or_default().to_vec();
                diagnostics.warn(Problem::SecondScript { target, file: &file, line: earlier.line });
                return false;
            }
            if !paths.dialect.syntax.pattern_rules && target.contains(&b'%') {
                let command_at = std::mem::replace(&mut diagnostics.at, rule_at);
                diagnostics.caution(Problem::PatternRule(target));
                diagnostics.at = command_at;
            }
            graph[*node].at = rule_at;
            true
        });
    }
}
