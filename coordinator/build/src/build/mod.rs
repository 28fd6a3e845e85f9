//! One make's run: the ways into it, and the state that its parts share.
//!
//! A target goes through the parts in this order. `goals` asks for it, and `dispatch` takes it when its sources
//! are done. `examine` finds it out of date, and `job` expands its commands. Then either `launch` starts them
//! here, or `submit` gives them to the executor, whose answers come to `events`. `job` ends it, with `failure`
//! if need be. The other parts each add one feature to these steps.

mod ahead;
mod aliases;
mod dispatch;
mod events;
mod examine;
mod explain;
mod failure;
mod goals;
mod interrupt;
mod job;
mod launch;
mod mach;
mod members;
mod meta;
mod outline;
mod rehearse;
mod reporting;
mod submit;
#[cfg(test)]
mod tests;
mod unmakeable;

use std::collections::{BTreeMap, VecDeque};

use ferry_exec::Ticket;
use ferry_makefile::{Command, Dialect, Makefile, NodeId};

use self::failure::Failure;
use self::job::Job;
use crate::local::children::Children;
use crate::local::signals::{Interrupt, Signals};
use crate::options::Options;
use crate::out_of_date::Dates;
use crate::plan::Plan;
use crate::schedule::Scheduler;
use crate::shell::Interpreter;
use crate::times::{Mtime, Times};
use crate::{Ending, Resources};

/// Makes the goals, between `.BEGIN` and `.END`.
pub fn run(
    makefile: &mut Makefile,
    goals: &[NodeId],
    options: &Options,
    resources: &mut Resources,
) -> Ending {
    with_build(makefile, options, resources, |build| {
        build.plan.expect_many_targets(&build.makefile.graph);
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
    let has_suffix = makefile.suffixes.list.iter().any(|suffix| file.ends_with(&suffix.name));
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
            resources.console.warn(error);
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
    aliases: aliases::Aliases,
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
    submitted: submit::Submitted,
    ahead: ahead::Ahead,
    rehearsals: Option<Box<rehearse::Rehearsals>>,
    reporting: reporting::Reporting,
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
        // What was prefetched before such a command has been dropped already.
        makefile.paths.take_ran_command();
        let mut scheduler = Scheduler::default();
        scheduler.shuffle = options.shuffle.then(fastrand::Rng::new);
        Build {
            interpreter: launch::interpreter(makefile, options),
            plan: Plan::new(makefile, &options.mach),
            scheduler,
            times: Times::new(std::mem::take(&mut resources.prefetch)),
            dates: Dates::default(),
            examined: examine::Memory::default(),
            aliases: aliases::Aliases::default(),
            archives: members::Archives::default(),
            mach: mach::Memory::default(),
            meta: meta::Memory::default(),
            parallel: false,
            limit: 1,
            due: VecDeque::new(),
            jobs: BTreeMap::new(),
            children: Children::default(),
            environment: launch::EnvironmentCache::default(),
            submitted: submit::Submitted::default(),
            ahead: ahead::Ahead::default(),
            rehearsals: None,
            reporting: reporting::Reporting::default(),
            deferred: Vec::new(),
            scripts_started: 0,
            failures: Vec::new(),
            halt: None,
            earlier_errors: makefile.diagnostics.error_count(),
            makefile,
            options,
            resources,
            signals,
        }
    }

    fn dialect(&self) -> &'static Dialect {
        self.makefile.dialect()
    }

    fn name(&self, node: NodeId) -> String {
        String::from_utf8_lossy(self.makefile.graph.name(node)).into_owned()
    }

    fn has_failed(&self) -> bool {
        !self.failures.is_empty() || matches!(self.halt, Some(Halt::Fatal(_)))
    }
}
