//! What the Mach dialect adds while building: names rewritten in commands, files checked out of RCS, and
//! `%` rules that make several targets in one run.

use std::os::unix::fs::PermissionsExt;

use bstr::ByteSlice;
use ferry_makefile::{Attributes, Fatal, NodeId, Severity};
use foldhash::{HashMap, HashSet};

use super::Build;
use crate::mach::{check_out, check_out_command, locals};
use crate::options::DryRun;
use crate::out_of_date::Settled;
use crate::schedule::{Edges, State};
use crate::script::{Line, quote};
use crate::times::Mtime;

/// What ends a word of a command.
const SEPARATORS: &[u8] = b" \t\n;&|<>()'\"`";

#[derive(Default)]
pub(super) struct Memory {
    /// For each use of a `%` rule that had to run: the target that ran it, and those that wait for it.
    runs: HashMap<usize, (NodeId, Vec<NodeId>)>,
    /// Sources that are only in RCS so far.
    absent: HashSet<NodeId>,
    /// The files to remove at the end, with the times that `co` left them.
    checked_out: Vec<(NodeId, Mtime)>,
}

impl Build<'_> {
    fn instance_of(&self, node: NodeId) -> Option<usize> {
        Some(self.plan.mach.as_ref()?.instances.get(&node)?.id)
    }

    /// True if the target has been dealt with.
    pub(super) fn examine_mach(&mut self, node: NodeId) -> bool {
        self.share_run(node)
            || self.examine_history(node).unwrap_or_else(|fatal| {
                self.scheduler.failed(node);
                self.abort(fatal);
                true
            })
    }

    fn share_run(&mut self, node: NodeId) -> bool {
        let run = self.instance_of(node).and_then(|instance| self.mach.runs.get_mut(&instance));
        let Some((leader, waiting)) = run else { return false };
        match self.scheduler.state(*leader) {
            State::Succeeded => {
                self.plan.bring_home(node);
                let is_real = self.options.runs_scripts();
                let after =
                    if is_real { Mtime::of(self.makefile.graph.name(node)) } else { Mtime::JUST_MADE };
                match self.options.touch {
                    true => self.touch(node, Mtime::MISSING),
                    false => self.settle_remade(node, Mtime::MISSING, after),
                }
            }
            State::Failed => self.scheduler.failed(node),
            _ => waiting.push(node),
        }
        true
    }

    /// Readies a target whose script is due. False if the script is not to run.
    pub(super) fn prepare_mach(&mut self, node: NodeId) -> bool {
        if self.options.mach.only_checks_out {
            self.settle_remade(node, Mtime::MISSING, Mtime::JUST_MADE);
            return false;
        }
        self.plan.bring_home(node);
        if let Some(instance) = self.instance_of(node) {
            self.mach.runs.insert(instance, (node, Vec::new()));
        }
        let fetched = self.check_out_sources(node);
        fetched.inspect_err(|&fatal| self.abort(fatal)).is_ok()
    }

    /// The targets that waited for this one's run are examined again.
    pub(super) fn release_sharers(&mut self, node: NodeId) {
        if let Some((_, waiting)) =
            self.instance_of(node).and_then(|instance| self.mach.runs.get_mut(&instance))
        {
            waiting.drain(..).for_each(|sharer| self.scheduler.reopen(sharer));
        }
    }

    /// A file that is only in RCS has its history's time, and is checked out when a script needs it.
    fn examine_history(&mut self, node: NodeId) -> Result<bool, Fatal> {
        let Some(history) = self.history_of(node) else { return Ok(false) };
        let time = self.time_of_history(node, &history)?;
        let file = self.plan.path(node, &self.makefile.graph).to_vec();
        if let Ok(metadata) = crate::path(&file).metadata() {
            if !self.options.mach.checks_revisions || time <= Mtime::of(&file) {
                return Ok(false);
            }
            if metadata.permissions().mode() & 0o222 != 0 {
                self.warn(format_args!(
                    "warning: {} is older than {}, but is writable",
                    file.as_bstr(),
                    history.as_bstr()
                ));
                return Ok(false);
            }
            self.fetch(node)?;
            self.settle_remade(node, Mtime::MISSING, Mtime::JUST_MADE);
            return Ok(true);
        }
        let is_wanted_itself = self.options.mach.only_checks_out || self.plan.needed_by(node).is_none();
        if is_wanted_itself {
            self.fetch(node)?;
        } else {
            self.mach.absent.insert(node);
        }
        let time = time.max(self.dates.newest_source(node, &self.plan));
        self.settle(node, Settled { time, remade: is_wanted_itself, changed: false });
        Ok(true)
    }

    fn history_of(&self, node: NodeId) -> Option<Vec<u8>> {
        self.plan.mach.as_ref()?.histories.get(&node).cloned()
    }

    fn time_of_history(&mut self, node: NodeId, history: &[u8]) -> Result<Mtime, Fatal> {
        let Some(rule) = self.special_with_commands(".RCSTIME") else { return Ok(Mtime::of(history)) };
        let locals = locals(history, self.makefile.graph.name(node), Some(node));
        let mut printed = Vec::new();
        for command in self.makefile.graph[rule].commands.clone() {
            let line = Line::new(self.makefile.expand_for(&command.text, command.at, &locals)?, command.at);
            let environment = self.makefile.environment(None)?;
            let output = self.makefile.host.run(&self.interpreter.shell.path, &line.text, &environment);
            printed.extend(output.unwrap_or_default().stdout);
        }
        printed.to_str_lossy().trim().parse().map(|seconds| Mtime::new(seconds, 0)).map_err(|_| {
            let message = format!(".RCSTIME printed no time for {}", history.as_bstr());
            let (at, help) =
                (self.makefile.graph[rule].at, b"it must print the seconds since 1970, and nothing else");
            self.makefile.diagnostics.report_at(Severity::Error, at, b".RCSTIME", message.as_bytes(), help);
            Fatal { status: 2 }
        })
    }

    /// Also those behind sources that have no script, as a header's headers are.
    fn check_out_sources(&mut self, node: NodeId) -> Result<(), Fatal> {
        let mut seen = HashSet::default();
        let mut open = vec![node];
        while let Some(next) = open.pop().filter(|_| !self.mach.absent.is_empty()) {
            for source in
                self.plan.written_sources(next).filter(|&source| seen.insert(source)).collect::<Vec<_>>()
            {
                if self.mach.absent.remove(&source)
                    && !Mtime::of(self.makefile.graph.name(source)).exists()
                    && self.fetch(source)?
                {
                    self.mach.checked_out.push((source, Mtime::of(self.makefile.graph.name(source))));
                }
                open.extend(Some(source).filter(|&source| !self.plan.has_script(source)));
            }
        }
        Ok(())
    }

    /// False if the check-out was only shown.
    fn fetch(&mut self, node: NodeId) -> Result<bool, Fatal> {
        let Some(history) = self.history_of(node) else { return Ok(false) };
        let (file, at) = (self.plan.path(node, &self.makefile.graph).to_vec(), self.makefile.graph[node].at);
        let runs = self.options.runs_scripts();
        if (runs && !self.is_silent(node)) || self.options.dry_run != DryRun::None {
            let command = check_out_command(self.makefile, &history, &file, Some(node))?;
            self.resources.console.say([&command[..], b"\n"].concat());
        }
        if runs {
            check_out(self.makefile, &history, &file, Some(node), at)?;
            self.files_may_have_changed();
        }
        Ok(runs)
    }

    /// A file that has been changed since its check-out is someone's work, and stays.
    pub(super) fn remove_check_outs(&mut self) {
        let keeps_all = self.options.mach.keeps_check_outs || self.makefile.switches.all_precious;
        for (node, time) in std::mem::take(&mut self.mach.checked_out) {
            let file = self.makefile.graph.name(node);
            if !keeps_all
                && !self.has(node, Attributes::PRECIOUS)
                && Mtime::of(file) == time
                && let Err(error) = std::fs::remove_file(crate::path(file))
            {
                self.warn(format_args!("cannot remove {}: {}", self.name(node), crate::cause(&error)));
            }
        }
    }

    /// Replaces each word that names a file which was found in another directory.
    pub(super) fn rewrite_names(&self, node: NodeId, command: &[u8]) -> Vec<u8> {
        let graph = &self.makefile.graph;
        let mut rewritten = Vec::with_capacity(command.len());
        for piece in command.split_inclusive(|byte| SEPARATORS.contains(byte)) {
            let (word, end) = piece.split_at(piece.find_byteset(SEPARATORS).unwrap_or(piece.len()));
            let implied = self.plan.step(node).implied.filter(|&source| graph.name(source) == word);
            let file =
                implied.or_else(|| graph.find(word)).map_or(word, |named| self.plan.path(named, graph));
            match file.find_byteset(SEPARATORS) {
                Some(_) if end != b"'" && end != b"\"" => quote(file, &mut rewritten),
                _ => rewritten.extend_from_slice(file),
            }
            rewritten.extend_from_slice(end);
        }
        rewritten
    }
}
