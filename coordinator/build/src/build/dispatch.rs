//! The loop: take ready targets, examine them, start their jobs while there is room, and wait for news.

use ferry_makefile::{Fatal, NodeId};

use super::{Build, Halt};
use crate::Resources;
use crate::local::children::News;
use crate::local::jobserver::Jobserver;
use crate::local::signals::Interrupt;

impl Build<'_> {
    /// Returns when the goals are finished, or when the build has halted and no job is left.
    pub(super) fn make(&mut self, goals: &[NodeId]) -> Result<(), Interrupt> {
        self.begin_reporting();
        self.begin_rehearsals(goals);
        let made = self.run_jobs_for(goals);
        self.end_rehearsals();
        self.send_outline(goals);
        made
    }

    fn run_jobs_for(&mut self, goals: &[NodeId]) -> Result<(), Interrupt> {
        goals.iter().for_each(|&goal| self.scheduler.request(goal));
        loop {
            let wants_token = self.dispatch();
            self.rehearse();
            self.check_signals()?;
            if !self.jobs.is_empty() {
                self.wait(wants_token)?;
                continue;
            }
            match goals.iter().find(|&&goal| !self.scheduler.state(goal).is_final()) {
                Some(_) if self.halt.is_none() && self.release_an_alias() => {}
                Some(&goal) if self.halt.is_none() => self.break_deadlock(goal),
                _ => return Ok(()),
            }
        }
    }

    /// Examines ready targets and starts jobs while there is room. True if only a token is lacking.
    fn dispatch(&mut self) -> bool {
        while self.halt.is_none() && self.jobs.len() < self.room() && !self.signals.is_pending() {
            let Some((node, time)) = self.due.pop_front() else {
                if self.makefile.paths.take_ran_command() {
                    self.files_may_have_changed();
                }
                let Some(node) = self.next_to_examine() else { break };
                self.examine(node);
                continue;
            };
            let pool = self.resources.jobserver.as_mut().filter(|_| self.resources.executor.is_none());
            if pool.is_some_and(|pool| !pool.acquire_for(self.jobs.len() + 1)) {
                self.due.push_front((node, time));
                return true;
            }
            if !self.park_behind_sibling(node, time) {
                self.start_job(node, time);
            }
        }
        false
    }

    fn wait(&mut self, wants_token: bool) -> Result<(), Interrupt> {
        let limit = self.tick();
        let Resources { executor, jobserver, .. } = &mut *self.resources;
        if let Some(pool) = jobserver {
            pool.release_beyond(self.jobs.len());
        }
        let token = jobserver.as_ref().filter(|_| wants_token).map(Jobserver::fd);
        let news =
            self.children.wait(&self.signals, executor.as_ref().map(|it| it.wake_fd()).or(token), limit);
        for item in news {
            match item {
                News::Output(ticket, bytes) => self.relay(ticket, &bytes),
                News::Copy(ticket, stream, bytes) => self.pass_on(ticket, stream, &bytes),
                // Ctrl-C ends the job too, which is no failure of its own.
                News::Ended(..) if self.signals.is_pending() => {}
                News::Ended(ticket, exit) => self.process_ended(ticket, exit),
            }
        }
        self.check_signals()?;
        self.take_executor_events();
        Ok(())
    }

    pub(super) fn check_signals(&mut self) -> Result<(), Interrupt> {
        if self.resources.console.is_closed() && !self.jobs.is_empty() {
            return Err(Interrupt { signal: libc::SIGPIPE, reached_jobs: false });
        }
        self.signals.take().map_or(Ok(()), Err)
    }

    pub(super) fn abort(&mut self, fatal: Fatal) {
        self.stop_new_jobs(Halt::Fatal(fatal.status));
    }

    pub(super) fn stop_new_jobs(&mut self, halt: Halt) {
        if self.halt.is_none()
            && let Some(executor) = self.resources.executor.as_mut().filter(|_| !self.jobs.is_empty())
        {
            executor.withdraw_queued();
        }
        if !matches!(self.halt, Some(Halt::Fatal(_))) {
            self.halt = Some(halt);
        }
    }
}
