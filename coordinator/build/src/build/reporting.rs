//! What a build tells of itself: warnings, the logs of `-d` and `-T`, the report, the timeline and the live line.

use std::time::{Duration, Instant};

use ferry_exec::{Exit, Progress, Question};
use ferry_makefile::NodeId;
use ferry_report::{Footer, Pace, Ties};
use ferry_report::{Record, seconds_now};

use super::Build;
use super::job::Job;
use crate::waits::Waits;
use crate::{Showing, forecast};

/// How often the line is drawn. A build that is shorter has none.
const TICK: Duration = Duration::from_millis(250);

pub(super) struct Reporting {
    waits: Waits,
    began: Instant,
    next_tick: Instant,
    /// The targets whose jobs are expected and not submitted yet. None before the first tick.
    foreseen: Option<Vec<NodeId>>,
    pace: Pace,
    footer: Footer,
}

impl Default for Reporting {
    fn default() -> Self {
        let began = Instant::now();
        let (waits, pace, footer) = Default::default();
        Reporting { waits, began, next_tick: began + TICK, foreseen: None, pace, footer }
    }
}

impl Build<'_> {
    /// Called before each group of goals.
    pub(super) fn begin_reporting(&mut self) {
        self.reporting.foreseen = None;
        if let Some(timeline) = &mut self.resources.timeline {
            if self.scripts_started == 0 {
                timeline.renumber();
            }
            timeline.begin_make(None);
            if self.parallel {
                self.reporting.waits.find_gates(&self.makefile.graph, &self.plan);
            }
        }
    }

    pub(super) fn record(&mut self, job: &Job, exit: Option<Exit>) {
        let (Some(ran), Some(exit)) = (&job.ran, exit) else { return };
        let after = match self.resources.timeline {
            Some(_) => self.reporting.waits.finished(job.node, job.ticket, &self.plan, &self.scheduler),
            None => Vec::new(),
        };
        let record = Record {
            ticket: job.ticket,
            target: self.makefile.graph.name(job.node),
            directory: self.makefile.paths.object_directory(),
            ran,
            travel: job.travel,
            exit: Some(exit),
            end: seconds_now(),
            ties: Ties::Tickets(&after),
            start: job.start.unwrap_or_else(seconds_now),
        };
        self.resources.record(&record);
    }

    /// Does what is due for the live line, and says how long the build may sleep.
    pub(super) fn tick(&mut self) -> Option<Duration> {
        if self.options.showing == Showing::Nothing || !self.uses_executor() {
            return None;
        }
        let now = Instant::now();
        if now >= self.reporting.next_tick {
            self.reporting.next_tick = now + TICK;
            let jobs = self.jobs_to_come();
            let executor = self.resources.executor.as_mut()?;
            executor.foresee(jobs);
            if self.options.showing == Showing::Line {
                executor.ask(Question::Progress);
            }
        }
        Some(self.reporting.next_tick - now)
    }

    fn jobs_to_come(&mut self) -> usize {
        if self.halt.is_some() {
            return 0;
        }
        let look = || forecast::jobs_to_come(&self.makefile.graph, &self.plan, &self.scheduler, &self.dates);
        let foreseen = self.reporting.foreseen.get_or_insert_with(look);
        let submitted: foldhash::HashSet<_> = self.jobs.values().map(|job| job.node).collect();
        foreseen.retain(|node| !self.scheduler.state(*node).is_final() && !submitted.contains(node));
        foreseen.len()
    }

    pub(super) fn show_progress(&mut self, progress: Progress) {
        let Reporting { pace, footer, began, .. } = &mut self.reporting;
        let text = pace.describe(progress, began.elapsed());
        if !self.parallel && !self.children.pids().is_empty() {
            Footer::hide();
        } else if !self.resources.console.is_mid_line() {
            crate::local::signals::hide_footer_on_suspension();
            // In the middle of a line, a character or an escape sequence may be half written.
            footer.show(&text);
        }
    }

    /// A serial job has the terminal to itself.
    pub(super) fn make_way_for_child(&mut self) {
        if !self.parallel {
            Footer::hide();
        }
    }

    /// Writes a line of the log that `-d` asks for with `letter`.
    pub(super) fn debug(&mut self, letter: u8, line: impl FnOnce(&Self) -> String) {
        if self.options.debugs(letter) {
            let line = line(self);
            self.makefile.host.debug(line.as_bytes());
        }
    }

    pub(super) fn warn(&mut self, message: impl std::fmt::Display) {
        self.resources.console.complain(format!("{}: {message}", self.options.program));
    }

    pub(super) fn trace(&mut self, event: &str, node: Option<NodeId>) {
        let Some(trace) = &mut self.resources.trace else { return };
        let target = node.map_or(&[][..], |node| self.makefile.graph.name(node));
        let running = self.jobs.len() + usize::from(node.is_some());
        if let Err(error) = trace.add(running, event, &self.options.start, target) {
            self.resources.trace = None;
            self.warn(format_args!("cannot write the file of -T: {}", crate::cause(&error)));
        }
    }
}
