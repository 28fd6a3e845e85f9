//! What every part of a GNU build is lent, and the questions that need several of its pieces.

use std::fmt::Display;

use bstr::BStr;
use ferry_makefile::gnu::{Debugging, Definitions, Evaluator, Marks, Scope, Source, Target};
use ferry_makefile::{Fatal, NodeId};

use super::output::Output;
use super::visits::Visits;
use crate::plan::Context;
use crate::schedule::Edges;

/// The flags that do not hold while makefiles are remade.
#[derive(Clone, Copy, Default)]
pub(super) struct Mode {
    pub dry_run: bool,
    pub question: bool,
    pub touch: bool,
    pub always_make: bool,
    /// Nothing is said, since the plan is only a guess at what the build will do.
    pub is_guess: bool,
}

impl Mode {
    /// Whether the lines without a `+` run.
    pub fn runs(self) -> bool {
        !(self.dry_run || self.question || self.touch)
    }
}

pub(super) struct Update<'u, 'm> {
    pub definitions: &'u mut Definitions,
    pub visits: &'u mut Visits,
    pub context: &'u mut Context<'m>,
    pub output: &'u Output,
    pub mode: Mode,
}

impl Update<'_, '_> {
    pub fn evaluator(&mut self) -> Evaluator<'_> {
        Evaluator::new(self.definitions, self.context.makefile)
    }

    #[inline]
    pub fn target(&self, node: NodeId) -> &Target {
        &self.definitions.rules[node]
    }

    /// Whether the target, or the one whose `::` rule it is, has any of these marks.
    #[inline]
    pub fn is(&self, node: NodeId, marks: Marks) -> bool {
        self.target(self.definitions.rules.owner(node)).is(marks)
    }

    pub fn name(&self, node: NodeId) -> &BStr {
        self.context.name(node)
    }

    /// The other targets that the node's recipe makes.
    pub fn peers(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        self.target(node)
            .group()
            .into_iter()
            .flat_map(|group| group.iter().copied())
            .filter(move |&peer| peer != node)
    }

    /// Its own, and then those of its peers.
    pub fn sources(&self, node: NodeId) -> impl Iterator<Item = Source> {
        let holders = std::iter::once(node).chain(self.peers(node));
        holders.flat_map(|holder| &self.target(holder).sources).copied()
    }

    /// The node, the one that needed it, and so on up to a goal.
    pub fn lineage(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        let nodes = std::iter::successors(Some(node), |&node| self.context.plan.needed_by(node));
        nodes.map(|node| self.visits.subject(node))
    }

    /// The variables of a target, but for the automatic ones.
    pub fn scope(&mut self, node: NodeId) -> Result<Scope, Fatal> {
        let mut lineage = Vec::new();
        if self.definitions.has_target_variables() {
            lineage.extend(self.lineage(node).filter(|&node| self.target(node).rule_of().is_none()));
        }
        self.evaluator().scope(lineage.into_iter())
    }

    /// Whether a test holds, and gives the same whenever it is made: its expansions have no effect, and look at no
    /// file. Finding that out leaves no trace of them.
    pub fn is_timeless(&mut self, test: impl FnOnce(&mut Self) -> Result<bool, Fatal>) -> bool {
        self.context.makefile.diagnostics.ban_side_effects();
        self.definitions.has_looked_outside = false;
        let holds = test(self) == Ok(true);
        self.context.makefile.diagnostics.allow_side_effects()
            && holds
            && !self.definitions.has_looked_outside
    }

    pub fn is_silent(&self) -> bool {
        self.definitions.flags.silent.is_on() || self.context.switches().silent
    }

    pub fn debugs(&self, level: Debugging) -> bool {
        self.definitions.flags.debugging.intersects(level) && !self.mode.is_guess
    }

    /// A line of `--debug` about a target, indented by how deep that lies.
    #[inline]
    pub fn debug(&self, level: Debugging, node: NodeId, before: &str, after: &str) {
        if self.debugs(level) {
            let depth = self.lineage(node).count() - 1;
            self.output.say(format_args!("{:depth$}{before} '{}'{after}", "", self.name(node)));
        }
    }

    pub fn warn(&self, line: impl Display) {
        if !self.mode.is_guess {
            self.output.warn(line);
        }
    }
}
