//! Going beyond the job limit, to give the executor jobs to choose from and to send ahead.
//!
//! A make that kept to its limit would come to these targets later, when an earlier job may have made or
//! rewritten their sources without saying so. So only verdicts that such a change cannot alter are reached
//! early. Any other target is put off, and a source that was looked at early is looked at again.

use std::collections::VecDeque;

use ferry_exec::{READY_AHEAD, Ticket};
use ferry_makefile::NodeId;

use super::Build;
use crate::plan::Role;
use crate::table::Table;
use crate::times::Mtime;

#[derive(Default)]
pub(super) struct Ahead {
    /// Each target with the last job that was submitted before it.
    put_off: VecDeque<(NodeId, Ticket)>,
    /// The plain files that were looked at early. `None` while there is none.
    seen_early: Option<Table<bool>>,
}

impl Build<'_> {
    /// How many jobs may be unfinished. The make goes beyond its limit only if the executor holds that limit, and
    /// no job is out that is likely to make files which no rule names.
    pub(super) fn room(&self) -> usize {
        let capacity = self.submitted.capacity;
        if !self.uses_executor() {
            self.limit
        } else if capacity > 1 && self.limit >= capacity && self.submitted.opaque.is_empty() {
            capacity.saturating_add(READY_AHEAD)
        } else {
            self.limit.min(capacity.max(1))
        }
    }

    pub(super) fn next_to_examine(&mut self) -> Option<NodeId> {
        let is_early = self.uses_executor() && self.jobs.len() >= self.submitted.capacity.max(1);
        let oldest = self.jobs.keys().next();
        let turn = self.ahead.put_off.pop_front_if(|(_, last)| !is_early || oldest > Some(last));
        if is_early && turn.is_none() {
            return self.next_to_examine_early();
        }
        let node = turn.map(|(node, _)| node).or_else(|| self.scheduler.next_ready(&self.plan))?;
        self.look_again_at_sources(node);
        Some(node)
    }

    fn next_to_examine_early(&mut self) -> Option<NodeId> {
        loop {
            let node = self.scheduler.next_ready(&self.plan)?;
            if self.can_judge_early(node) {
                return Some(node);
            }
            self.ahead.put_off.push_back((node, Ticket(self.scripts_started)));
        }
    }

    fn can_judge_early(&mut self, node: NodeId) -> bool {
        let step = self.plan.step(node);
        if step.role != Role::File {
            return false;
        }
        let file = self.plan.path(node, &self.makefile.graph);
        let time = if step.is_phony() { Mtime::MISSING } else { self.times.get(node, file) };
        let is_out_of_date = self.dates.verdict(node, time, &self.plan).is_some();
        if self.plan.has_script(node) {
            return is_out_of_date && !(time.exists() && self.may_use_newer_sources(node, time));
        }
        let is_plain_file =
            time.exists() && !is_out_of_date && self.plan.written_sources(node).next().is_none();
        if is_plain_file {
            self.ahead.seen_early.get_or_insert_default()[node] = true;
        }
        is_plain_file
    }

    /// `$?` would lack a source that is yet to be rewritten.
    fn may_use_newer_sources(&mut self, node: NodeId, time: Mtime) -> bool {
        let locals = self.dates.locals(node, time, &self.plan, &self.makefile.graph);
        self.makefile.diagnostics.ban_side_effects();
        for command in self.plan.script(node, &self.makefile.graph).cloned().collect::<Vec<_>>() {
            let _ = self.makefile.expand_for(&command.text, command.at, &locals);
        }
        !self.makefile.diagnostics.allow_side_effects() || locals.newer_sources_asked.get()
    }

    fn look_again_at_sources(&mut self, node: NodeId) {
        let Some(seen_early) = &mut self.ahead.seen_early else { return };
        for source in
            self.plan.written_sources(node).filter(|&source| std::mem::take(&mut seen_early[source]))
        {
            let time = &mut self.dates.settled[source].time;
            *time = Mtime::of(self.plan.path(source, &self.makefile.graph)).max(*time);
        }
    }
}
