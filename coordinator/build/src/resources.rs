//! What a run uses beyond its makefile, and how it ends. Makes and other tools' commands have these alike.

use ferry_exec::{Event, Executor};
use ferry_report::{Console, Records, Timeline};

use crate::local::jobserver::Jobserver;
use crate::times::Prefetch;

/// How the make is to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Status(u8),
    Signal(i32),
}

/// What a build uses beyond its makefile.
#[derive(Default)]
pub struct Resources {
    pub console: Console,
    pub executor: Option<Box<dyn Executor>>,
    pub jobserver: Option<Jobserver>,
    pub records: Records,
    pub prefetch: Prefetch,
    /// The report's reason for a job that had no executor to go to.
    pub why_local: String,
    /// How many jobs earlier builds of this make have had, and the executor's last word on its capacity. A make that
    /// reads its makefiles again keeps its executor.
    pub earlier_jobs: u64,
    pub capacity: usize,
    /// The executor has found a fault for which the build is to fail.
    pub has_fault: bool,
}

impl Resources {
    pub fn new(program: &str) -> Resources {
        Resources { console: Console::new(program), ..Resources::default() }
    }

    /// Stops the executor and returns the jobserver's tokens. Every way out of a make leads through here.
    pub fn close(&mut self, is_silent: bool) {
        let closing = self.executor.take().map(|mut executor| executor.close()).unwrap_or_default();
        self.has_fault |= closing.failed;
        self.records.add_early_runs(&closing.early_runs, &mut self.console);
        for line in closing.summary.into_iter().chain(closing.advice).filter(|_| !is_silent) {
            self.console.warn(line);
        }
        if let Some(jobserver) = &mut self.jobserver {
            jobserver.release_beyond(0);
        }
    }

    pub fn take_events(&mut self) -> Vec<Event> {
        let mut events = Vec::new();
        if let Some(executor) = &mut self.executor {
            executor.take_events(&mut events);
        }
        events
    }

    /// Writes the timeline, however the build ended. If that fails, a success becomes the status `failure`.
    pub fn finish_timeline(&mut self, ending: Ending, failure: u8) -> Ending {
        let Some(Err(problem)) = self.records.timeline.take().map(Timeline::finish) else { return ending };
        self.console.warn(problem);
        if ending == Ending::Status(0) { Ending::Status(failure) } else { ending }
    }
}
