//! Dependency lines, and the commands that follow them.

use std::rc::Rc;

use super::Reader;
use super::assignment::Assignment;
use super::lists::{split_command, take_target};
use super::special::{Special, special_of};
use crate::budget::{BYTES_PER_NODE, BYTES_PER_SOURCE, SCANNED_PER_STEP};
use crate::expand::Context;
use crate::problem::Problem;
use crate::text::{Cursor, trim, trim_start};
use crate::variables::Table;
use crate::{Attributes, Command, Dialect, Fatal, Makefile, NodeId, Operator, Span};

/// The dependency line that commands now belong to.
#[derive(Default)]
pub(super) struct Rule {
    /// Where it is; `None` outside any rule.
    at: Option<Span>,
    pub targets: Vec<NodeId>,
    /// Whether a command has been read, so that `targets` now holds the nodes that take them.
    has_commands: bool,
}

impl Rule {
    pub fn is_open(&self) -> bool {
        self.at.is_some()
    }

    pub fn open(&mut self, at: Span) {
        self.close();
        self.at = Some(at);
    }

    pub fn close(&mut self) {
        self.targets.clear();
        (self.at, self.has_commands) = (None, false);
    }
}

impl Makefile {
    pub(crate) fn may_be_main(&self, node: NodeId) -> bool {
        let never = Attributes::NOTMAIN
            | Attributes::USE
            | Attributes::USEBEFORE
            | Attributes::EXEC
            | Attributes::TRANSFORM;
        let name = self.graph.name(node);
        let reserved = !self.options.dialect.names.dot_target_may_be_main
            && name.starts_with(b".")
            && !name.contains(&b'/');
        self.graph[node].operator.is_some() && !self.graph[node].attributes.intersects(never) && !reserved
    }

    /// The node that takes a target's sources and commands: its latest `::` rule, or itself.
    fn latest_rule(&self, target: NodeId) -> NodeId {
        let cohorts = if self.graph[target].operator == Some(Operator::Double) {
            self.graph.cohorts(target)
        } else {
            &[]
        };
        cohorts.last().copied().unwrap_or(target)
    }
}

impl Reader<'_> {
    pub(super) fn dependency_line(&mut self, written: &[u8]) -> Result<(), Fatal> {
        self.refuse_foreign_line(written)?;
        let dialect = self.makefile.options.dialect;
        if dialect.syntax.grammar == crate::dialect::Grammar::Mach && self.mach_line(written)? {
            return Ok(());
        }
        let (head, command) = split_command(written);
        let expanded = self.makefile.expanded(head, Context::OVERRIDING)?;
        let (line, command) = match command {
            None if dialect.syntax.command_from_expansion => split_command(&expanded),
            _ => (&expanded[..], command),
        };
        let (mut cursor, mut names) = (Cursor::new(trim_start(line)), Vec::new());
        while let name @ [_, ..] = take_target(&mut cursor, dialect, &self.makefile.spaced_prefix) {
            names.push(name);
            cursor.skip_space();
        }
        let operators: [(&[u8], _); 3] =
            [(b"::", Operator::Double), (b":", Operator::Depends), (b"!", Operator::Force)];
        let Some((_, operator)) = operators.into_iter().find(|(symbol, _)| cursor.eat(symbol)) else {
            if !names.is_empty() || command.is_some() {
                self.refuse_line_without_operator(written);
            }
            return Ok(());
        };
        self.warn_of_indented_command(written);
        self.makefile.spend(names.len() + line.len() / SCANNED_PER_STEP)?;
        self.rule.open(self.makefile.at);
        let special = self.targets(&names, operator)?;
        let sources = trim(cursor.rest());
        match special {
            None | Some(Special::Node { replaces: false }) => self.sources(sources)?,
            Some(special) => self.special_sources(special, sources)?,
        }
        if self.makefile.first_target.is_none() {
            self.makefile.first_target =
                self.rule.targets.iter().copied().find(|&node| self.makefile.may_be_main(node));
        }
        // In POSIX, `target: ;` has a command, though an empty one.
        if let Some(command) = command
            .map(trim_start)
            .filter(|command| !command.is_empty() || dialect.syntax.empty_command_counts)
        {
            self.command(command)?;
        }
        Ok(())
    }

    /// Enters the targets of a line. Returns the special target, if the sources are meant for one.
    fn targets(&mut self, names: &[&[u8]], operator: Operator) -> Result<Option<Special>, Fatal> {
        let mut special: Option<Special> = None;
        for (position, &name) in names.iter().enumerate() {
            self.refuse_foreign_target(name, position)?;
            let mut meaning = special_of(name, self.makefile.options.dialect);
            // Once there are goals, bmake reads `.MAIN` as an ordinary target, which `target(.MAIN)` then sees.
            if matches!(meaning, Some(Special::Main))
                && self.makefile.options.dialect.syntax.late_main_is_ordinary
                && !self.makefile.goals.is_empty()
            {
                meaning = None;
            }
            match (&mut special, meaning) {
                (Some(Special::Path(suffixes)), Some(Special::Path(more))) => suffixes.extend(more),
                (Some(Special::Attribute(given)), Some(Special::Attribute(more)))
                    if (*given | more).intersects(Attributes::GUARDS) =>
                {
                    *given |= more;
                }
                (Some(_), _) => self.makefile.warn(Problem::SpecialNotAlone(name)),
                (None, Some(Special::Node { replaces })) => {
                    let node = self.special_node(name, replaces);
                    self.add_target(node, operator);
                    special = Some(Special::Node { replaces });
                }
                (None, Some(meaning)) => {
                    if position > 0 {
                        self.makefile.warn(Problem::SpecialNotAlone(names[0]));
                        self.rule.targets.clear();
                    }
                    special = Some(meaning);
                }
                (None, None) if self.makefile.is_unexpanded(name) || name.contains(&b'(') => {
                    for name in self.expand_target(name)? {
                        self.ordinary_target(&name, operator);
                    }
                }
                (None, None) => self.ordinary_target(name, operator),
            }
        }
        Ok(special)
    }

    fn expand_target(&mut self, name: &[u8]) -> Result<Vec<Vec<u8>>, Fatal> {
        if name.contains(&b'(') || !self.makefile.has_wildcards(name) {
            self.makefile.members_of(name)
        } else {
            self.makefile.expand_wildcards(name, &[])
        }
    }

    fn ordinary_target(&mut self, name: &[u8], operator: Operator) {
        let makefile = &mut *self.makefile;
        let node = if makefile.suffixes.names_a_rule(name) {
            makefile.define_transform(name)
        } else {
            makefile.node(name)
        };
        if super::foreign::is_gnu_special(name) {
            makefile.graph[node].attributes |= Attributes::NOTMAIN;
        }
        self.add_target(node, operator);
    }

    pub(super) fn add_target(&mut self, node: NodeId, operator: Operator) {
        let (graph, at) = (&mut self.makefile.graph, self.makefile.at);
        match graph[node].operator {
            None => (graph[node].operator, graph[node].at) = (Some(operator), at),
            Some(earlier) if earlier != operator => {
                let name = graph.name(node).to_vec();
                return self.makefile.error(Problem::MixedOperators(&name));
            }
            Some(Operator::Double) => {
                self.makefile.budget.note_promise(BYTES_PER_NODE + graph.name(node).len());
                let cohort = graph.add_cohort(node);
                (graph[cohort].operator, graph[cohort].at) = (Some(operator), at);
                graph[cohort].attributes = graph[node].attributes;
            }
            Some(_) => {}
        }
        self.rule.targets.push(node);
    }

    fn sources(&mut self, text: &[u8]) -> Result<(), Fatal> {
        if memchr::memchr3(b'=', b'|', b'%', text).is_some() {
            if let Some(assignment) =
                Assignment::parse(text, &Dialect::POSIX).filter(|found| !found.name.is_empty())
                && self.makefile.options.dialect.syntax.target_assignments
                && self.makefile.boolean(b".MAKE.TARGET_LOCAL_VARIABLES", true)?
            {
                let targets = self.rule.targets.clone();
                return targets
                    .into_iter()
                    .try_for_each(|node| self.assignment(&assignment, Table::Target(node)));
            }
            self.refuse_foreign_sources(text)?;
        }
        let Reader { makefile, sources, rule, .. } = self;
        let mut attributes = Attributes::empty();
        sources.clear();
        makefile.each_source_and_node(text, |makefile, name, known| match name {
            b".WAIT" => sources.push(NodeId::WAIT),
            [b'.', b'A'..=b'Z', ..] if let Some(attribute) = Attributes::of_source(name) => {
                attributes |= attribute
            }
            _ => sources.push(known.unwrap_or_else(|| makefile.node(name))),
        })?;
        makefile.promise(rule.targets.len().saturating_mul(sources.len() * BYTES_PER_SOURCE))?;
        for &target in &rule.targets {
            makefile.graph[target].attributes |= attributes;
            let latest = makefile.latest_rule(target);
            makefile.graph[latest].sources.extend_from_slice(sources);
        }
        Ok(())
    }

    pub(super) fn command(&mut self, text: &[u8]) -> Result<(), Fatal> {
        let Some(rule_at) = self.rule.at else {
            self.makefile.error(Problem::CommandWithoutRule);
            return Ok(());
        };
        if !std::mem::replace(&mut self.rule.has_commands, true) {
            self.begin_script(rule_at);
        }
        self.makefile.make_room(text.len() + self.rule.targets.len() * size_of::<Command>())?;
        self.makefile.spend(self.rule.targets.len() / 2)?;
        let command = Command { text: Rc::from(text), at: self.makefile.at };
        for &target in &self.rule.targets {
            let node = &mut self.makefile.graph[target];
            // Most scripts are one line, and a vector's first growth would make room for four.
            node.commands.reserve_exact(usize::from(node.commands.is_empty()));
            node.commands.push(command.clone());
        }
        Ok(())
    }

    /// Narrows the rule's targets to the nodes that take its commands.
    fn begin_script(&mut self, rule_at: Span) {
        let Reader { makefile, rule, .. } = self;
        rule.targets.sort_unstable();
        rule.targets.dedup();
        rule.targets.retain_mut(|target| {
            *target = makefile.latest_rule(*target);
            let node = &mut makefile.graph[*target];
            if node.commands.is_empty() {
                node.at = rule_at;
                makefile.warn_of_pattern_rule(*target);
                return true;
            }
            let earlier = node.at;
            let (name, file) = (
                makefile.graph.name(*target).to_vec(),
                makefile.file_of(earlier).unwrap_or_default().to_vec(),
            );
            makefile.warn(Problem::SecondScript { target: &name, file: &file, line: earlier.line });
            false
        });
    }
}
