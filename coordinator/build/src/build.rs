//! The loop: take ready targets, have them examined, start their jobs while there is room, and wait for news.
//!
//! The parts that it joins return decisions, and none of them knows the loop.

use std::time::Duration;

use ferry_exec::{Event, Executor, Exit, Guess, Question, Ran, Stream, Ticket};
use ferry_makefile::{Attributes, Fatal, Makefile, NodeId};
use ferry_report::{Record, Records, Ties, seconds_now};

use crate::ahead::{Ahead, Turn};
use crate::failure::{Cause, Failures, Halt};
use crate::job::{Job, Jobs, Launch, Processes, Stage, Stopping, Submitter};
use crate::language::Language;
use crate::live_line::LiveLine;
use crate::local::children::{Children, News};
use crate::local::signals::{Interrupt, Signals};
use crate::local::system::variables_of;
use crate::options::{Options, Showing};
use crate::plan::{Context, Decision, Settled};
use crate::resources::Resources;
use crate::schedule::Scheduler;
use crate::scout::{Scout, pretend_made};
use crate::times::Mtime;
use crate::unmakeable::report_cycle;
use crate::waits::Waits;

pub(crate) struct Build<'a, L: Language> {
    pub context: Context<'a>,
    pub scheduler: Scheduler,
    pub language: L,
    pub failures: Failures,
    jobs: Jobs<L::Script>,
    executor: &'a mut Option<Box<dyn Executor>>,
    processes: Processes<'a>,
    submitter: Submitter,
    ahead: Ahead,
    scout: Option<Scout>,
    records: &'a mut Records,
    /// The report's reason for a job that had no executor to go to.
    why_local: &'a str,
    waits: Waits,
    live_line: LiveLine,
    signals: Signals,
    /// How many jobs may run at once, if the targets now being made run as under `-j`. The special ones never do.
    limit: Option<usize>,
}

impl<'a, L: Language> Build<'a, L> {
    pub fn new(
        makefile: &'a mut Makefile,
        options: &'a Options,
        resources: &'a mut Resources,
        signals: Signals,
        language: impl FnOnce(&mut Context) -> L,
    ) -> Self {
        let mut context = Context::new(makefile, options, &mut resources.console);
        context.times.ahead = std::mem::take(&mut resources.prefetch);
        let mut scheduler = Scheduler::default();
        scheduler.shuffle = options.shuffle.then(fastrand::Rng::new);
        Build {
            language: language(&mut context),
            context,
            scheduler,
            failures: Failures::default(),
            jobs: Jobs::new(resources.earlier_jobs),
            scout: (options.is_scout && resources.executor.is_some()).then(Scout::default),
            executor: &mut resources.executor,
            processes: Processes { children: Children::default(), jobserver: resources.jobserver.as_mut() },
            submitter: Submitter::default(),
            ahead: Ahead::with_capacity(resources.capacity),
            records: &mut resources.records,
            why_local: &resources.why_local,
            waits: Waits::default(),
            live_line: LiveLine::new(),
            signals,
            limit: None,
        }
    }

    pub fn is_parallel(&self) -> bool {
        self.limit.is_some()
    }

    pub fn scripts_started(&self) -> u64 {
        self.jobs.started
    }

    pub fn capacity(&self) -> usize {
        self.ahead.capacity
    }

    fn uses_executor(&self) -> bool {
        self.executor.is_some() && self.context.options.runs_scripts()
    }

    /// Whether the jobs that each job waits for must be known.
    fn follows_waits(&self) -> bool {
        (self.records.timeline.is_some() || self.scout.is_some()) && self.is_parallel()
    }

    /// Sets how many jobs the next targets may have at once; `None` makes them as a serial make does.
    pub fn set_jobs(&mut self, jobs: Option<usize>) {
        let switches = self.context.switches();
        let one_at_a_time = switches.not_parallel || (self.context.options.repair && self.uses_executor());
        let mut limit = jobs.filter(|_| !one_at_a_time).unwrap_or(1);
        if self.executor.is_none() && limit > 1 {
            limit = limit.min(Children::most());
        }
        self.limit = jobs.and(Some(limit));
        self.scheduler.order = self.language.begin(self.limit, one_at_a_time, &mut self.context);
    }

    /// Returns when the goals are finished, or when the build has halted and no job is left.
    pub fn make(&mut self, goals: &[NodeId]) -> Result<(), Interrupt> {
        self.live_line.foreseen = None;
        if let Some(timeline) = &mut self.records.timeline {
            if self.jobs.started == 0 {
                timeline.renumber();
            }
            timeline.begin_make(None);
        }
        if self.follows_waits() {
            self.waits.find_gates(&self.context.makefile.graph, &self.context.plan);
        }
        if let Some(scout) = &mut self.scout {
            scout.begin_goals(self.jobs.started);
        }
        let made = self.run_jobs_for(goals);
        if self.context.options.runs_scripts()
            && let Some(executor) = self.executor.as_deref_mut()
        {
            self.submitter.send_outline(goals, &mut self.context, executor);
        }
        made
    }

    /// Gives up all that is under way, so that a last target such as `.ERROR` can be made.
    pub fn start_afresh(&mut self) {
        self.failures.halt = None;
        self.jobs.due.clear();
        self.ahead.forget_put_off();
        self.scheduler.forget_unfinished(self.context.makefile.graph.ids());
    }

    fn run_jobs_for(&mut self, goals: &[NodeId]) -> Result<(), Interrupt> {
        for &goal in goals {
            self.scheduler.request(goal);
        }
        loop {
            let wants_token = self.dispatch();
            self.check_signals()?;
            if !self.jobs.active.is_empty() {
                self.wait(wants_token)?;
                continue;
            }
            let unfinished = goals.iter().find(|&&goal| !self.scheduler.is_finished(goal));
            let Some(&goal) = unfinished.filter(|_| self.failures.halt.is_none()) else { return Ok(()) };
            if let Some(alias) = self.language.release_oldest() {
                self.scheduler.reopen(alias);
            } else if let cycle @ &[(first, _), ..] =
                &self.scheduler.break_deadlock(goal, &self.context.plan)[..]
            {
                report_cycle(cycle, &mut self.context);
                self.note_failure(first, Cause::Other);
            }
        }
    }

    /// Examines ready targets and starts jobs while there is room. True if only a token is lacking.
    fn dispatch(&mut self) -> bool {
        while self.failures.halt.is_none()
            && self.jobs.active.len() < self.room()
            && !self.signals.is_pending()
        {
            let Some((node, time)) = self.jobs.due.pop_front() else {
                self.note_commands();
                let Some(node) = self.next_to_examine() else { break };
                match self.language.examine(node, &mut self.context, &self.scheduler) {
                    Ok(decision) => self.carry_out(node, decision),
                    Err(fatal) => self.abort(node, fatal),
                }
                continue;
            };
            if !self.jobs.active.is_empty() && !self.language.has_room() {
                self.jobs.due.push_front((node, time));
                break;
            }
            if self.executor.is_none()
                && let Some(jobserver) = &mut self.processes.jobserver
                && !jobserver.acquire_for(self.jobs.active.len() + 1)
            {
                self.jobs.due.push_front((node, time));
                return true;
            }
            if !self.jobs.park_behind_sibling(node, time, &self.context) {
                self.start_job(node, time);
            }
        }
        false
    }

    /// Takes account of the commands that expansions have run.
    fn note_commands(&mut self) {
        if self.language.take_ran_command(&mut self.context) {
            self.language.files_may_have_changed(&mut self.context);
            self.submitter.has_run_command = true;
        }
    }

    fn room(&self) -> usize {
        // The order of a scout's guesses says which of them may see each other's files.
        let limit = self.limit.filter(|_| self.scout.is_none()).unwrap_or(1);
        if self.uses_executor() { self.ahead.room(limit) } else { limit }
    }

    fn next_to_examine(&mut self) -> Option<NodeId> {
        let language = &mut self.language;
        loop {
            match self.ahead.next(&mut self.scheduler, &self.context.plan)? {
                Turn::Due(node) => {
                    language.refresh_sources(node, &mut self.context);
                    return Some(node);
                }
                Turn::Early(node) if language.can_judge_early(node, &mut self.context, &self.scheduler) => {
                    return Some(node);
                }
                Turn::Early(node) => self.ahead.put_off(node),
            }
        }
    }

    fn carry_out(&mut self, node: NodeId, decision: Decision) {
        match decision {
            Decision::Settled(settled) => self.settle(node, settled),
            Decision::Run(time) => self.jobs.due.push_back((node, time)),
            Decision::Touch(time) => match self.language.touch(node, time, &mut self.context) {
                Some(settled) => self.settle(node, settled),
                None => self.fail(node, Cause::Other),
            },
            Decision::OutOfDate => self.halt(Halt::OutOfDate),
            Decision::Wait => {}
            Decision::Replanned => {
                if self.follows_waits() {
                    self.waits.add_gates(node, &self.context.plan);
                }
                self.scheduler.reopen(node);
            }
            // A job that has only been guessed may leave it.
            Decision::Missing if self.scout.is_some() => self.settle(node, Settled::JUST_MADE),
            Decision::Missing => {
                self.language.report_missing(node, self.failures.count, &mut self.context);
                self.fail(node, Cause::NoRule);
            }
            Decision::Failed => self.fail(node, Cause::Other),
            Decision::FailedWithGroup => self.scheduler.failed(node),
        }
    }

    fn settle(&mut self, node: NodeId, settled: Settled) {
        self.context.dates.settled[node] = settled;
        self.scheduler.succeeded(node);
        if let Some(scout) = &mut self.scout {
            scout.note_end(node, self.jobs.started);
        }
        self.language.release(node, &self.context, &mut self.scheduler);
    }

    fn fail(&mut self, node: NodeId, cause: Cause) {
        self.scheduler.failed(node);
        self.language.release(node, &self.context, &mut self.scheduler);
        self.note_failure(node, cause);
    }

    fn note_failure(&mut self, node: NodeId, cause: Cause) {
        self.failures.add(node, cause);
        if !self.language.goes_on_after(node, &self.context) {
            self.halt(Halt::Failure);
        }
    }

    fn abort(&mut self, node: NodeId, fatal: Fatal) {
        self.scheduler.failed(node);
        self.halt(Halt::Fatal(fatal.status));
    }

    pub fn halt(&mut self, halt: Halt) {
        if !self.failures.halt(halt) || self.jobs.active.is_empty() {
            return;
        }
        if halt != Halt::OutOfDate {
            self.language.report_waiting();
        }
        if let Some(executor) = &mut self.executor {
            executor.withdraw_queued();
        }
    }

    fn start_job(&mut self, node: NodeId, time: Mtime) {
        let script = self.language.script(node, time, self.limit.is_some(), &mut self.context);
        let mut job = Job::new(self.jobs.next_ticket(), node, script, time, &self.context);
        self.trace("JOB", Some(node));
        let launch = self.launch(&mut job);
        if let Ok(Launch::Running) = launch {
            self.scheduler.note_job(node);
        }
        self.follow(job, launch);
    }

    fn launch(&mut self, job: &mut Job<L::Script>) -> Result<Launch, Fatal> {
        let uses_executor = self.uses_executor();
        let may_submit = self.language.prepare(job, uses_executor, &mut self.context)? && uses_executor;
        let Some(executor) = self.executor.as_deref_mut().filter(|_| may_submit) else {
            return self.start_here(job);
        };
        let layout = || self.language.layout(&mut self.context);
        self.submitter.announce(layout, self.processes.jobserver.as_deref(), executor);
        let mut described = self.language.describe(job, &self.submitter, &mut self.context)?;
        described.wants_accesses = described.stays_home.is_none() && job.watch.is_some();
        described.is_new = described.file.is_some() && !job.before.exists();
        let is_opaque = described.file.is_none();
        let has_just_run = self.language.take_ran_command(&mut self.context);
        if has_just_run {
            self.language.files_may_have_changed(&mut self.context);
        }
        described.follows_command = std::mem::take(&mut self.submitter.has_run_command) || has_just_run;
        if let Some(scout) = &self.scout {
            let guess = scout.guess(
                (job.node, job.ticket),
                described,
                &mut self.waits,
                &self.scheduler,
                &self.context,
            );
            // `.BEGIN` is rather for making directories than for work.
            let runs_make = self.language.may_run_make(job, &self.context)
                || self.context.step(job.node).has(Attributes::SPECIAL);
            executor.guess(job.ticket, Guess { runs_make, ..guess });
        } else {
            executor.submit(job.ticket, described);
        }
        job.stage = Stage::Queued;
        if self.context.options.studies_jobs {
            self.submitter.tickets.insert(job.node, job.ticket);
        }
        self.ahead.submitted(job.ticket);
        if is_opaque {
            self.ahead.mark_opaque(job.ticket);
        }
        Ok(Launch::Running)
    }

    fn start_here(&mut self, job: &mut Job<L::Script>) -> Result<Launch, Fatal> {
        job.environment
            .extend(self.records.timeline.as_ref().map(|timeline| timeline.variable_for(job.ticket)));
        job.start = Some(seconds_now());
        self.language.start(job, &mut self.processes, &mut self.context)
    }

    /// Keeps a job that is under way, and ends any other.
    fn follow(&mut self, mut job: Job<L::Script>, launch: Result<Launch, Fatal>) {
        let node = job.node;
        match launch {
            Ok(Launch::Running) => {
                self.jobs.active.insert(job.ticket, job);
            }
            // In a scout, a script may well fail on the empty files of guesses.
            Ok(Launch::Ended(exit)) if exit == Exit::Code(0) || self.scout.is_some() => {
                self.retire(&mut job, Some(exit));
                let decision = self.language.after_script(&job, &mut self.context);
                self.carry_out(node, decision);
            }
            Ok(Launch::Ended(exit)) => {
                self.retire(&mut job, Some(exit));
                self.language.report_failure(&mut job, exit, &mut self.context);
                self.fail(node, Cause::Script(exit));
            }
            Err(fatal) => {
                self.retire(&mut job, Some(Exit::Code(fatal.status.into())));
                self.abort(node, fatal);
            }
        }
    }

    /// What every job's end involves. It is no longer among the active ones, and has no `exit` if it never ran.
    fn retire(&mut self, job: &mut Job<L::Script>, exit: Option<Exit>) {
        let node = job.node;
        let observed = job.watch.as_ref().map(|watch| &watch.observed);
        self.context.console.flush(&mut job.output);
        self.ahead.ended(job.ticket);
        if job.handed_back.is_some()
            && let Some(executor) = &mut self.executor
        {
            if self.context.options.studies_jobs
                && let (Some(exit), Some(observed)) = (exit, observed)
            {
                executor.observed(job.ticket, exit, observed.clone());
            }
            executor.finished_here(job.ticket);
        }
        self.language.retire(job, exit, &mut self.context);
        self.jobs.release_parked();
        self.trace("DON", Some(node));
        let target = self.context.name(node);
        self.context.debug(b'j', format_args!("job {} for `{target}' ended: {exit:?}", job.ticket.0));
        if let (Some(_), Some(ran)) = (exit, job.ran(self.why_local)) {
            let after = match self.records.timeline {
                Some(_) => self.waits.finished(node, job.ticket, &self.context.plan, &self.scheduler),
                None => Vec::new(),
            };
            let end = seconds_now();
            let record = Record {
                ticket: job.ticket,
                target: self.context.makefile.graph.name(node),
                directory: self.context.makefile.paths.object_directory(),
                ran: &ran,
                travel: job.travel,
                exit,
                start: job.start.unwrap_or(end),
                end,
                ties: Ties::Tickets(&after),
            };
            self.records.add(&record, self.context.console);
        }
    }

    fn relay(&mut self, ticket: Ticket, stream: Option<Stream>, bytes: &[u8]) {
        if let Some(job) = self.jobs.active.get_mut(&ticket) {
            self.language.relay(job, stream, bytes, &mut self.context);
        }
    }

    fn wait(&mut self, wants_token: bool) -> Result<(), Interrupt> {
        let limit = self.tick();
        let Processes { children, jobserver } = &mut self.processes;
        if let Some(jobserver) = jobserver {
            jobserver.release_beyond(self.jobs.active.len());
        }
        let token = jobserver.as_ref().filter(|_| wants_token).map(|jobserver| jobserver.fd());
        let other = self.executor.as_ref().map(|executor| executor.wake_fd()).or(token);
        for news in children.wait(&self.signals, other, limit) {
            match news {
                News::Output(ticket, stream, bytes) => self.relay(ticket, stream, &bytes),
                // Ctrl-C ends the job too, which is no failure of its own.
                News::Ended(..) if self.signals.is_pending() => {}
                News::Ended(ticket, exit) => {
                    let Some(mut job) = self.jobs.active.remove(&ticket) else { continue };
                    self.language.files_may_have_changed(&mut self.context);
                    let launch = self.language.resume(&mut job, exit, &mut self.processes, &mut self.context);
                    self.follow(job, launch);
                }
            }
        }
        self.check_signals()?;
        let mut events = Vec::new();
        if let Some(executor) = self.executor {
            executor.take_events(&mut events);
        }
        for event in events {
            self.handle(event);
        }
        Ok(())
    }

    /// Does what is due for the live line, and says how long the build may sleep.
    fn tick(&mut self) -> Option<Duration> {
        let is_shown =
            self.context.options.showing != Showing::Nothing && self.context.options.runs_scripts();
        let executor = self.executor.as_mut().filter(|_| is_shown)?;
        let (is_due, sleep) = self.live_line.tick();
        if is_due {
            executor.foresee(match self.failures.halt {
                None => self.live_line.jobs_to_come(
                    &self.jobs,
                    &self.scheduler,
                    &mut self.language,
                    &mut self.context,
                ),
                Some(_) => 0,
            });
            if self.context.options.showing == Showing::Line {
                executor.ask(Question::Progress);
            }
        }
        Some(sleep)
    }

    fn handle(&mut self, event: Event) {
        match event {
            Event::Capacity(capacity) => self.ahead.capacity = capacity,
            Event::Progress(progress) => {
                let job_has_terminal = self.limit.is_none() && !self.processes.children.pids().is_empty();
                self.live_line.show(progress, job_has_terminal, self.context.console);
            }
            Event::Lent { .. } => {}
            Event::Notice(line) => self.context.console.warn(line),
            Event::Started(ticket) => {
                let Some(job) = self.jobs.active.get_mut(&ticket) else { return };
                job.leave();
                self.language.left(job, &mut self.context);
            }
            Event::Guessed(ticket) => {
                let Some(job) = self.jobs.active.get(&ticket) else { return };
                pretend_made(job.node, &self.context);
                let from = Ran::Cache { worker: None };
                self.handle(Event::Finished { ticket, exit: Exit::Code(0), from, travel: job.travel });
            }
            Event::Output { ticket, stream, bytes } => {
                self.relay(ticket, Some(stream), &bytes);
            }
            Event::RunHere { ticket, reason, env, travel } => {
                let Some(mut job) = self.jobs.active.remove(&ticket) else { return };
                // After a failure, only jobs that had begun may finish.
                let is_too_late = self.failures.halt.is_some() && matches!(job.stage, Stage::Queued);
                job.stage = Stage::Here;
                job.handed_back = Some(reason);
                job.environment.extend(variables_of(env));
                job.travel = travel;
                self.context.console.flush(&mut job.output);
                if is_too_late { self.retire(&mut job, None) } else { self.run_handed_back(job) }
            }
            Event::Accessed { ticket, accesses } => {
                if let Some(watch) = self.jobs.active.get_mut(&ticket).and_then(|job| job.watch.as_mut()) {
                    watch.observed.accesses = accesses;
                }
            }
            Event::Finished { ticket, exit, from, travel } => {
                let Some(mut job) = self.jobs.active.remove(&ticket) else { return };
                job.stage = Stage::Finished(from);
                job.travel = travel;
                self.language.files_may_have_changed(&mut self.context);
                self.follow(job, Ok(Launch::Ended(exit)));
            }
            Event::Withdrawn(ticket) => {
                let Some(mut job) = self.jobs.active.remove(&ticket) else { return };
                self.retire(&mut job, None);
            }
            Event::Failed { ticket, message } => {
                let Some(mut job) = self.jobs.active.remove(&ticket) else { return };
                self.retire(&mut job, None);
                let target = self.context.name_with_place(job.node);
                self.context.console.warn(format!("{target} could not be made: {message}"));
                self.fail(job.node, Cause::Other);
            }
        }
    }

    fn run_handed_back(&mut self, mut job: Job<L::Script>) {
        self.ahead.mark_opaque(job.ticket);
        // A job that runs a make is not watched, or all that the sub-make's jobs do would count as its own.
        if self.context.options.studies_jobs && !self.language.may_run_make(&job, &self.context) {
            job.watch.get_or_insert_default();
        }
        job.watch.take_if(|_| self.scout.is_some());
        let launch = self.start_here(&mut job);
        self.follow(job, launch);
    }

    pub fn check_signals(&self) -> Result<(), Interrupt> {
        let is_closed = self.context.console.is_closed() || self.language.is_output_closed();
        if is_closed && !self.jobs.active.is_empty() {
            return Err(Interrupt { signal: libc::SIGPIPE, reached_jobs: false });
        }
        self.signals.take().map_or(Ok(()), Err)
    }

    /// Stops every job, and removes what is half made.
    pub fn stop_jobs(&mut self, interrupt: Interrupt) {
        let mut stopping = Stopping::begin(&self.processes.children, interrupt);
        self.executor.take().map(|mut executor| executor.close());
        while let Some(batch) = stopping.wait(&mut self.processes.children, &self.signals) {
            for news in batch {
                if let News::Output(ticket, stream, bytes) = news {
                    self.relay(ticket, stream, &bytes);
                }
            }
        }
        self.language.files_may_have_changed(&mut self.context);
        for mut job in std::mem::take(&mut self.jobs.active).into_values() {
            self.retire(&mut job, Some(Exit::Signal(interrupt.signal)));
            // A remote job has left nothing in the tree, and neither has one that only waited for its turn.
            if let Stage::Running(_) = job.stage {
                self.language.clean_up(&mut job, interrupt.signal, &mut self.context);
            }
        }
        // A parent make passes on what this one may have had from the same sender already.
        self.signals.take();
    }

    /// Adds a line to the log of `-T`.
    pub fn trace(&mut self, event: &str, node: Option<NodeId>) {
        let Context { makefile, options, console, .. } = &mut self.context;
        let target = node.map(|node| makefile.graph.name(node)).unwrap_or_default();
        let running = self.jobs.active.len() + usize::from(node.is_some());
        self.records.trace(running, event, &options.start, target, console);
    }
}
