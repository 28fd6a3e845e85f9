//! Targets that no rule can make: what stands in for a rule, what is forgiven, and what the user is told.

use std::os::unix::ffi::OsStringExt;

use bstr::ByteSlice;
use ferry_makefile::{Attributes, NodeId, Severity, Span};

use super::Build;
use super::failure::Cause;
use crate::schedule::{Edges, Hold};
use crate::split_directory;
use crate::times::Mtime;

/// Each suggestion goes through every name, so a flood of errors under `-k` gets only the first few.
const MOST_SUGGESTIONS: usize = 20;
/// Of a longer cycle, only the two ends are shown.
const MOST_CYCLE_MEMBERS: usize = 60;

impl Build<'_> {
    /// True if the target can be treated like one with a rule; otherwise it has been dealt with.
    pub(super) fn do_without_rule(&mut self, node: NodeId, time: Mtime) -> bool {
        let step = *self.plan.step(node);
        if step.attributes.contains(Attributes::SPECIAL) {
            return true;
        }
        if !time.exists() && !step.is_phony() && self.times.is_stale() && self.examined.retried.insert(node) {
            match self.plan.retry(node, self.makefile, &mut self.times) {
                Ok(false) => {}
                Ok(true) => {
                    self.scheduler.reopen(node);
                    return false;
                }
                Err(fatal) => {
                    self.abort(fatal);
                    return false;
                }
            }
        }
        if let Some(default) = self.special_with_commands(".DEFAULT") {
            self.plan.use_default(node, default, &self.makefile.graph);
            return true;
        }
        let is_declared = step.is_phony() && self.dialect().names.phony_needs_no_rule;
        if time.exists() || is_declared || step.attributes.contains(Attributes::OPTIONAL) {
            return true;
        }
        if step.attributes.contains(Attributes::FROM_DEPEND) {
            return self.forgive_stale(node);
        }
        if !self.make_target_behind(node) {
            self.report_missing(node);
        }
        false
    }

    pub(super) fn special_with_commands(&self, name: &str) -> Option<NodeId> {
        self.makefile
            .graph
            .find(name.as_bytes())
            .filter(|&node| !self.makefile.graph[node].commands.is_empty())
    }

    /// A file that only a generated list of dependencies remembers is no error.
    fn forgive_stale(&mut self, node: NodeId) -> bool {
        let moved = self.plan.relocate_stale(node, self.makefile, &mut self.times);
        match self.special_with_commands(".STALE") {
            Some(stale) if self.examined.stale.is_none() => {
                self.examined.stale = Some(node);
                self.plan.use_default(node, stale, &self.makefile.graph);
            }
            Some(_) => {}
            None => {
                let (at, graph) = (self.makefile.graph[node].at, &self.makefile.graph);
                let file = self.makefile.diagnostics.file_of(at).unwrap_or_default();
                let found = if moved {
                    format!(", found {}", self.plan.path(node, graph).as_bstr())
                } else {
                    String::new()
                };
                let (program, list) = (&self.options.program, split_directory(file).1.as_bstr());
                let (file, line, name) = (file.as_bstr(), at.line, self.name(node));
                self.notice(
                    format!("{program}: {file}, {line}: ignoring stale {list} for {name}{found}\n")
                        .as_bytes(),
                );
            }
        }
        true
    }

    fn report_missing(&mut self, node: NodeId) {
        let name = self.name(node);
        let needed_by = self.plan.needed_by(node);
        let mut message = format!("don't know how to make {name}");
        if self.options.keep_going && self.dialect().jobs.failures_on_stdout {
            self.notice(format!("{}: {message} (continuing)\n", self.options.program).as_bytes());
        }
        let mut at = Span::default();
        if let Some(parent) = needed_by {
            message += &format!(", needed by `{}'", self.name(parent));
            let places = [node, parent].map(|node| self.makefile.graph[node].at);
            at = places.into_iter().find(|&place| place != at).unwrap_or(at);
        }
        let help = match (self.failures.len() < MOST_SUGGESTIONS).then(|| self.nearest_name(node)).flatten() {
            _ if self.plan.mach.is_none() && self.makefile.graph.name(node).ends_with(b"))") => {
                "`archive((entry))` is Mach make syntax; run ferry with --dialect mach".to_owned()
            }
            Some(near) => format!("did you mean `{near}'?"),
            None => "there is no such file and no rule for it; create the one or write the other".to_owned(),
        };
        let mark = self.makefile.graph.name(node).to_vec();
        self.makefile.diagnostics.report_at(Severity::Error, at, &mark, message.as_bytes(), help.as_bytes());
        if let Some(&rule) = self.plan.mach.as_ref().and_then(|mach| mach.endless.get(&node)) {
            crate::plan::mach::report_endless(rule, self.makefile);
        }
        self.fail(node, Cause::NoRule);
    }

    /// The target, or the file in the same directory, that the name is most likely a slip for.
    fn nearest_name(&self, node: NodeId) -> Option<String> {
        let graph = &self.makefile.graph;
        let name = graph.name(node);
        let (directory, base) = split_directory(name);
        let targets = graph.ids().filter(|&other| {
            graph[other].operator.is_some() && !graph[other].attributes.intersects(Attributes::TRANSFORM)
        });
        let listing = std::fs::read_dir(crate::path(if directory.is_empty() { b"." } else { directory }));
        let files = listing.into_iter().flatten().flatten();
        let files = files.map(|entry| [directory, &entry.file_name().into_vec()].concat());
        let tolerance = (base.len() / 3).clamp(1, 3);
        let wanted = name.to_str_lossy().to_lowercase();
        let needed_by = self.plan.needed_by(node).map(|target| graph.name(target));
        let near = targets.map(|other| graph.name(other).to_vec()).chain(files).filter_map(|other| {
            if other.len().abs_diff(name.len()) > tolerance
                || name.len() > 256
                || other == name
                || Some(&other[..]) == needed_by
            {
                return None;
            }
            let other = other.to_str_lossy().into_owned();
            let distance = strsim::osa_distance(&wanted, &other.to_lowercase());
            (distance <= tolerance && distance < base.len()).then_some((distance, other))
        });
        near.min().map(|(_, other)| other)
    }

    /// Nothing runs and nothing can start, yet `goal` is unfinished.
    pub(super) fn break_deadlock(&mut self, goal: NodeId) {
        let cycle = self.scheduler.break_deadlock(goal, &self.plan);
        let Some(&(first, _)) = cycle.first() else { return };
        let mut message = format!("dependency cycle: `{}'", self.name(first));
        for (position, &(_, hold)) in cycle.iter().enumerate() {
            let left_out = (MOST_CYCLE_MEMBERS / 2..cycle.len().saturating_sub(MOST_CYCLE_MEMBERS / 2))
                .contains(&position);
            if left_out {
                if position == MOST_CYCLE_MEMBERS / 2 {
                    message += &format!(", and so on through {} more", cycle.len() - MOST_CYCLE_MEMBERS);
                }
                continue;
            }
            let verb = match hold {
                Hold::Source => "needs",
                Hold::Order => "is put by .ORDER after",
                Hold::Unreached => "is held back by",
            };
            let next = self.name(cycle[(position + 1) % cycle.len()].0);
            message += &format!("{} {verb} `{next}'", if position == 0 { "" } else { ", which" });
        }
        let is_ordered = cycle.iter().any(|&(_, hold)| hold == Hold::Order);
        let help = if is_ordered {
            "make the .ORDER line agree with the dependencies"
        } else {
            "remove one of these dependencies"
        };
        let (at, mark) = (self.makefile.graph[first].at, self.makefile.graph.name(first).to_vec());
        self.makefile.diagnostics.report_at(Severity::Error, at, &mark, message.as_bytes(), help.as_bytes());
        self.note_failure(first, Cause::Other);
    }
}
