//! All that other crates ask of the language: reading the makefiles, and expanding text for a target.

use super::assignment::pattern_set;
use super::command::Shell;
use super::database::Database;
use super::definitions::Definitions;
use super::expander::{Expander, Progress};
use super::glob::glob;
use super::rules::{Kind, Marks, Source};
use super::scope::Scope;
use super::sources::{DeferredSources, Named, enter_sources, with_stem_references};
use super::startup::{self, Identity};
use super::syntax::{after_reference, backslashes_before};
use super::{environment, functions, makeflags, shell};
use crate::text::{is_blank, trim_start};
use crate::{Command, Environment, Fatal, Makefile, NodeId, Span, time};

pub struct Evaluator<'e> {
    definitions: &'e mut Definitions,
    makefile: &'e mut Makefile,
}

impl<'e> Evaluator<'e> {
    pub fn new(definitions: &'e mut Definitions, makefile: &'e mut Makefile) -> Self {
        Evaluator { definitions, makefile }
    }

    /// Works in a scope, as if on the line `at`.
    fn with<R>(&mut self, scope: &Scope, at: Span, work: impl FnOnce(&mut Expander) -> R) -> R {
        let Makefile { graph, diagnostics, .. } = &mut *self.makefile;
        let outer = std::mem::replace(&mut diagnostics.at, at);
        let progress = Progress::new(functions::find);
        let result =
            work(&mut Expander { definitions: self.definitions, graph, diagnostics, scope, progress });
        diagnostics.at = outer;
        result
    }

    fn globally<R>(&mut self, work: impl FnOnce(&mut Expander) -> R) -> R {
        self.with(&Scope::default(), Span::default(), work)
    }

    /// Takes in the environment and the command line. The inner error is what is wrong with the command line.
    pub fn take_arguments(
        &mut self,
        words: &[Vec<u8>],
        identity: &Identity,
    ) -> Result<Result<(), String>, Fatal> {
        self.globally(|expander| startup::take_arguments(words, identity, expander))
    }

    /// The name that a file on the command line has in the makefile.
    pub fn file_argument(&mut self, word: &[u8]) -> Result<Vec<u8>, Fatal> {
        self.globally(|expander| startup::file_argument(word, expander))
    }

    /// `read_early` has the name and the text of each makefile that cannot be read twice.
    pub fn read_makefiles(
        &mut self,
        directory: &[u8],
        read_early: &[(Vec<u8>, Vec<u8>)],
    ) -> Result<(), Fatal> {
        self.globally(|expander| startup::read_makefiles(directory, read_early, expander))?;
        self.makefile.paths.reading_is_over = true;
        Ok(())
    }

    /// Writes the flags to `MAKEFLAGS` anew: for the remaking of makefiles, or for the goals.
    pub fn publish_flags(&mut self, is_for_makefiles: bool) {
        makeflags::publish(self.definitions, is_for_makefiles);
    }

    pub fn default_goal(&mut self) -> Result<Option<NodeId>, Fatal> {
        self.globally(startup::default_goal)
    }

    /// The node of a name, which is known to the makefile from now on.
    pub fn enter(&mut self, name: &[u8]) -> NodeId {
        let node = self.makefile.graph.intern(name);
        self.definitions.rules[node].marks |= Marks::KNOWN;
        node
    }

    /// The variables that a target sees. `lineage` is the target, the one that needed it, and so on.
    pub fn scope(&mut self, lineage: impl Iterator<Item = NodeId>) -> Result<Scope, Fatal> {
        let mut scope = Scope { is_target: true, ..Scope::default() };
        if !self.definitions.has_target_variables() {
            return Ok(scope);
        }
        self.globally(|expander| {
            for (position, node) in lineage.enumerate() {
                scope.sets.extend(expander.definitions.variables.of_targets.get(&node));
                scope.sets.extend(pattern_set(node, expander)?);
                if position == 0 {
                    scope.own = scope.sets.len();
                }
            }
            Ok(scope)
        })
    }

    /// The value of a variable that the make itself has a use for.
    pub fn value_of(&mut self, name: &[u8], scope: &Scope) -> Result<Vec<u8>, Fatal> {
        self.with(scope, Span::default(), |expander| expander.value_of(name))
    }

    pub fn expand_command(&mut self, command: &Command, scope: &Scope) -> Result<Vec<u8>, Fatal> {
        self.with(scope, command.at, |expander| match memchr::memchr(b'\n', &command.text) {
            Some(_) => expander.expanded(&join_within_references(&command.text)),
            None => expander.expanded(&command.text),
        })
    }

    pub fn shell(&mut self, scope: &Scope) -> Result<Shell, Fatal> {
        self.with(scope, Span::default(), shell::shell)
    }

    pub fn environment(&mut self, scope: &Scope) -> Result<Environment, Fatal> {
        self.with(scope, Span::default(), environment::environment)
    }

    /// What a [`Kind::DEFERRED`] source stands for.
    pub fn expand_source(&mut self, source: Source, at: Span, scope: &Scope) -> Result<Vec<Source>, Fatal> {
        let text = self.makefile.graph.name(source.node);
        let text = if source.kind.contains(Kind::STATIC) {
            with_stem_references(text, b"$*")
        } else {
            text.to_vec()
        };

        self.with(scope, at, |expander| enter_sources(&expander.expanded(&text)?, expander))
    }

    /// What the next word of a pattern rule's sources stands for. `None` after the last.
    pub fn expand_next(
        &mut self,
        sources: &mut DeferredSources,
        scope: &Scope,
    ) -> Result<Option<Vec<Named>>, Fatal> {
        self.with(scope, Span::default(), |expander| sources.expand_next(expander))
    }

    /// The files that a name with wildcards stands for.
    pub fn glob(&mut self, name: &[u8]) -> Result<Vec<Vec<u8>>, Fatal> {
        self.definitions.has_looked_outside = true;
        glob(name, &*self.definitions.world, &mut self.makefile.diagnostics)
    }

    /// The text of `-p`.
    pub fn database(&self) -> Vec<u8> {
        let now = time::format(b"%a %b %e %H:%M:%S %Y", self.definitions.world.now(), true);
        let Makefile { graph, diagnostics, .. } = &*self.makefile;
        Database { definitions: self.definitions, graph, diagnostics, text: Vec::new() }
            .print(&String::from_utf8_lossy(&now))
    }
}

/// A command's continued lines are for the shell, but within a reference they are make's own.
fn join_within_references(text: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(text.len());
    let mut rest = text;
    while let Some(dollar) = memchr::memchr(b'$', rest) {
        let is_bracketed = matches!(rest.get(dollar + 1), Some(b'(' | b'{'));
        let end = if is_bracketed { after_reference(rest, dollar) } else { dollar + 1 };
        out.extend_from_slice(&rest[..dollar]);
        let mut inner = &rest[dollar..end];
        rest = &rest[end..];
        while let Some(newline) = memchr::memchr(b'\n', inner) {
            if backslashes_before(inner, newline).is_multiple_of(2) {
                out.extend_from_slice(&inner[..=newline]);
                inner = &inner[newline + 1..];
                continue;
            }
            out.extend_from_slice(&inner[..newline - 1]);
            while out.pop_if(|last| is_blank(*last)).is_some() {}
            out.push(b' ');
            inner = trim_start(&inner[newline + 1..]);
        }
        out.extend_from_slice(inner);
    }
    out.extend_from_slice(rest);
    out
}
