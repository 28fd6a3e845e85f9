//! The build loop's questions, as the BSD, POSIX and Mach dialects answer them.

use ferry_exec::{Exit, Layout, Stream};
use ferry_makefile::{Attributes, Fatal, NodeId};

use crate::examine::{Examiner, after_script};
use crate::failure::{remove_half_made, report_job};
use crate::job::{
    CMAKE_SOURCES, Describer, Job, Launch, Launcher, Processes, Script, Stage, Submitter, layout,
};
use crate::language::Language;
use crate::plan::{Context, Decision, Settled};
use crate::schedule::{Order, Scheduler, State};
use crate::shell::Interpreter;
use crate::times::Mtime;
use crate::unmakeable::report_missing;

pub(crate) struct Pmake<'a> {
    pub examiner: Examiner,
    launcher: Launcher<'a>,
    describer: Describer<'a>,
}

impl<'a> Pmake<'a> {
    pub fn new(interpreter: &'a Interpreter, context: &Context) -> Self {
        Pmake {
            examiner: Examiner::new(&interpreter.shell.path, context),
            launcher: Launcher::new(interpreter),
            describer: Describer { interpreter },
        }
    }
}

impl Language for Pmake<'_> {
    type Script = Script;

    fn begin(&mut self, limit: Option<usize>, is_in_turn: bool, context: &mut Context) -> Order {
        let is_concurrent = limit.is_some_and(|limit| limit > 1);
        let is_silent = context.options.silent || context.switches().silent;
        self.examiner.is_concurrent = is_concurrent;
        let Context { makefile, console, .. } = context;
        console.shared = is_concurrent;
        console.heading = None;
        if is_concurrent && !is_silent {
            let prefix = makefile.raw_value(b".MAKE.JOB.PREFIX").unwrap_or_else(|| b"---".to_vec());
            console.heading = makefile.expand(&prefix).ok().filter(|heading| !heading.is_empty());
        }
        match limit {
            None => Order::Serial,
            _ if is_in_turn || (!is_concurrent && context.dialect().jobs.one_job_keeps_order) => {
                Order::Constrained
            }
            _ => Order::Parallel,
        }
    }

    #[inline]
    fn examine(
        &mut self,
        node: NodeId,
        context: &mut Context,
        scheduler: &Scheduler,
    ) -> Result<Decision, Fatal> {
        self.examiner.examine(node, context, scheduler)
    }

    fn can_judge_early(&mut self, node: NodeId, context: &mut Context, _: &Scheduler) -> bool {
        self.examiner.freshness.can_judge_early(node, context)
    }

    #[inline]
    fn refresh_sources(&mut self, node: NodeId, context: &mut Context) {
        self.examiner.freshness.refresh_sources(node, context);
    }

    fn take_ran_command(&mut self, context: &mut Context) -> bool {
        context.makefile.paths.take_ran_command()
    }

    fn files_may_have_changed(&mut self, context: &mut Context) {
        self.examiner.freshness.files_may_have_changed(context);
    }

    fn touch(&mut self, node: NodeId, before: Mtime, context: &mut Context) -> Option<Settled> {
        self.examiner.freshness.touch(node, before, context)
    }

    #[inline]
    fn release(&mut self, node: NodeId, context: &Context, scheduler: &mut Scheduler) {
        self.examiner.groups.release(node, &context.plan, scheduler);
        if scheduler.state(node) == State::Succeeded {
            self.examiner.aliases.release(node, scheduler);
        }
    }

    fn release_oldest(&mut self) -> Option<NodeId> {
        self.examiner.aliases.release_oldest()
    }

    fn report_missing(&mut self, node: NodeId, earlier_failures: usize, context: &mut Context) {
        report_missing(node, earlier_failures, context);
    }

    fn goes_on_after(&self, _: NodeId, context: &Context) -> bool {
        context.options.keep_going
    }

    fn layout(&mut self, context: &mut Context) -> Layout {
        let cmake = context.makefile.raw_value(CMAKE_SOURCES).unwrap_or_default();
        let search = context.makefile.paths.search_directories();
        let graph = &context.makefile.graph;
        let mut is_source = vec![false; graph.node_count()];
        for node in graph.ids() {
            for source in graph[node].sources.iter().copied().chain(context.plan.written_sources(node)) {
                is_source[source.index()] = true;
            }
        }
        let not_files = Attributes::PHONY | Attributes::SPECIAL | Attributes::UNEXPANDED | Attributes::MEMBER;
        let is_file =
            |&node: &NodeId| is_source[node.index()] && !graph[node].attributes.intersects(not_files);
        layout(search, &cmake, graph.ids().filter(is_file).map(|node| context.file(node)), context)
    }

    fn script(&mut self, node: NodeId, time: Mtime, is_parallel: bool, context: &mut Context) -> Script {
        self.examiner.freshness.archives.expect_script(node, context);
        Script::new(node, time, is_parallel, context)
    }

    fn prepare(
        &mut self,
        job: &mut Job<Script>,
        has_executor: bool,
        context: &mut Context,
    ) -> Result<bool, Fatal> {
        let script = &mut job.script;
        if let Some(meta) = &mut self.examiner.freshness.meta {
            script.recording = meta.begin(script.node, &mut script.locals, context)?;
            if script.recording.is_some() && context.options.meta.is_some_and(|mode| !mode.untraced) {
                job.watch = Some(Default::default());
            }
        }
        if self.launcher.interpreter.is_one_shell(script.is_parallel) {
            script.expand_all(context)?;
        } else if has_executor {
            script.expand_for_executor(context)?;
        }
        Ok(!script.lines.is_empty())
    }

    fn describe(
        &mut self,
        job: &mut Job<Script>,
        submitter: &Submitter,
        context: &mut Context,
    ) -> Result<ferry_exec::Job, Fatal> {
        let described = self.describer.describe(&mut job.script, submitter, context)?;
        if described.stays_home.is_none() {
            job.output.filter = self.launcher.interpreter.shell.filter.clone();
        }
        Ok(described)
    }

    fn may_run_make(&self, job: &Job<Script>, context: &Context) -> bool {
        context.may_run_make(job.node)
    }

    fn start(
        &mut self,
        job: &mut Job<Script>,
        processes: &mut Processes,
        context: &mut Context,
    ) -> Result<Launch, Fatal> {
        self.launcher.start(job, processes, context)
    }

    fn resume(
        &mut self,
        job: &mut Job<Script>,
        exit: Exit,
        processes: &mut Processes,
        context: &mut Context,
    ) -> Result<Launch, Fatal> {
        self.launcher.resume(job, exit, processes, context)
    }

    /// The output of a serial make's job goes to its own stream, as it comes. Any other goes under its heading.
    fn relay(&mut self, job: &mut Job<Script>, stream: Option<Stream>, bytes: &[u8], context: &mut Context) {
        job.keep_output(bytes);
        match stream.filter(|_| !job.script.is_parallel || matches!(job.stage, Stage::Running(_))) {
            Some(stream) => context.console.copy(stream, bytes),
            None => context.console.relay(&mut job.output, bytes),
        }
    }

    fn retire(&mut self, job: &mut Job<Script>, exit: Option<Exit>, context: &mut Context) {
        let observed = job.watch.as_ref().map(|watch| &watch.observed);
        if let (Some(exit), Some(recording), Some(meta)) =
            (exit, &job.script.recording, &mut self.examiner.freshness.meta)
        {
            meta.finish(recording, &job.script.locals, observed, exit, context);
        }
    }

    fn after_script(&mut self, job: &Job<Script>, context: &mut Context) -> Decision {
        after_script(job.node, job.before, job.has_run_whole(), context)
    }

    fn report_failure(&mut self, job: &mut Job<Script>, exit: Exit, context: &mut Context) {
        report_job(job, exit, context);
    }

    fn clean_up(&mut self, job: &mut Job<Script>, _: i32, context: &mut Context) {
        remove_half_made(job, context);
    }
}
