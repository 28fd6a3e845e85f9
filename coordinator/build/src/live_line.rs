//! When the live line is drawn, and this make's forecast for it.

use std::time::{Duration, Instant};

use ferry_exec::Progress;
use ferry_makefile::NodeId;
use ferry_report::{Console, Footer, Pace};
use foldhash::HashSet;

use crate::job::Jobs;
use crate::language::Language;
use crate::local::signals::hide_footer_on_suspension;
use crate::plan::{Context, Dates, Settled};
use crate::schedule::{Scheduler, post_order};
use crate::times::Mtime;

/// How often the line is drawn. A build that is shorter has none.
const TICK: Duration = Duration::from_millis(250);

pub(crate) struct LiveLine {
    began: Instant,
    next_tick: Instant,
    /// The targets whose jobs are expected and not submitted yet. None before the first tick for some goals.
    pub foreseen: Option<Vec<NodeId>>,
    pace: Pace,
    footer: Footer,
}

impl LiveLine {
    pub fn new() -> LiveLine {
        let began = Instant::now();
        LiveLine {
            began,
            next_tick: began + TICK,
            foreseen: None,
            pace: Pace::default(),
            footer: Footer::default(),
        }
    }

    /// Whether the line is due, and how long the build may then sleep.
    pub fn tick(&mut self) -> (bool, Duration) {
        let now = Instant::now();
        let is_due = now >= self.next_tick;
        if is_due {
            self.next_tick = now + TICK;
        }
        (is_due, self.next_tick - now)
    }

    pub fn jobs_to_come<L: Language>(
        &mut self,
        jobs: &Jobs<L::Script>,
        scheduler: &Scheduler,
        language: &mut L,
        context: &mut Context,
    ) -> usize {
        let foresee = || language.with_whole_plan(context, |_, context| forecast(scheduler, context));
        let foreseen = self.foreseen.get_or_insert_with(foresee);
        let submitted: HashSet<_> = jobs.nodes().collect();
        foreseen.retain(|node| !scheduler.is_finished(*node) && !submitted.contains(node));
        foreseen.len()
    }

    pub fn show(&mut self, progress: Progress, job_has_terminal: bool, console: &Console) {
        let text = self.pace.describe(progress, self.began.elapsed());
        if job_has_terminal {
            Footer::hide();
        } else if !console.is_mid_line() {
            // In the middle of a line, a character or an escape sequence may be half written.
            hide_footer_on_suspension();
            self.footer.show(&text);
        }
    }
}

/// Which targets have yet to run their scripts, if every script changes its file. The build itself judges a target
/// only when its turn comes, so `dates` is of those that the scheduler has finished with.
fn forecast(scheduler: &Scheduler, context: &Context) -> Vec<NodeId> {
    let plan = &context.plan;
    let mut foreseen = Dates::default();
    let mut jobs = Vec::new();
    let needed = Vec::from_iter(context.makefile.graph.ids().filter(|&node| plan.is_needed(node)));
    for node in post_order(&needed, |node| plan.written_sources(node)) {
        if scheduler.is_finished(node) {
            foreseen.settled[node] = context.dates.settled[node];
            continue;
        }
        let time = Mtime::of(context.file(node));
        let remade = foreseen.verdict(node, time, plan).is_some();
        let runs = remade && plan.has_script(node);
        let time = if runs || (remade && !time.exists()) { Mtime::JUST_MADE } else { time };
        foreseen.settled[node] = Settled { time, remade, changed: runs };
        if runs {
            jobs.push(node);
        }
    }
    jobs
}
