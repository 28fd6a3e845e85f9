//! The end of a build by a signal: stop every job, remove what is half made, run `.INTERRUPT`.

use std::time::{Duration, Instant};

use ferry_exec::Exit;

use super::{Build, Ending};
use crate::local::children::News;
use crate::local::descendants::Descendants;
use crate::local::signals::Interrupt;

/// How long jobs have to tidy up, before they are killed.
const GRACE: Duration = Duration::from_secs(5);
/// How long killed jobs are waited for. One that belongs to another user may never go.
const LAST_WAIT: Duration = Duration::from_secs(1);
/// Nothing tells of the end of a process that is not a child, so those are looked for this often.
const TICK: Duration = Duration::from_millis(10);

impl Build<'_> {
    pub(super) fn clean_up_after(&mut self, interrupt: Interrupt) -> Ending {
        self.stop_jobs(interrupt);
        if interrupt.signal == libc::SIGINT
            && !self.options.touch
            && let Err(again) = self.make_last(".INTERRUPT")
        {
            self.stop_jobs(again);
        }
        self.trace("INT", None);
        Ending::Signal(interrupt.signal)
    }

    fn stop_jobs(&mut self, Interrupt { signal, reached_jobs }: Interrupt) {
        let mut descendants = Descendants::signal(&self.children.pids(), signal, reached_jobs);
        if let Some(mut executor) = self.resources.executor.take() {
            executor.close();
        }
        if !self.outwait(&mut descendants, GRACE) {
            let stubborn = [self.children.pids(), descendants.survivors()].concat();
            self.outwait(&mut Descendants::signal(&stubborn, libc::SIGKILL, false), LAST_WAIT);
        }
        self.files_may_have_changed();
        // A remote job has left nothing in the tree, and neither has one that only waited for its turn.
        for mut job in std::mem::take(&mut self.jobs).into_values() {
            self.retire(&mut job, Some(Exit::Signal(signal)));
            if job.ran.is_some() {
                self.remove_half_made(&job);
            }
        }
        // A parent make passes on what this one may have had from the same sender already.
        self.signals.take();
    }

    /// Relays what the jobs still print. False if some process outlasts the `limit`.
    fn outwait(&mut self, descendants: &mut Descendants, limit: Duration) -> bool {
        let deadline = Instant::now() + limit;
        while !self.children.pids().is_empty() || !descendants.survivors().is_empty() {
            if Instant::now() > deadline {
                return false;
            }
            for news in self.children.wait(&self.signals, None, Some(TICK)) {
                match news {
                    News::Output(ticket, bytes) => self.relay(ticket, &bytes),
                    News::Copy(ticket, stream, bytes) => self.pass_on(ticket, stream, &bytes),
                    News::Ended(..) => {}
                }
            }
        }
        true
    }
}
