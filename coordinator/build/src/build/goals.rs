//! The course of a make: `.BEGIN`, the goals, `.END`, and how many jobs each may have at once.

use ferry_makefile::{Attributes, NodeId};

use super::{Build, Halt};
use crate::local::children::Children;
use crate::local::signals::Interrupt;
use crate::schedule::{Order, State};

impl Build<'_> {
    /// Returns the exit status.
    pub(super) fn make_everything(&mut self, goals: &[NodeId]) -> Result<u8, Interrupt> {
        let first = self.dialect().names.first_target;
        let last = self.dialect().names.last_target;
        if !self.options.question {
            self.make_special(first)?;
        }
        if !self.has_failed() {
            self.make_goals(goals)?;
        }
        if !self.has_failed() && !self.options.question {
            if !self.deferred.is_empty() {
                self.makefile.graph.intern(b".END");
            }
            self.make_special(last)?;
        }
        if self.has_failed() {
            return self.conclude_failure();
        }
        if self.makefile.diagnostics.lint && self.makefile.diagnostics.error_count() > self.earlier_errors {
            return Ok(2);
        }
        let answered_no =
            self.halt == Some(Halt::OutOfDate) || (self.options.question && self.scripts_started > 0);
        Ok(u8::from(answered_no))
    }

    pub(super) fn make_special(&mut self, name: &str) -> Result<(), Interrupt> {
        let Some(node) = self.makefile.graph.find(name.as_bytes()) else { return Ok(()) };
        self.makefile.graph[node].attributes |= Attributes::SPECIAL;
        self.set_parallel(false);
        self.extend_plan(&[node]);
        self.make(&[node])
    }

    fn make_goals(&mut self, goals: &[NodeId]) -> Result<(), Interrupt> {
        self.set_parallel(self.options.jobs.is_some());
        let is_wait = |goal: &NodeId| self.makefile.graph.name(*goal) == b".WAIT";
        let mut groups: Vec<&[NodeId]> = goals.split(is_wait).collect();
        let real_goals = groups.concat();
        if !self.parallel {
            groups = real_goals.chunks(1).collect();
        }
        self.extend_plan(&real_goals);
        for group in groups {
            if self.halt.is_some() || (self.parallel && self.has_failed()) {
                break;
            }
            let scripts_before = self.scripts_started;
            self.make(group)?;
            for &goal in group {
                self.report_goal(goal, self.scripts_started == scripts_before);
            }
        }
        Ok(())
    }

    fn report_goal(&mut self, goal: NodeId, nothing_ran: bool) {
        let untouched = !self.dates.settled[goal].remade
            || (self.dialect().jobs.up_to_date_if_nothing_ran && nothing_ran);
        let says =
            |what: &str| [b"`", self.makefile.graph.name(goal), b"' ", what.as_bytes(), b".\n"].concat();
        match self.scheduler.state(goal) {
            State::Succeeded if untouched && !self.options.question && !self.options.mach.only_checks_out => {
                self.resources.console.say(says("is up to date"));
            }
            State::Abandoned if !self.parallel => self.notice(&says("not remade because of errors")),
            _ => {}
        }
    }

    fn set_parallel(&mut self, parallel: bool) {
        let switches = self.makefile.switches;
        self.parallel = parallel;
        let one_at_a_time = !parallel || switches.not_parallel || self.repairs();
        self.limit = self.options.jobs.filter(|_| !one_at_a_time).unwrap_or(1);
        if self.resources.executor.is_none() && self.limit > 1 {
            self.limit = self.limit.min(Children::most());
        }
        self.scheduler.order = match (parallel, one_at_a_time) {
            (false, _) => Order::Serial,
            (true, true) => Order::Constrained,
            (true, false) if self.limit == 1 && self.dialect().jobs.one_job_keeps_order => Order::Constrained,
            (true, false) => Order::Parallel,
        };
        let has_headings = self.limit > 1 && !self.options.silent && !switches.silent;
        let prefix = self.makefile.raw_value(b".MAKE.JOB.PREFIX").unwrap_or_else(|| b"---".to_vec());
        let heading = has_headings.then(|| self.makefile.expand(&prefix).ok()).flatten();
        self.resources.console.heading = heading.filter(|heading| !heading.is_empty());
        self.resources.console.shared = self.limit > 1;
    }

    pub(super) fn extend_plan(&mut self, goals: &[NodeId]) {
        if let Err(fatal) = self.plan.extend(goals, self.makefile, &mut self.times) {
            self.abort(fatal);
        }
    }
}
