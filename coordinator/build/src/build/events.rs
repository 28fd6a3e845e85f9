//! What the executor says of the jobs that were submitted to it.

use std::os::unix::ffi::OsStringExt;

use ferry_exec::{Event, Ticket};
use ferry_report::seconds_now;

use super::Build;
use super::failure::Cause;
use super::job::{HandedBack, Job};

impl Build<'_> {
    pub(super) fn take_executor_events(&mut self) {
        let mut events = Vec::new();
        if let Some(executor) = &mut self.resources.executor {
            executor.take_events(&mut events);
        }
        events.into_iter().for_each(|event| self.handle(event));
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Capacity(capacity) => self.submitted.capacity = capacity,
            Event::Progress(progress) => self.show_progress(progress),
            Event::Lent { .. } => {}
            Event::Notice(line) => self.warn(line),
            Event::Started(ticket) => {
                if let Some(job) = self.jobs.get_mut(&ticket) {
                    job.start.get_or_insert_with(seconds_now);
                }
                self.rehearsal_started(ticket);
            }
            Event::Speculated(ticket) => _ = self.rehearsal_succeeded(ticket),
            Event::Output { ticket, stream, bytes } if !self.parallel => self.pass_on(ticket, stream, &bytes),
            Event::Output { ticket, bytes, .. } => self.relay(ticket, &bytes),
            Event::RunHere { ticket, reason, env, travel } => {
                let Some(mut job) = self.jobs.remove(&ticket) else { return };
                self.submitted.opaque.insert(ticket);
                let environment =
                    env.into_iter().map(|(name, value)| (name.into_vec(), value.into_vec())).collect();
                (job.handed_back, job.travel) = (Some(HandedBack { reason, environment }), travel);
                self.resources.console.flush(&mut job.output);
                // After a failure, only jobs that had begun may finish.
                if self.halt.is_some() && job.start.is_none() {
                    self.retire(&mut job, None)
                } else {
                    self.watch_for_study(&mut job);
                    self.note_unseen_job(job.node);
                    self.run_here(job)
                }
            }
            Event::Accessed { ticket, accesses } => {
                self.learn_dependencies(ticket, &accesses);
                if let Some(watch) = self.jobs.get_mut(&ticket).and_then(|job| job.watch.as_mut()) {
                    watch.sighting.accesses = accesses;
                }
            }
            Event::Finished { ticket, exit, from, travel } => {
                let Some(mut job) = self.jobs.remove(&ticket) else { return };
                (job.ran, job.travel) = (Some(from), travel);
                self.files_may_have_changed();
                self.end_job(job, exit);
            }
            Event::Withdrawn(ticket) => drop(self.take_unrun(ticket)),
            Event::Failed { ticket, message } => {
                let Some(job) = self.take_unrun(ticket) else { return };
                self.warn(format_args!("{} could not be made: {message}", self.target_with_place(job.node)));
                self.fail(job.node, Cause::Other);
            }
        }
    }

    fn take_unrun(&mut self, ticket: Ticket) -> Option<Job> {
        let mut job = self.jobs.remove(&ticket)?;
        self.retire(&mut job, None);
        Some(job)
    }
}
