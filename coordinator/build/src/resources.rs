//! What a run uses beyond its makefile, and how it ends. Makes and other tools' commands have these alike.

use crate::cause;
use crate::console::Console;
use crate::local::jobserver::Jobserver;
use crate::options::Options;
use crate::records::{Record, Report, Trace};
use crate::timeline::{Ties, Timeline};
use crate::times::Prefetch;
use ferry_exec::Executor;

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
    pub report: Option<Report>,
    pub timeline: Option<Timeline>,
    pub trace: Option<Trace>,
    pub prefetch: Prefetch,
    /// The report's reason for a job that had no executor to go to.
    pub why_local: String,
    /// The executor has found a fault for which the build is to fail.
    pub has_fault: bool,
}

impl Resources {
    /// Stops the executor and returns the jobserver's tokens. Every way out of a make leads through here.
    pub fn close(&mut self, options: &Options) {
        let closing = self.executor.take().map(|mut executor| executor.close()).unwrap_or_default();
        self.has_fault |= closing.failed;
        if let Some(line) = closing.summary.filter(|_| !options.silent) {
            self.console.complain(format!("{}: {line}", options.program));
        }
        if let Some(jobserver) = &mut self.jobserver {
            jobserver.release_beyond(0);
        }
    }

    /// A record that cannot be written is given up, and the build goes on.
    pub(crate) fn record(&mut self, program: &str, record: &Record<'_>, ties: &Ties<'_>) {
        if let Some(Err(error)) = self.report.as_mut().map(|report| report.add(record)) {
            self.report = None;
            self.console.complain(format!("{program}: cannot write the file of --report: {}", cause(&error)));
        }
        if let Some(Err(error)) = self.timeline.as_mut().map(|timeline| timeline.add(record, ties)) {
            self.timeline = None;
            self.console.complain(format!("{program}: cannot record jobs for --timeline: {}", cause(&error)));
        }
    }

    /// Writes the timeline, however the build ended. If that fails, a success becomes the status `failure`.
    pub fn finish_timeline(&mut self, program: &str, ending: Ending, failure: u8) -> Ending {
        let Some(Err(problem)) = self.timeline.take().map(Timeline::finish) else { return ending };
        self.console.complain(format!("{program}: {problem}"));
        if ending == Ending::Status(0) { Ending::Status(failure) } else { ending }
    }
}
