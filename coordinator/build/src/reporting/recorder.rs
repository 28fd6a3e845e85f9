//! Records each job in the report and the timeline.

use ferry_exec::Exit;
use ferry_report::{Record, Ties, Timeline, seconds_now};

use super::waits::Waits;
use crate::job::Job;
use crate::plan::Targets;
use crate::resources::Resources;
use crate::schedule::Scheduler;

#[derive(Default)]
pub(crate) struct Recorder(Waits);

impl Recorder {
    /// Comes before each group of goals. `is_first` if no ticket has been given out yet.
    pub fn begin(
        &mut self,
        is_first: bool,
        is_parallel: bool,
        targets: &Targets<'_>,
        timeline: &mut Timeline,
    ) {
        if is_first {
            timeline.renumber();
        }
        timeline.begin_make(None);
        if is_parallel {
            self.0.find_gates(&targets.makefile.graph, &targets.plan);
        }
    }

    pub fn record(
        &mut self,
        job: &Job<'_>,
        exit: Exit,
        targets: &Targets<'_>,
        scheduler: &Scheduler,
        resources: &mut Resources,
    ) {
        let Some(ran) = job.ran(&resources.why_local) else { return };
        let after = match resources.timeline {
            Some(_) => self.0.finished(job.script.node, job.ticket, &targets.plan, scheduler),
            None => Vec::new(),
        };
        let end = seconds_now();
        resources.record(&Record {
            ticket: job.ticket,
            target: targets.name(job.script.node),
            directory: targets.makefile.paths.object_directory(),
            ran: &ran,
            travel: job.travel,
            exit: Some(exit),
            start: job.start.unwrap_or(end),
            end,
            ties: Ties::Tickets(&after),
        });
    }
}
