//! The course of a make: `.BEGIN`, the goals and `.END`, or else `.ERROR` or `.INTERRUPT`.

use ferry_makefile::{Attributes, Makefile, NodeId};

use crate::failure::{Cause, Halt, has_spoken_for_itself, set_error_variables};
use crate::local::signals::{Interrupt, Signals};
use crate::options::Options;
use crate::pmake::Pmake;
use crate::resources::{Ending, Resources};
use crate::schedule::State;
use crate::shell::Interpreter;
use crate::times::Mtime;

type Build<'a> = crate::build::Build<'a, Pmake<'a>>;

/// Makes the goals, between `.BEGIN` and `.END`.
pub fn run(
    makefile: &mut Makefile,
    goals: &[NodeId],
    options: &Options,
    resources: &mut Resources,
) -> Ending {
    with_build(makefile, options, resources, |build| {
        build.language.examiner.planner.expect_many_targets(&mut build.context);
        build.trace("BEG", None);
        let status = make_everything(build, goals)?;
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
        let node = build.context.makefile.graph.intern(file);
        extend_plan(build, &[node]);
        if build.context.plan.has_script(node) || is_target {
            build.make(&[node])?;
        }
        ran = build.scripts_started() > 0;
        Ok(if build.failures.any() { 2 } else { 0 })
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
    with_build(makefile, options, resources, |build| announce_stop(build).map(|()| status))
}

fn with_build(
    makefile: &mut Makefile,
    options: &Options,
    resources: &mut Resources,
    work: impl FnOnce(&mut Build<'_>) -> Result<u8, Interrupt>,
) -> Ending {
    let Ok(signals) = Signals::watch().map_err(|problem| resources.console.warn(problem)) else {
        return Ending::Status(2);
    };
    // What was prefetched before such a command has been dropped already.
    makefile.paths.take_ran_command();
    let interpreter = Interpreter::new(makefile, options.debugs(b'x'));
    let build =
        &mut Build::new(makefile, options, resources, signals, |context| Pmake::new(&interpreter, context));
    let ending = match work(build).and_then(|status| build.check_signals().map(|()| status)) {
        Ok(status) => Ending::Status(status),
        Err(interrupt) => clean_up_after(build, interrupt),
    };
    build.language.examiner.finish(&mut build.context, &build.scheduler);
    ending
}

fn extend_plan(build: &mut Build, goals: &[NodeId]) {
    if let Err(fatal) = build.language.examiner.planner.extend(goals, &mut build.context) {
        build.halt(Halt::Fatal(fatal.status));
    }
}

/// Returns the exit status.
fn make_everything(build: &mut Build, goals: &[NodeId]) -> Result<u8, Interrupt> {
    let names = &build.context.dialect().names;
    let question = build.context.options.question;
    let earlier_errors = build.context.makefile.diagnostics.error_count();
    if !question {
        make_special(build, names.first_target)?;
    }
    if !build.failures.any() {
        make_goals(build, goals)?;
    }
    if !build.failures.any() && !question {
        if !build.context.deferred.is_empty() {
            build.context.makefile.graph.intern(b".END");
        }
        make_special(build, names.last_target)?;
    }
    if build.failures.any() {
        return conclude_failure(build);
    }
    if build.context.makefile.diagnostics.lint
        && build.context.makefile.diagnostics.error_count() > earlier_errors
    {
        return Ok(2);
    }
    let answered_no =
        build.failures.halt == Some(Halt::OutOfDate) || (question && build.scripts_started() > 0);
    Ok(u8::from(answered_no))
}

fn make_special(build: &mut Build, name: &str) -> Result<(), Interrupt> {
    let graph = &mut build.context.makefile.graph;
    let Some(node) = graph.find(name.as_bytes()) else { return Ok(()) };
    graph[node].attributes |= Attributes::SPECIAL;
    build.set_jobs(None);
    extend_plan(build, &[node]);
    build.make(&[node])
}

fn make_goals(build: &mut Build, goals: &[NodeId]) -> Result<(), Interrupt> {
    build.set_jobs(build.context.options.jobs);
    let mut groups: Vec<_> = goals.split(|&goal| build.context.name(goal) == ".WAIT").collect();
    let real_goals = groups.concat();
    if !build.is_parallel() {
        groups = real_goals.chunks(1).collect();
    }
    extend_plan(build, &real_goals);
    for group in groups {
        if build.failures.halt.is_some() || (build.is_parallel() && build.failures.any()) {
            break;
        }
        let scripts_before = build.scripts_started();
        build.make(group)?;
        for &goal in group {
            report_goal(build, goal, build.scripts_started() == scripts_before);
        }
    }
    Ok(())
}

fn report_goal(build: &mut Build, goal: NodeId, nothing_ran: bool) {
    let untouched = !build.context.dates.settled[goal].remade
        || (build.context.dialect().jobs.up_to_date_if_nothing_ran && nothing_ran);
    let says = |what: &[u8]| [b"`", build.context.makefile.graph.name(goal), what].concat();
    match build.scheduler.state(goal) {
        State::Succeeded
            if untouched
                && !build.context.options.question
                && !build.context.options.mach.only_checks_out =>
        {
            build.context.console.say(says(b"' is up to date.\n"));
        }
        State::Abandoned if !build.is_parallel() => {
            build.context.notice(says(b"' not remade because of errors.\n"));
        }
        _ => {}
    }
}

/// The closing words of a failed build. Returns the exit status, which is bmake's in its dialect.
fn conclude_failure(build: &mut Build) -> Result<u8, Interrupt> {
    let is_parallel = build.is_parallel();
    let Build { context, failures, .. } = build;
    let keep_going = context.options.keep_going;
    let is_abrupt = failures.fatal_status().is_some()
        || (!keep_going && matches!(failures.first, Some((_, Cause::NoRule))));
    let is_mild = !is_abrupt && (!is_parallel || keep_going);
    let narrates = context.dialect().jobs.failures_on_stdout && !is_abrupt;
    let status =
        failures.fatal_status().unwrap_or(if is_mild { context.dialect().jobs.failure_status } else { 2 });
    if narrates && !is_parallel {
        context.console.say("\nStop.");
    }
    let count = failures.count;
    let mut repeats_itself = false;
    if let Some((node, cause)) = failures.first {
        if let Some(meta) = &build.language.examiner.freshness.meta {
            meta.set_error_variables(node, context);
        }
        set_error_variables(node, cause, is_parallel, context);
        repeats_itself = !has_spoken_for_itself(node, is_parallel, context)
            && context.makefile.graph.find(b".ERROR").is_none();
    }
    announce_stop(build)?;
    // A parallel bmake counts its failures, and may then say once more where it stopped.
    if narrates && !is_mild {
        build.context.console.complain(format!("{count} error{}", if count == 1 { "" } else { "s" }));
        if repeats_itself {
            say_stopped(build);
        }
    }
    Ok(if build.context.options.question { status.max(2) } else { status })
}

fn say_stopped(build: &mut Build) {
    let head = format!("\n{}: stopped in ", build.context.console.program);
    build.context.console.say([head.as_bytes(), &build.context.options.start, b"\n"].concat());
}

fn announce_stop(build: &mut Build) -> Result<(), Interrupt> {
    if !build.context.dialect().jobs.failures_on_stdout {
        return Ok(());
    }
    say_stopped(build);
    if let Ok(values) =
        build.context.makefile.expand(b"${MAKE_PRINT_VAR_ON_ERROR:U:@v@$v='${$v}'${.newline}@}")
    {
        build.context.console.say(values);
    }
    make_last(build, ".ERROR")
}

fn clean_up_after(build: &mut Build, interrupt: Interrupt) -> Ending {
    build.stop_jobs(interrupt);
    if interrupt.signal == libc::SIGINT
        && !build.context.options.touch
        && let Err(again) = make_last(build, ".INTERRUPT")
    {
        build.stop_jobs(again);
    }
    build.trace("INT", None);
    Ending::Signal(interrupt.signal)
}

/// Makes `.ERROR` or `.INTERRUPT`, whatever state the build is in.
fn make_last(build: &mut Build, name: &str) -> Result<(), Interrupt> {
    if build.context.options.question || build.context.makefile.graph.find(name.as_bytes()).is_none() {
        return Ok(());
    }
    build.start_afresh();
    build.language.examiner.aliases = Default::default();
    make_special(build, name)
}
