//! Ends the processes of local jobs after a signal: first by that signal, then by force.

use std::time::{Duration, Instant};

use crate::local::children::{Children, News};
use crate::local::descendants::Descendants;
use crate::local::signals::{Interrupt, Signals};

/// How long jobs have to tidy up, before they are killed.
const GRACE: Duration = Duration::from_secs(5);
/// How long killed jobs are waited for. One that belongs to another user may never go.
const LAST_WAIT: Duration = Duration::from_secs(1);
/// Nothing tells of the end of a process that is not a child, so those are looked for this often.
const TICK: Duration = Duration::from_millis(10);

pub(crate) struct Stopping {
    descendants: Descendants,
    /// Set at the first wait, since the executor is stopped before that.
    deadline: Option<Instant>,
    has_killed: bool,
}

impl Stopping {
    pub fn begin(children: &Children, Interrupt { signal, reached_jobs }: Interrupt) -> Stopping {
        let descendants = Descendants::signal(&children.pids(), signal, reached_jobs);
        Stopping { descendants, deadline: None, has_killed: false }
    }

    /// What the jobs still print. `None` when all their processes are gone, or are given up.
    pub fn wait(&mut self, children: &mut Children, signals: &Signals) -> Option<Vec<News>> {
        let left = [children.pids(), self.descendants.survivors()].concat();
        let is_late = Instant::now() > *self.deadline.get_or_insert(Instant::now() + GRACE);
        if left.is_empty() || (is_late && self.has_killed) {
            return None;
        }
        if is_late {
            self.descendants = Descendants::signal(&left, libc::SIGKILL, false);
            self.deadline = Some(Instant::now() + LAST_WAIT);
            self.has_killed = true;
        }
        Some(children.wait(signals, None, Some(TICK)))
    }
}
