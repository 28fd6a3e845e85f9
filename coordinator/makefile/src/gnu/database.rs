//! `-p`: all variables and rules, in the layout that shells' completions and editors read.

use super::definitions::{Definitions, Operator};
use super::mistake::shown;
use super::rules::{Kind, Marks, PatternRule, PatternSources};
use super::variables::{Origin, Variable};
use crate::text::double_dollars;
use crate::{Diagnostics, Graph, NodeId, Span};

pub(super) struct Database<'d> {
    pub definitions: &'d Definitions,
    pub graph: &'d Graph,
    pub diagnostics: &'d Diagnostics,
    pub text: Vec<u8>,
}

impl Database<'_> {
    /// `now` is the time in words.
    pub fn print(mut self, now: &str) -> Vec<u8> {
        self.line(format!("\n# Make data base, printed on {now}\n\n# Variables\n"));
        for (name, variable) in self.definitions.variables.globals() {
            self.variable(b"", name, variable);
        }
        self.line("\n# Pattern-specific Variable Values");
        for variable in &self.definitions.pattern_variables {
            let operator: &[u8] = match variable.operator {
                Operator::Recursive => b" = ",
                Operator::Simple => b" := ",
                Operator::Escaped => b" :::= ",
                Operator::Append => b" += ",
                Operator::IfUndefined => b" ?= ",
                Operator::Shell => b" != ",
            };
            self.line(
                [b"\n", variable.pattern.text(), b" :\n# ", &variable.name, operator, &variable.value]
                    .concat(),
            );
        }
        self.line("\n# Directories\n\n\n# Implicit Rules");
        for rule in self.definitions.rules.patterns.iter() {
            self.pattern_rule(rule);
        }
        self.line(format!("\n# {} implicit rules.\n\n# Files", self.definitions.rules.patterns.len()));
        for node in self.graph.ids().filter(|&node| self.definitions.rules[node].is(Marks::KNOWN)) {
            match self.definitions.rules[node].double_colon_rules() {
                [] => self.target(node, node),
                rules => {
                    for &rule in rules {
                        self.target(node, rule);
                    }
                }
            }
        }
        self.line("\n# files hash-table stats:\n\n# VPATH Search Paths\n");
        for (pattern, directories) in &self.definitions.search.selective {
            self.line([b"vpath ", pattern.text(), b" ", &directories.join(&b':')].concat());
        }
        match &self.definitions.search.general[..] {
            [] => self.line("\n# No general ('VPATH' variable) search path."),
            general => self.line(
                [b"\n# General ('VPATH' variable) search path:\n# ", &general.join(&b':')[..]].concat(),
            ),
        }
        self.line(format!("\n# Finished Make data base on {now}\n"));
        self.text
    }

    fn line(&mut self, text: impl AsRef<[u8]>) {
        self.text.extend_from_slice(text.as_ref());
        self.text.push(b'\n');
    }

    fn place(&self, at: Span) -> Option<String> {
        Some(format!("(from '{}', line {})", shown(self.diagnostics.file_of(at)?), at.line))
    }

    fn variable(&mut self, prefix: &[u8], name: &[u8], variable: &Variable) {
        let origin = match variable.origin {
            Origin::File => "makefile",
            Origin::EnvironmentOverride => "environment under -e",
            Origin::Override => "'override' directive",
            other => other.name(),
        };
        let private = if variable.is_private { " private" } else { "" };
        let place = self.place(variable.at).map(|place| format!(" {place}")).unwrap_or_default();
        self.line(format!("# {origin}{private}{place}"));
        let value = &variable.value[..];
        if variable.is_recursive && value.contains(&b'\n') {
            return self.line([prefix, b"define ", name, b"\n", value, b"\nendef"].concat());
        }
        let operator: &[u8] = match (variable.appends, variable.is_recursive) {
            (true, _) => b" += ",
            (false, true) => b" = ",
            (false, false) => b" := ",
        };
        let value = if variable.is_recursive { value.to_vec() } else { double_dollars(value) };
        self.line([prefix, name, operator, &value].concat());
    }

    /// The order-only ones come last, after a bar.
    fn sources<'n>(&mut self, sources: impl Iterator<Item = (&'n [u8], Kind)>) {
        let (order_only, plain): (Vec<_>, Vec<_>) =
            sources.partition(|(_, kind)| kind.contains(Kind::ORDER_ONLY));
        for (position, (name, kind)) in plain.iter().chain(&order_only).enumerate() {
            let bar: &[u8] = if position == plain.len() { b" |" } else { b"" };
            let wait: &[u8] = if kind.contains(Kind::AFTER_WAIT) { b" .WAIT " } else { b" " };
            self.text.extend([bar, wait, name].concat());
        }
        self.text.push(b'\n');
    }

    fn recipe(&mut self, recipe: Option<NodeId>) {
        let Some(recipe) = recipe.map(|recipe| &self.graph[recipe]) else { return };
        let place = self.place(recipe.at).unwrap_or_else(|| "(built-in)".to_owned());
        self.line(format!("#  recipe to execute {place}:"));
        for command in &recipe.commands {
            self.line([&[self.definitions.recipe_prefix], &command.text[..]].concat());
        }
    }

    fn pattern_rule(&mut self, rule: &PatternRule) {
        let targets = Vec::from_iter(rule.targets.iter().map(|target| target.text())).join(&b' ');
        let colons: &[u8] = if rule.is_terminal { b"::" } else { b":" };
        self.text.extend([b"\n", &targets[..], colons].concat());
        match &rule.sources {
            PatternSources::Listed(listed) => {
                self.sources(listed.iter().map(|(name, kind)| (name.text(), *kind)))
            }
            PatternSources::Deferred(text) => self.line(text),
        }
        self.recipe(rule.recipe);
    }

    /// `rule` is the node itself, or one of its `::` rules.
    fn target(&mut self, node: NodeId, rule: NodeId) {
        let Database { definitions, graph, .. } = *self;
        let name = graph.name(node);
        let target = &definitions.rules[node];
        self.text.push(b'\n');
        if let Some(&set) = definitions.variables.of_targets.get(&node) {
            for (symbol, variable) in definitions.variables.in_set(set) {
                self.variable(&[name, b": "].concat(), definitions.variables.name(*symbol), variable);
            }
        }
        if !target.is(Marks::TARGET) {
            self.line("# Not a target:");
        }
        self.text.extend([name, if rule == node { b":" } else { b"::" }].concat());
        self.sources(
            definitions.rules[rule].sources.iter().map(|source| (graph.name(source.node), source.kind)),
        );
        let notes = [
            (Marks::PRECIOUS, "Precious file (prerequisite of .PRECIOUS)."),
            (Marks::PHONY, "Phony target (prerequisite of .PHONY)."),
            (Marks::GOAL, "Command line target."),
            (Marks::INTERMEDIATE, "File is an intermediate prerequisite."),
        ];
        for (_, note) in notes.iter().filter(|(mark, _)| target.is(*mark)) {
            self.line(format!("#  {note}"));
        }
        let searched = if target.is(Marks::SEARCHED) { "has" } else { "has not" };
        self.line(format!("#  Implicit rule search {searched} been done."));
        if let Some(stem) = definitions.rules[rule].stem() {
            self.line([b"#  Implicit/static pattern stem: '", stem, b"'"].concat());
        }
        self.recipe(definitions.rules[rule].recipe);
    }
}
