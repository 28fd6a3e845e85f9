//! One make's run through its goals: the loop that joins the plan, the scheduler and the jobs.

mod away;
mod examine;
mod explain;
mod failure;
mod interrupt;
mod job;
mod launch;
mod mach;
mod members;
mod meta;
mod onlookers;
mod outline;
mod rehearse;
#[cfg(test)]
mod tests;
mod unmakeable;

use std::collections::{BTreeMap, VecDeque};

use ferry_makefile::{Attributes, Command, Dialect, Fatal, Makefile, NodeId};

pub use self::away::current_umask;
use self::failure::Failure;
use self::job::Job;
use crate::console::Console;
use crate::dates::Dates;
use crate::executor::{Executor, Ticket};
use crate::local::children::{Children, News};
use crate::local::jobserver::Jobserver;
use crate::local::signals::{Interrupt, Signals};
use crate::options::Options;
use crate::plan::Plan;
use crate::records::{Report, Trace};
use crate::schedule::{Order, Scheduler, State};
use crate::shell::Interpreter;
use crate::times::{Mtime, Prefetch, Times};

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
    pub timeline: Option<crate::Timeline>,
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
}

/// Makes the goals, between `.BEGIN` and `.END`.
pub fn run(
    makefile: &mut Makefile,
    goals: &[NodeId],
    options: &Options,
    resources: &mut Resources,
) -> Ending {
    with_build(makefile, options, resources, |build| {
        build.trace("BEG", None);
        let status = build.make_everything(goals)?;
        build.trace(if status == 0 { "END" } else { "ERR" }, None);
        Ok(status)
    })
}

/// Brings the file of an `include` line up to date, if the rules so far say how. True if a script ran.
pub fn update_include(
    makefile: &mut Makefile,
    file: &[u8],
    options: &Options,
    resources: &mut Resources,
) -> Result<bool, Ending> {
    let is_target = makefile.graph.find(file).is_some_and(|node| makefile.graph[node].operator.is_some());
    let has_suffix = makefile.suffixes().iter().any(|suffix| file.ends_with(&suffix.name));
    if !is_target && !has_suffix && Mtime::of(file).exists() {
        return Ok(false);
    }
    let mut ran = false;
    let ending = with_build(makefile, options, resources, |build| {
        let node = build.makefile.graph.intern(file);
        build.extend_plan(&[node]);
        if build.plan.has_script(node) || is_target {
            build.make(&[node])?;
        }
        ran = build.scripts_started > 0;
        Ok(if build.has_failed() { 2 } else { 0 })
    });
    if ending == Ending::Status(0) { Ok(ran) } else { Err(ending) }
}

/// Says where the make stopped and runs `.ERROR`, after an error that came before the build.
pub fn report_stop(
    makefile: &mut Makefile,
    status: u8,
    options: &Options,
    resources: &mut Resources,
) -> Ending {
    with_build(makefile, options, resources, |build| build.announce_stop().map(|()| status))
}

fn with_build(
    makefile: &mut Makefile,
    options: &Options,
    resources: &mut Resources,
    work: impl FnOnce(&mut Build<'_>) -> Result<u8, Interrupt>,
) -> Ending {
    let signals = match Signals::watch() {
        Ok(signals) => signals,
        Err(error) => {
            resources.console.complain(format!("{}: cannot catch signals: {error}", options.program));
            return Ending::Status(2);
        }
    };
    let mut build = Build::new(makefile, options, resources, signals);
    let result = work(&mut build).and_then(|status| build.check_signals().map(|()| status));
    let ending = result.map_or_else(|interrupt| build.clean_up_after(interrupt), Ending::Status);
    build.keep_stale_members_stale();
    build.remove_check_outs();
    ending
}

/// Why no further job starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Halt {
    Failure,
    Fatal(u8),
    /// `-q` has its answer.
    OutOfDate,
}

struct Build<'a> {
    makefile: &'a mut Makefile,
    options: &'a Options,
    resources: &'a mut Resources,
    signals: Signals,
    interpreter: Interpreter,
    plan: Plan,
    scheduler: Scheduler,
    times: Times,
    dates: Dates,
    examined: examine::Memory,
    archives: members::Archives,
    mach: mach::Memory,
    meta: meta::Memory,
    /// Whether the targets now being made run as under `-j`. The special targets never do.
    parallel: bool,
    limit: usize,
    /// Out of date, with the times of their files, and waiting for a token.
    due: VecDeque<(NodeId, Mtime)>,
    jobs: BTreeMap<Ticket, Job>,
    children: Children,
    environment: launch::EnvironmentCache,
    away: away::Link,
    rehearsals: Option<Box<rehearse::Rehearsals>>,
    onlookers: onlookers::Onlookers,
    /// The commands after a `...` line, for `.END`.
    deferred: Vec<Command>,
    scripts_started: u64,
    failures: Vec<Failure>,
    halt: Option<Halt>,
    /// The makefile's count of errors when the build began.
    earlier_errors: usize,
}

impl<'a> Build<'a> {
    fn new(
        makefile: &'a mut Makefile,
        options: &'a Options,
        resources: &'a mut Resources,
        signals: Signals,
    ) -> Self {
        let mut scheduler = Scheduler::default();
        scheduler.shuffle = options.shuffle.then(fastrand::Rng::new);
        Build {
            interpreter: launch::interpreter(makefile, options),
            plan: Plan::new(makefile, &options.mach),
            scheduler,
            times: Times::new(std::mem::take(&mut resources.prefetch)),
            dates: Dates::default(),
            examined: examine::Memory::default(),
            archives: members::Archives::default(),
            mach: mach::Memory::default(),
            meta: meta::Memory::default(),
            parallel: false,
            limit: 1,
            due: VecDeque::new(),
            jobs: BTreeMap::new(),
            children: Children::default(),
            environment: launch::EnvironmentCache::default(),
            away: away::Link::default(),
            rehearsals: None,
            onlookers: onlookers::Onlookers::default(),
            deferred: Vec::new(),
            scripts_started: 0,
            failures: Vec::new(),
            halt: None,
            earlier_errors: makefile.error_count(),
            makefile,
            options,
            resources,
            signals,
        }
    }

    fn dialect(&self) -> Dialect {
        self.makefile.options.dialect
    }

    fn name(&self, node: NodeId) -> String {
        String::from_utf8_lossy(self.makefile.graph.name(node)).into_owned()
    }

    fn has_failed(&self) -> bool {
        !self.failures.is_empty() || matches!(self.halt, Some(Halt::Fatal(_)))
    }

    /// Returns the exit status.
    fn make_everything(&mut self, goals: &[NodeId]) -> Result<u8, Interrupt> {
        let (first, last) =
            if self.dialect() == Dialect::Mach { (".INIT", ".EXIT") } else { (".BEGIN", ".END") };
        if !self.options.question {
            self.make_special(first)?;
        }
        if !self.has_failed() {
            self.make_goals(goals)?;
        }
        if !self.has_failed() && !self.options.question {
            if !self.deferred.is_empty() {
                self.makefile.graph.intern(b".END");
            }
            self.make_special(last)?;
        }
        if self.has_failed() {
            return self.conclude_failure();
        }
        if self.makefile.options.lint && self.makefile.error_count() > self.earlier_errors {
            return Ok(2);
        }
        let answered_no =
            self.halt == Some(Halt::OutOfDate) || (self.options.question && self.scripts_started > 0);
        Ok(u8::from(answered_no))
    }

    fn make_special(&mut self, name: &str) -> Result<(), Interrupt> {
        let Some(node) = self.makefile.graph.find(name.as_bytes()) else { return Ok(()) };
        self.makefile.graph[node].attributes |= Attributes::SPECIAL;
        self.set_parallel(false);
        self.extend_plan(&[node]);
        self.make(&[node])
    }

    fn make_goals(&mut self, goals: &[NodeId]) -> Result<(), Interrupt> {
        self.set_parallel(self.options.jobs.is_some());
        let is_wait = |goal: &NodeId| self.makefile.graph.name(*goal) == b".WAIT";
        let mut groups: Vec<&[NodeId]> = goals.split(is_wait).collect();
        let real_goals = groups.concat();
        if !self.parallel {
            groups = real_goals.chunks(1).collect();
        }
        self.extend_plan(&real_goals);
        for group in groups {
            if self.halt.is_some() || (self.parallel && self.has_failed()) {
                break;
            }
            let scripts_before = self.scripts_started;
            self.make(group)?;
            for &goal in group {
                self.report_goal(goal, self.scripts_started == scripts_before);
            }
        }
        Ok(())
    }

    fn report_goal(&mut self, goal: NodeId, nothing_ran: bool) {
        let is_bsd = self.dialect() == Dialect::Bsd;
        let untouched = !self.dates.settled[goal].remade || (!is_bsd && nothing_ran);
        let says =
            |what: &str| [b"`", self.makefile.graph.name(goal), b"' ", what.as_bytes(), b".\n"].concat();
        match self.scheduler.state(goal) {
            State::Succeeded if untouched && !self.options.question && !self.options.mach.only_checks_out => {
                self.resources.console.say(says("is up to date"));
            }
            State::Abandoned if !self.parallel => self.notice(&says("not remade because of errors")),
            _ => {}
        }
    }

    fn set_parallel(&mut self, parallel: bool) {
        let switches = self.makefile.switches;
        self.parallel = parallel;
        let one_at_a_time = !parallel || switches.not_parallel || self.repairs();
        self.limit = self.options.jobs.filter(|_| !one_at_a_time).unwrap_or(1);
        if self.resources.executor.is_none() && self.limit > 1 {
            self.limit = self.limit.min(Children::most());
        }
        self.scheduler.order = match (parallel, one_at_a_time) {
            (false, _) => Order::Serial,
            (true, true) => Order::Constrained,
            (true, false) if self.limit == 1 && self.dialect() != Dialect::Bsd => Order::Constrained,
            (true, false) => Order::Parallel,
        };
        let has_headings = self.limit > 1 && !self.options.silent && !switches.silent;
        let prefix = self.makefile.raw_value(b".MAKE.JOB.PREFIX").unwrap_or_else(|| b"---".to_vec());
        let heading = has_headings.then(|| self.makefile.expand(&prefix).ok()).flatten();
        self.resources.console.heading = heading.filter(|heading| !heading.is_empty());
        self.resources.console.shared = self.limit > 1;
    }

    fn extend_plan(&mut self, goals: &[NodeId]) {
        if let Err(fatal) = self.plan.extend(goals, self.makefile, &mut self.times) {
            self.abort(fatal);
        }
    }

    /// Returns when the goals are finished, or when the build has halted and no job is left.
    fn make(&mut self, goals: &[NodeId]) -> Result<(), Interrupt> {
        self.begin_watching();
        self.begin_rehearsals(goals);
        let made = self.run_jobs_for(goals);
        self.end_rehearsals();
        self.send_outline(goals);
        made
    }

    fn run_jobs_for(&mut self, goals: &[NodeId]) -> Result<(), Interrupt> {
        goals.iter().for_each(|&goal| self.scheduler.request(goal));
        loop {
            let wants_token = self.dispatch();
            self.rehearse();
            self.check_signals()?;
            if !self.jobs.is_empty() {
                self.wait(wants_token)?;
                continue;
            }
            match goals.iter().find(|&&goal| !self.scheduler.state(goal).is_final()) {
                Some(&goal) if self.halt.is_none() => self.break_deadlock(goal),
                _ => return Ok(()),
            }
        }
    }

    /// Examines ready targets and starts jobs while there is room. True if only a token is lacking.
    fn dispatch(&mut self) -> bool {
        while self.halt.is_none() && self.jobs.len() < self.room() && !self.signals.is_pending() {
            let Some((node, time)) = self.due.pop_front() else {
                let Some(node) = self.scheduler.next_ready(&self.plan) else { break };
                if self.is_too_early_for(node) {
                    self.scheduler.reopen(node);
                    break;
                }
                self.examine(node);
                continue;
            };
            let pool = self.resources.jobserver.as_mut().filter(|_| self.resources.executor.is_none());
            if pool.is_some_and(|pool| !pool.acquire_for(self.jobs.len() + 1)) {
                self.due.push_front((node, time));
                return true;
            }
            if !self.park_behind_sibling(node, time) {
                self.start_job(node, time);
            }
        }
        false
    }

    fn room(&self) -> usize {
        if self.uses_executor() { self.away.room(self.limit) } else { self.limit }
    }

    fn wait(&mut self, wants_token: bool) -> Result<(), Interrupt> {
        let limit = self.tick();
        let Resources { executor, jobserver, .. } = &mut *self.resources;
        if let Some(pool) = jobserver {
            pool.release_beyond(self.jobs.len());
        }
        let token = jobserver.as_ref().filter(|_| wants_token).map(Jobserver::fd);
        let news =
            self.children.wait(&self.signals, executor.as_ref().map(|it| it.wake_fd()).or(token), limit);
        for item in news {
            match item {
                News::Output(ticket, bytes) => self.relay(ticket, &bytes),
                News::Copy(ticket, stream, bytes) => self.pass_on(ticket, stream, &bytes),
                // Ctrl-C ends the job too, which is no failure of its own.
                News::Ended(..) if self.signals.is_pending() => {}
                News::Ended(ticket, exit) => self.process_ended(ticket, exit),
            }
        }
        self.check_signals()?;
        self.take_executor_events();
        Ok(())
    }

    fn check_signals(&mut self) -> Result<(), Interrupt> {
        if self.resources.console.is_closed() && !self.jobs.is_empty() {
            return Err(Interrupt { signal: libc::SIGPIPE, reached_jobs: false });
        }
        self.signals.take().map_or(Ok(()), Err)
    }

    fn abort(&mut self, fatal: Fatal) {
        self.stop_new_jobs(Halt::Fatal(fatal.status));
    }

    fn stop_new_jobs(&mut self, halt: Halt) {
        if self.halt.is_none()
            && let Some(executor) = self.resources.executor.as_mut().filter(|_| !self.jobs.is_empty())
        {
            executor.withdraw_queued();
        }
        if !matches!(self.halt, Some(Halt::Fatal(_))) {
            self.halt = Some(halt);
        }
    }

    /// Writes a line of the log that `-d` asks for with `letter`.
    fn debug(&mut self, letter: u8, line: impl FnOnce(&Self) -> String) {
        if self.options.debugs(letter) {
            let line = line(self);
            self.makefile.host.debug(line.as_bytes());
        }
    }

    fn warn(&mut self, message: impl std::fmt::Display) {
        self.resources.console.complain(format!("{}: {message}", self.options.program));
    }

    fn trace(&mut self, event: &str, node: Option<NodeId>) {
        let Some(trace) = &mut self.resources.trace else { return };
        let target = node.map_or(&[][..], |node| self.makefile.graph.name(node));
        let running = self.jobs.len() + usize::from(node.is_some());
        if let Err(error) = trace.add(running, event, &self.options.start, target) {
            self.resources.trace = None;
            self.warn(format_args!("cannot write the file of -T: {}", crate::cause(&error)));
        }
    }
}
