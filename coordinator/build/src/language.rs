//! What the build loop asks of a make's language: what becomes of a target, and how its script is run and reported.
//!
//! pmake's family and GNU make answer these so differently that each has an implementation of its own. The loop, the
//! scheduler, the executor and the records are the same for both.

use ferry_exec::{Exit, Layout, Stream};
use ferry_makefile::{Fatal, NodeId};

use crate::job::{Job, Launch, Processes, Submitter};
use crate::plan::{Context, Decision, Settled};
use crate::schedule::{Order, Scheduler};
use crate::times::Mtime;

pub(crate) trait Language: Sized {
    /// A target's commands, as far as they have been expanded and run.
    type Script;

    /// Prepares for targets of which `limit` may be made at once. `None` is a make without `-j`.
    fn begin(&mut self, limit: Option<usize>, is_in_turn: bool, context: &mut Context) -> Order;

    /// Decides what becomes of a target whose sources, as far as they are planned, are done.
    fn examine(
        &mut self,
        node: NodeId,
        context: &mut Context,
        scheduler: &Scheduler,
    ) -> Result<Decision, Fatal>;

    /// Whether examining a target gives the same whatever the unfinished jobs write without saying so.
    fn can_judge_early(&mut self, node: NodeId, context: &mut Context, scheduler: &Scheduler) -> bool;

    /// Looks again at what was looked at early, for a target whose turn has come.
    fn refresh_sources(&mut self, node: NodeId, context: &mut Context);

    /// Whether an expansion has run a command since the last call.
    fn take_ran_command(&mut self, context: &mut Context) -> bool;

    fn files_may_have_changed(&mut self, context: &mut Context);

    /// `-t`. `None` if the file cannot be touched, which has been reported.
    fn touch(&mut self, node: NodeId, before: Mtime, context: &mut Context) -> Option<Settled>;

    /// A target has been made or has failed, so those that were told to wait for it may go on.
    fn release(&mut self, _node: NodeId, _context: &Context, _scheduler: &mut Scheduler) {}

    /// When nothing else can go on: a target that need wait no longer.
    fn release_oldest(&mut self) -> Option<NodeId> {
        None
    }

    fn report_missing(&mut self, node: NodeId, earlier_failures: usize, context: &mut Context);

    /// Whether other targets are still made after this one's failure.
    fn goes_on_after(&self, node: NodeId, context: &Context) -> bool;

    /// Whether what it prints by itself, and not through the console, has lost its reader.
    fn is_output_closed(&self) -> bool {
        false
    }

    /// The build has failed, but jobs are still running.
    fn report_waiting(&mut self) {}

    /// Does the work with a plan of all that the goals need. It may be a guess, which the build itself never sees.
    fn with_whole_plan<R>(
        &mut self,
        context: &mut Context,
        work: impl FnOnce(&mut Self, &mut Context) -> R,
    ) -> R {
        work(self, context)
    }

    fn layout(&mut self, context: &mut Context) -> Layout;

    /// Whether the machine can take a job beside those that are running.
    fn has_room(&mut self) -> bool {
        true
    }

    /// `time` is that of the target's file.
    fn script(&mut self, node: NodeId, time: Mtime, is_parallel: bool, context: &mut Context)
    -> Self::Script;

    /// Expands what must be known before the job starts. False if there is nothing to submit to an executor.
    fn prepare(
        &mut self,
        job: &mut Job<Self::Script>,
        has_executor: bool,
        context: &mut Context,
    ) -> Result<bool, Fatal>;

    fn describe(
        &mut self,
        job: &mut Job<Self::Script>,
        submitter: &Submitter,
        context: &mut Context,
    ) -> Result<ferry_exec::Job, Fatal>;

    fn may_run_make(&self, job: &Job<Self::Script>, context: &Context) -> bool;

    /// Starts the job on this machine.
    fn start(
        &mut self,
        job: &mut Job<Self::Script>,
        processes: &mut Processes,
        context: &mut Context,
    ) -> Result<Launch, Fatal>;

    /// The job's process has ended so.
    fn resume(
        &mut self,
        job: &mut Job<Self::Script>,
        exit: Exit,
        processes: &mut Processes,
        context: &mut Context,
    ) -> Result<Launch, Fatal>;

    /// The executor has started the job.
    fn left(&mut self, _job: &mut Job<Self::Script>, _context: &mut Context) {}

    /// What the job printed, here or away. Without a stream, both came through one pipe.
    fn relay(
        &mut self,
        job: &mut Job<Self::Script>,
        stream: Option<Stream>,
        bytes: &[u8],
        context: &mut Context,
    );

    /// Comes at every job's end. It has no `exit` if it never ran.
    fn retire(&mut self, job: &mut Job<Self::Script>, exit: Option<Exit>, context: &mut Context);

    /// For a target whose script has ended well.
    fn after_script(&mut self, job: &Job<Self::Script>, context: &mut Context) -> Decision;

    fn report_failure(&mut self, job: &mut Job<Self::Script>, exit: Exit, context: &mut Context);

    /// A signal has ended the job's process here.
    fn clean_up(&mut self, job: &mut Job<Self::Script>, signal: i32, context: &mut Context);
}
