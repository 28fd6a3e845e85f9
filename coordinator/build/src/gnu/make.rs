//! The build loop's questions, as GNU make answers them.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::time::{Duration, Instant};

use bstr::ByteSlice;
use ferry_exec::{Exit, Layout, Stream};
use ferry_makefile::gnu::{Debugging, Definitions, Marks, OutputSync, PatternSources, Rules, Scope};
use ferry_makefile::{Fatal, NodeId, archive_member};

use super::examiner::Examiner;
use super::output::Held;
use super::planner::Planner;
use super::recipe::Recipe;
use super::removal::remove_half_made;
use super::runner::{self, Job, Run, Runner};
use super::system::System;
use super::travel;
use super::update::{Mode, Update};
use super::visits::{Phase, Visits};
use crate::archive::Archive;
use crate::job::{CMAKE_SOURCES, Launch, Processes, Stage, Submitter, layout};
use crate::language::Language;
use crate::plan::{Context, Decision, Plan, Settled};
use crate::schedule::{Edges, Order, Scheduler};
use crate::times::{Mtime, touch_file};
use crate::{cause, split_directory};

/// The load average lags, so each job of the last second is taken to add this much to it.
const LOAD_OF_A_NEW_JOB: f64 = 0.25;

/// One of the targets that are asked for: a goal, or a makefile.
pub(super) struct Goal {
    pub node: NodeId,
    pub has_run_commands: bool,
    /// Why it could not be read, for a makefile. That is told before the first error on the way to it.
    pub complaint: Option<(Option<String>, String)>,
}

/// The whole plan, worked out beforehand on a copy of the rules.
struct Foresight {
    rules: Rules,
    visits: Visits,
    plan: Plan,
}

pub(super) struct Gnu<'a> {
    pub definitions: &'a mut Definitions,
    pub system: &'a System,
    pub examiner: Examiner,
    pub visits: Visits,
    pub mode: Mode,
    pub goals: Vec<Goal>,
    runner: Runner,
    foresight: Option<Foresight>,
    recent_starts: VecDeque<Instant>,
}

impl<'a> Gnu<'a> {
    pub fn new(definitions: &'a mut Definitions, system: &'a System) -> Self {
        Gnu {
            examiner: Examiner::new(definitions),
            definitions,
            system,
            visits: Visits::default(),
            mode: Mode::default(),
            goals: Vec::new(),
            runner: Runner::default(),
            foresight: None,
            recent_starts: VecDeque::new(),
        }
    }

    pub fn set_goals(&mut self, goals: Vec<Goal>) {
        self.goals = goals;
        self.foresight = None;
    }

    #[inline]
    pub fn parts<'u, 'm>(
        &'u mut self,
        context: &'u mut Context<'m>,
    ) -> (&'u mut Examiner, &'u mut Runner, Update<'u, 'm>) {
        let Gnu { definitions, system, examiner, visits, mode, runner, .. } = self;
        (examiner, runner, Update { definitions, visits, context, output: &system.output, mode: *mode })
    }

    /// Does some of a job's work. What that prints is held with the job's own output, if that is held.
    fn for_job<R>(
        &mut self,
        job: &mut Job,
        context: &mut Context,
        work: impl FnOnce(&mut Job, &mut Runner, &mut Update) -> R,
    ) -> R {
        self.system.output.swap(&mut job.script.held);
        let (_, runner, mut update) = self.parts(context);
        let result = work(job, runner, &mut update);
        self.system.output.swap(&mut job.script.held);
        result
    }

    /// The same for work that may end the make, whose last words must not stay held.
    fn try_for_job<R>(
        &mut self,
        job: &mut Job,
        context: &mut Context,
        work: impl FnOnce(&mut Job, &mut Runner, &mut Update) -> Result<R, Fatal>,
    ) -> Result<R, Fatal> {
        self.for_job(job, context, |job, runner, update| {
            work(job, runner, update).inspect_err(|_| update.output.release_all())
        })
    }

    /// If a makefile is being made because it could not be read, says so once.
    pub fn complain_of_goal(&mut self, node: NodeId) {
        let goal = self.goals.get_mut(self.visits.of[node].goal as usize);
        if let Some((place, complaint)) = goal.and_then(|goal| goal.complaint.take()) {
            self.system.output.warn_at(place, complaint);
        }
    }

    fn note_commands(&mut self, node: NodeId) {
        if let Some(goal) = self.goals.get_mut(self.visits.of[node].goal as usize) {
            goal.has_run_commands = true;
        }
    }

    fn swap_foresight(&mut self, foresight: &mut Foresight, context: &mut Context) {
        std::mem::swap(&mut self.definitions.rules, &mut foresight.rules);
        std::mem::swap(&mut self.visits, &mut foresight.visits);
        std::mem::swap(&mut context.plan, &mut foresight.plan);
        self.mode.is_guess = !self.mode.is_guess;
    }

    /// Plans all that the goals need, as if no job were to change anything.
    pub fn plan_everything(&mut self, context: &mut Context) -> Result<(), Fatal> {
        let mut planner = Planner::new(self.definitions);
        let mut open = Vec::from_iter(self.goals.iter().rev().map(|goal| goal.node));
        let (_, _, mut update) = self.parts(context);
        let scheduler = Scheduler::default();
        let mut outcome = Ok(());
        while let Some(node) = open.pop() {
            if node != NodeId::WAIT && update.visits.of[node].phase == Phase::Unplanned {
                outcome = outcome.and(planner.plan(node, &scheduler, &mut update));
                open.extend(update.context.plan.sources(node).iter().rev());
            }
        }
        outcome
    }

    pub fn report_no_rule(&mut self, node: NodeId, needed_by: Option<NodeId>, context: &Context) {
        let needed_by =
            needed_by.map(|target| format!(", needed by '{}'", context.name(target))).unwrap_or_default();
        let stop = if self.definitions.flags.keep_going.is_on() { "" } else { "  Stop." };
        self.system
            .output
            .warn(format_args!("*** No rule to make target '{}'{needed_by}.{stop}", context.name(node)));
    }
}

impl Language for Gnu<'_> {
    type Script = Run;

    fn begin(&mut self, limit: Option<usize>, _: bool, context: &mut Context) -> Order {
        let is_concurrent = limit.is_some_and(|limit| limit > 1);
        self.runner.is_concurrent = is_concurrent;
        context.console.shared = is_concurrent;
        context.console.heading = (is_concurrent && context.options.headings).then(|| b"---".to_vec());
        if is_concurrent { Order::Passes } else { Order::Serial }
    }

    #[inline]
    fn examine(
        &mut self,
        node: NodeId,
        context: &mut Context,
        scheduler: &Scheduler,
    ) -> Result<Decision, Fatal> {
        let (examiner, _, mut update) = self.parts(context);
        examiner.examine(node, scheduler, &mut update)
    }

    fn can_judge_early(&mut self, node: NodeId, context: &mut Context, scheduler: &Scheduler) -> bool {
        let (examiner, _, mut update) = self.parts(context);
        if !examiner.can_judge_early(node, scheduler, &mut update) {
            return false;
        }
        // `$?` would lack a source that is yet to be rewritten.
        let exists = update.visits.of[node].before.exists();
        !examiner.is_about_to_run(node, &update)
            || update.is_timeless(|update| {
                let scope = Recipe::expand(node, update)?.scope;
                update.evaluator().environment(&scope)?;
                Ok(!exists || scope.automatic.is_none_or(|values| !values.newer_was_asked.get()))
            })
    }

    #[inline]
    fn refresh_sources(&mut self, node: NodeId, context: &mut Context) {
        let (examiner, _, mut update) = self.parts(context);
        examiner.refresh(node, &mut update);
    }

    fn take_ran_command(&mut self, _: &mut Context) -> bool {
        self.system.take_changed_files()
    }

    fn files_may_have_changed(&mut self, context: &mut Context) {
        context.times.forget_all();
        self.examiner.planner.files_may_have_changed();
    }

    fn touch(&mut self, node: NodeId, _: Mtime, context: &mut Context) -> Option<Settled> {
        let (_, _, update) = self.parts(context);
        if update.is(node, Marks::PHONY) {
            return Some(Settled { time: Mtime::MISSING, remade: true, changed: false });
        }
        let file = update.context.file(node);
        if !update.is_silent() {
            update.output.write(Stream::Stdout, &[b"touch ", file, b"\n"].concat());
        }
        let touched = match archive_member(file) {
            _ if update.mode.dry_run => Ok(()),
            Some((archive, member)) => Archive::touch(archive, member),
            None => touch_file(file),
        };
        if let Err(error) = &touched {
            update.warn(format_args!("touch: open: {}: {}", file.as_bstr(), cause(error)));
        }
        self.note_commands(node);
        self.files_may_have_changed(context);
        touched.is_ok().then_some(Settled::JUST_MADE)
    }

    fn report_missing(&mut self, node: NodeId, _: usize, context: &mut Context) {
        if self.visits.of[node].is_quiet {
            self.examiner.has_quiet_failures = true;
            return;
        }
        self.complain_of_goal(node);
        let (missing, needed_by) = match self.examiner.missing.take() {
            Some((missing, needed_by)) => (missing, Some(needed_by)),
            None => (node, context.plan.needed_by(node)),
        };
        self.report_no_rule(missing, needed_by, context);
    }

    fn goes_on_after(&self, node: NodeId, _: &Context) -> bool {
        self.definitions.flags.keep_going.is_on() || self.visits.of[node].is_quiet
    }

    fn is_output_closed(&self) -> bool {
        self.system.output.failure().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
    }

    fn report_waiting(&mut self) {
        self.system.output.warn("*** Waiting for unfinished jobs....");
    }

    fn with_whole_plan<R>(
        &mut self,
        context: &mut Context,
        work: impl FnOnce(&mut Self, &mut Context) -> R,
    ) -> R {
        let known = self.foresight.take();
        let is_new = known.is_none();
        let new = || Foresight {
            rules: self.definitions.rules.clone(),
            visits: Visits::default(),
            plan: Plan::default(),
        };
        let mut foresight = known.unwrap_or_else(new);
        self.swap_foresight(&mut foresight, context);
        if is_new {
            context.makefile.diagnostics.ban_side_effects();
            // A target that cannot be planned without an effect is only left out of the guess.
            let _ = self.plan_everything(context);
            context.makefile.diagnostics.allow_side_effects();
        }
        let result = work(self, context);
        self.swap_foresight(&mut foresight, context);
        self.foresight = Some(foresight);
        result
    }

    fn layout(&mut self, context: &mut Context) -> Layout {
        let cmake = self.parts(context).2.evaluator().value_of(CMAKE_SOURCES, &Scope::default());
        let search = Vec::from_iter(self.definitions.search.all_directories().map(<[u8]>::to_vec));
        let rules = &self.definitions.rules;
        let graph = &context.makefile.graph;
        let mut is_source = vec![false; graph.node_count()];
        for source in graph.ids().flat_map(|node| &rules[node].sources) {
            is_source[source.node.index()] = true;
        }
        let is_file = |&node: &NodeId| rules[node].is(Marks::KNOWN) && !rules[node].is(Marks::PHONY);
        let named = graph.ids().filter(|node| is_source[node.index()]).filter(is_file);
        // The sources of pattern rules are not known yet, but the directories that those rules name are.
        let patterns = rules.patterns.iter().flat_map(|rule| match &rule.sources {
            PatternSources::Listed(listed) => &listed[..],
            PatternSources::Deferred(_) => &[],
        });
        let starts = patterns
            .map(|(pattern, _)| split_directory(pattern.halves().map_or(pattern.text(), |it| it.0)).0);
        let files = named.map(|node| context.file(node)).chain(starts);
        layout(search, &cmake.unwrap_or_default(), files, context)
    }

    /// `-l`
    fn has_room(&mut self) -> bool {
        let Some(limit) = self.definitions.flags.load.filter(|&limit| limit >= 0.0) else { return true };
        while self.recent_starts.pop_front_if(|start| start.elapsed() > Duration::from_secs(1)).is_some() {}
        let load = std::fs::read_to_string("/proc/loadavg")
            .ok()
            .and_then(|text| text.split(' ').next()?.parse().ok());
        let Some::<f64>(load) = load else {
            self.system.output.warn("cannot enforce load limits on this operating system");
            self.definitions.flags.load = None;
            return true;
        };
        load + LOAD_OF_A_NEW_JOB * (self.recent_starts.len() as f64) < limit
    }

    fn script(&mut self, node: NodeId, _: Mtime, _: bool, context: &mut Context) -> Run {
        if self.definitions.flags.load.is_some() {
            self.recent_starts.push_back(Instant::now());
        }
        let (_, _, update) = self.parts(context);
        let members = std::iter::once(node).chain(update.peers(node));
        let mut run = Run::default();
        run.targets = members.map(|member| (member, Mtime::of(update.context.file(member)))).collect();
        run.held = (update.output.sync() != OutputSync::None).then(Held::new);
        run
    }

    fn prepare(&mut self, job: &mut Job, _: bool, context: &mut Context) -> Result<bool, Fatal> {
        self.try_for_job(job, context, |job, _, update| {
            job.script.recipe = Recipe::expand(job.node, update)?;
            if update.debugs(Debugging::WHY) && !job.script.recipe.lines.is_empty() {
                runner::trace(job, update);
            }
            Ok(())
        })?;
        if !job.script.recipe.lines.is_empty() {
            self.note_commands(job.node);
        }
        Ok(job.script.recipe.has_commands() && self.mode.runs())
    }

    fn describe(
        &mut self,
        job: &mut Job,
        submitter: &Submitter,
        context: &mut Context,
    ) -> Result<ferry_exec::Job, Fatal> {
        self.try_for_job(job, context, |job, _, update| {
            travel::describe(job.node, &job.script.recipe, submitter, update)
        })
    }

    fn may_run_make(&self, job: &Job, _: &Context) -> bool {
        job.script.recipe.may_run_make()
    }

    fn start(
        &mut self,
        job: &mut Job,
        processes: &mut Processes,
        context: &mut Context,
    ) -> Result<Launch, Fatal> {
        self.try_for_job(job, context, |job, runner, update| runner.start(job, processes, update))
    }

    fn resume(
        &mut self,
        job: &mut Job,
        exit: Exit,
        processes: &mut Processes,
        context: &mut Context,
    ) -> Result<Launch, Fatal> {
        self.try_for_job(job, context, |job, runner, update| runner.resume(job, exit, processes, update))
    }

    fn left(&mut self, job: &mut Job, context: &mut Context) {
        self.for_job(job, context, |job, _, update| runner::echo(job, 0, update));
    }

    fn relay(&mut self, job: &mut Job, stream: Option<Stream>, bytes: &[u8], context: &mut Context) {
        let stream = stream.unwrap_or(Stream::Stdout);
        self.for_job(job, context, |job, _, update| match job.stage {
            Stage::Running(_) => runner::print(job, stream, bytes, update),
            _ => runner::relay(job, stream, bytes, update),
        });
    }

    fn retire(&mut self, job: &mut Job, exit: Option<Exit>, context: &mut Context) {
        self.for_job(job, context, |job, runner, update| {
            runner.retire(job);
            if let Stage::Finished(_) = job.stage {
                runner::end_relay(job, update);
            }
            // A failure is still to be told, with the rest of the job's output.
            if exit.is_none_or(|exit| exit == Exit::Code(0)) {
                update.output.release_all();
            }
        });
    }

    fn after_script(&mut self, job: &Job, context: &mut Context) -> Decision {
        let run = &job.script;
        if run.has_answered {
            return Decision::OutOfDate;
        }
        if self.mode.touch && run.has_skipped_line {
            return Decision::Touch(job.before);
        }
        let (examiner, _, mut update) = self.parts(context);
        let is_pretence = !update.mode.runs() && (run.has_skipped_line || run.recipe.lines.is_empty());
        let time = match is_pretence && !update.is(job.node, Marks::PHONY) {
            true => Mtime::JUST_MADE,
            false => examiner.planner.locator.time_now(job.node, &update),
        };
        let before = update.visits.of[job.node].before;
        let settled = Settled { time, remade: true, changed: time != before };
        update.context.dates.settled[job.node] = settled;
        for &(peer, _) in run.targets.iter().skip(1) {
            // A peer that was up to date has a new time too.
            update.context.dates.settled[peer] = examiner.made_with(peer, job.node, &mut update);
            if time.exists() && time > before && !update.context.dates.settled[peer].time.exists() {
                let place = update.context.place(update.context.rule_at(job.node));
                let name = update.name(peer);
                update.output.warn_at(
                    place,
                    format_args!("warning: pattern recipe did not update peer target '{name}'."),
                );
            }
        }
        update.debug(Debugging::BASIC, job.node, "Successfully remade target file", ".");
        Decision::Settled(settled)
    }

    fn report_failure(&mut self, job: &mut Job, exit: Exit, context: &mut Context) {
        let is_quiet = self.visits.of[job.node].is_quiet;
        self.examiner.has_quiet_failures |= is_quiet;
        if !is_quiet {
            self.complain_of_goal(job.node);
        }
        self.for_job(job, context, |job, _, update| {
            if !is_quiet {
                update.warn(runner::failure(job, exit, "*** ", "", update));
            }
            if update.context.switches().delete_on_error || matches!(exit, Exit::Signal(_)) {
                remove_half_made(&job.script.targets, update);
            }
            update.output.release_all();
        });
    }

    fn clean_up(&mut self, job: &mut Job, signal: i32, context: &mut Context) {
        self.for_job(job, context, |job, _, update| {
            remove_half_made(&job.script.targets, update);
            // As in `make | head`, where nothing has gone wrong.
            if signal != libc::SIGPIPE {
                update.warn(runner::failure(job, Exit::Signal(signal), "*** ", "", update));
            }
            update.output.release_all();
        });
    }
}
