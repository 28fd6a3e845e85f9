//! What every part of a build works on: the makefile's targets as planned, their times, the options and the console.
//!
//! The plan holds only ids, so most questions about a target need the graph too. Nothing here knows of jobs.

use std::fmt::Arguments;
use std::path::PathBuf;

use bstr::{BStr, ByteSlice};
use ferry_makefile::{Attributes, Command, Dialect, Fatal, Makefile, NodeId, Span, Switches, archive_member};
use ferry_report::Console;

use super::dates::{Dates, Settled};
use super::step::{Role, Step};
use super::steps::Plan;
use crate::options::Options;
use crate::times::{Mtime, Times};
use crate::{path, split_directory};

pub(crate) struct Context<'m> {
    pub makefile: &'m mut Makefile,
    pub options: &'m Options,
    pub console: &'m mut Console,
    pub plan: Plan,
    pub times: Times,
    pub dates: Dates,
    /// The commands after a `...` line, for `.END`.
    pub deferred: Vec<Command>,
}

impl<'m> Context<'m> {
    pub fn new(makefile: &'m mut Makefile, options: &'m Options, console: &'m mut Console) -> Self {
        Context {
            makefile,
            options,
            console,
            plan: Plan::default(),
            times: Times::default(),
            dates: Dates::default(),
            deferred: Vec::new(),
        }
    }

    pub fn switches(&self) -> Switches {
        self.makefile.graph.switches
    }

    pub fn dialect(&self) -> &'static Dialect {
        self.makefile.dialect()
    }

    pub fn step(&self, node: NodeId) -> &Step {
        self.plan.step(node)
    }

    pub fn name(&self, node: NodeId) -> &BStr {
        self.makefile.graph.name(node).as_bstr()
    }

    pub fn file(&self, node: NodeId) -> &[u8] {
        self.plan.path(node, &self.makefile.graph)
    }

    /// The time of the node's file, which may be a remembered one.
    pub fn time(&mut self, node: NodeId) -> Mtime {
        self.times.get(node, self.plan.path(node, &self.makefile.graph))
    }

    /// How a target looks that was out of date, and whose file now has the time `after`.
    pub fn remade(&self, node: NodeId, before: Mtime, after: Mtime) -> Settled {
        let step = self.step(node);
        let is_a_file =
            after.exists() && !step.is_member() && !step.has(Attributes::JOIN) && !step.is_phony();
        let time = if is_a_file { after } else { Mtime::JUST_MADE };
        let changed = match step.role {
            Role::Rules => self.plan.written_sources(node).any(|rule| self.dates.settled[rule].changed),
            _ => time != before,
        };
        Settled { time, remade: true, changed }
    }

    /// Looks for the node's file along `.PATH` and `VPATH`.
    pub fn locate_file(&mut self, node: NodeId) {
        let step = *self.step(node);
        if step.is_pinned() || self.plan.paths[node].is_some() {
            return;
        }
        if self.makefile.paths.searches_here_last() || !self.time(node).exists() {
            let name = self.name(node).to_vec();
            let found = self.makefile.paths.find_elsewhere(&name, step.suffix(), &self.makefile.diagnostics);
            self.relocate(node, found);
        }
    }

    /// A file that `.depend` names may have moved to another directory of the path since.
    pub fn relocate_stale(&mut self, node: NodeId) -> bool {
        let name = self.name(node).to_vec();
        let (directory, base) = split_directory(&name);
        if directory.is_empty() {
            return false;
        }
        let found =
            self.makefile.paths.find_file(base, self.plan.step(node).suffix(), &self.makefile.diagnostics);
        self.relocate(node, found);
        self.plan.paths[node].is_some()
    }

    pub(super) fn relocate(&mut self, node: NodeId, found: Option<Vec<u8>>) {
        if let Some(file) = found {
            self.plan.paths[node] = Some(file.into());
            self.times.forget(node);
        }
    }

    pub fn absolute(&self, name: &[u8]) -> PathBuf {
        path(self.makefile.paths.object_directory()).join(path(name)).components().collect()
    }

    /// The absolute name of the file that stands for a node, if one does.
    pub fn absolute_file(&self, node: NodeId) -> Option<PathBuf> {
        let file = self.file(node);
        let file = match (self.step(node).role, archive_member(file)) {
            (Role::Member, Some((archive, _))) => archive,
            (Role::LooseMember, Some((_, member))) => member,
            _ => file,
        };
        (!self.step(node).is_phony()).then(|| self.absolute(file))
    }

    pub fn commands(&self, node: NodeId) -> impl Iterator<Item = &Command> {
        self.plan.rules_of(node).iter().flat_map(|&rule| &self.makefile.graph[rule].commands)
    }

    /// What other scripts have added to the node's own.
    pub fn deferred_commands(&self, node: NodeId) -> &[Command] {
        if self.name(node) == ".END" { &self.deferred } else { &[] }
    }

    pub fn may_run_make(&self, node: NodeId) -> bool {
        self.step(node).has(Attributes::MAKE) || self.commands(node).any(Command::names_make)
    }

    pub fn is_silent(&self, node: NodeId) -> bool {
        self.options.silent || self.switches().silent || self.step(node).has(Attributes::SILENT)
    }

    pub fn special_with_commands(&self, name: &str) -> Option<NodeId> {
        let graph = &self.makefile.graph;
        graph.find(name.as_bytes()).filter(|&node| !graph[node].commands.is_empty())
    }

    /// Where the node is written.
    pub fn at(&self, node: NodeId) -> Span {
        self.makefile.graph[node].at
    }

    /// Where the rule that gives the node its commands is written.
    pub fn rule_at(&self, node: NodeId) -> Span {
        self.at(self.plan.rules_of(node).first().copied().unwrap_or(node))
    }

    /// As `FILE:LINE`.
    pub fn place(&self, at: Span) -> Option<String> {
        Some(format!("{}:{}", self.makefile.diagnostics.file_of(at)?.as_bstr(), at.line))
    }

    pub fn name_with_place(&self, node: NodeId) -> String {
        let mut places = Vec::from_iter(self.place(self.at(node)));
        if self.rule_at(node) != self.at(node)
            && let Some(place) = self.place(self.rule_at(node))
        {
            places.push(format!("rule at {place}"));
        }
        let name = self.name(node);
        if places.is_empty() { format!("`{name}'") } else { format!("`{name}' ({})", places.join(", ")) }
    }

    /// Reports an error of the line `at`, with the node's name pointed out in it.
    pub fn report_error(&mut self, node: NodeId, at: Span, message: String, help: &str) -> Fatal {
        let mark = self.name(node).to_vec();
        self.makefile.diagnostics.refuse_at(at, &mark, message, help)
    }

    /// BSD makes tell of failures on standard output; POSIX wants that on standard error.
    pub fn notice(&mut self, text: impl AsRef<[u8]>) {
        match self.dialect().jobs.failures_on_stdout {
            true => self.console.say(text),
            false => self.console.complain(text.as_ref().trim_ascii()),
        }
    }

    /// Writes a line of the log that `-d` asks for with `letter`.
    #[inline]
    pub fn debug(&self, letter: u8, line: Arguments) {
        if self.options.debugs(letter) {
            self.makefile.host.debug(line.to_string().as_bytes());
        }
    }
}
