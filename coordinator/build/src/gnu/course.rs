//! The course of a GNU make once its makefiles are read: bring those up to date, and then start again or make the goals.

use std::io::ErrorKind;

use bstr::ByteSlice;
use ferry_makefile::gnu::{Debugging, Definitions, Evaluator, Marks};
use ferry_makefile::{Fatal, Makefile, NodeId};
use ferry_report::Console;
use foldhash::HashSet;

use super::make::{Gnu, Goal};
use super::planner::quiet_failure;
use super::removal::remove_intermediates;
use super::system::System;
use super::update::Mode;
use super::visits::Phase;
use crate::cause;
use crate::dump::GoalGraph;
use crate::failure::{Failures, Halt};
use crate::local::signals::{Interrupt, Signals};
use crate::options::Options;
use crate::plan::Context;
use crate::resources::{Ending, Resources};
use crate::schedule::State;
use crate::times::Mtime;

type Build<'a> = crate::build::Build<'a, Gnu<'a>>;

pub enum Outcome {
    /// A makefile has been remade, so all must be read again.
    Restart,
    Ended(Ending),
}

/// Why the course was cut short.
enum Stop {
    Status(u8),
    Interrupted(Interrupt),
}

impl From<Interrupt> for Stop {
    fn from(interrupt: Interrupt) -> Stop {
        Stop::Interrupted(interrupt)
    }
}

impl From<Fatal> for Stop {
    fn from(fatal: Fatal) -> Stop {
        Stop::Status(fatal.status)
    }
}

pub fn run(
    makefile: &mut Makefile,
    definitions: &mut Definitions,
    system: &System,
    restarts: u32,
    options: &Options,
    resources: &mut Resources,
) -> Outcome {
    let Ok(signals) = Signals::watch().map_err(|problem| system.output.warn(problem)) else {
        return Outcome::Ended(Ending::Status(2));
    };
    resources.prefetch = system.take_prefetch();
    let mut build = Build::new(makefile, options, resources, signals, |_| Gnu::new(definitions, system));
    build.context.times.collect(|_| true);
    build.set_jobs(options.jobs);
    let made = make_everything(&mut build, restarts)
        .and_then(|outcome| Ok(build.check_signals().map(|()| outcome)?));
    if let Err(Stop::Interrupted(interrupt)) = made {
        build.stop_jobs(interrupt);
    }
    let (examiner, _, mut update) = build.language.parts(&mut build.context);
    remove_intermediates(matches!(made, Err(Stop::Interrupted(_))), &mut update);
    if examiner.planner.locator.has_seen_future && matches!(made, Ok(Outcome::Ended(_))) {
        update.warn("warning:  Clock skew detected.  Your build may be incomplete.");
    }
    let earlier_jobs = build.scripts_started();
    let capacity = build.capacity();
    drop(build);
    resources.earlier_jobs = earlier_jobs;
    resources.capacity = capacity;
    made.unwrap_or_else(|stop| match stop {
        Stop::Status(status) => Outcome::Ended(Ending::Status(status)),
        Stop::Interrupted(interrupt) => Outcome::Ended(Ending::Signal(interrupt.signal)),
    })
}

/// `--graph`. No makefile is remade.
pub fn graph(
    makefile: &mut Makefile,
    definitions: &mut Definitions,
    system: &System,
    options: &Options,
    console: &mut Console,
) -> Result<GoalGraph, Fatal> {
    let mut context = Context::new(makefile, options, console);
    let mut language = Gnu::new(definitions, system);
    let goals = goals_of(&mut language, &mut context)?;
    language.set_goals(
        goals.iter().map(|&node| Goal { node, has_run_commands: false, complaint: None }).collect(),
    );
    language.mode.is_guess = true;
    language.plan_everything(&mut context)?;
    GoalGraph::of_plan(&goals, &mut context)
}

fn make_everything(build: &mut Build, restarts: u32) -> Result<Outcome, Stop> {
    let flags = build.language.definitions.flags.clone();
    let mode = Mode {
        dry_run: flags.dry_run,
        question: flags.question,
        touch: flags.touch,
        always_make: flags.always_make,
        is_guess: false,
    };
    assume(&flags.old_files, Mtime::OLDEST, build)?;
    // Otherwise a makefile would be remade for ever.
    if restarts == 0 {
        assume(&flags.new_files, Mtime::JUST_MADE, build)?;
    }
    let for_makefiles = Mode { always_make: mode.always_make && restarts == 0, ..mode };
    if remake_makefiles(for_makefiles, build)? {
        return Ok(Outcome::Restart);
    }
    assume(&flags.new_files, Mtime::JUST_MADE, build)?;
    build.language.mode = mode;
    Evaluator::new(build.language.definitions, build.context.makefile).publish_flags(false);
    make_goals(build).map(|status| Outcome::Ended(Ending::Status(status)))
}

/// `-o` and `-W`
fn assume(files: &[Vec<u8>], time: Mtime, build: &mut Build) -> Result<(), Fatal> {
    for file in files {
        let mut evaluator = Evaluator::new(build.language.definitions, build.context.makefile);
        let name = evaluator.file_argument(file)?;
        let node = evaluator.enter(&name);
        build.language.examiner.planner.locator.assumed.insert(node, time);
        if build.scheduler.is_finished(node) {
            build.context.dates.settled[node].time = time;
        }
    }
    Ok(())
}

fn debug(line: &str, build: &Build) {
    if build.language.definitions.flags.debugging.contains(Debugging::BASIC) {
        build.language.system.output.say(line);
    }
}

/// A makefile that would be remade every time is not remade at all.
fn is_always_remade(node: NodeId, definitions: &Definitions) -> bool {
    let rules = &definitions.rules;
    let is_bare = |&rule: &NodeId| rules[rule].sources.is_empty() && rules[rule].recipe.is_some();
    rules[node].is(Marks::PHONY) || rules[node].double_colon_rules().iter().any(is_bare)
}

/// True if one has changed.
fn remake_makefiles(mode: Mode, build: &mut Build) -> Result<bool, Stop> {
    debug("Updating makefiles....", build);
    let Gnu { definitions, visits, system, examiner, .. } = &mut build.language;
    let mut goals = Vec::with_capacity(definitions.makefiles.len());
    let mut is_lacking = false;
    for makefile in &definitions.makefiles {
        let node = makefile.node;
        let describe = |error| {
            (build.context.place(makefile.at), format!("{}: {}", build.context.name(node), cause(error)))
        };
        let complaint = makefile.error.as_ref().filter(|_| !makefile.is_optional).map(describe);
        if is_always_remade(node, definitions) {
            if let Some((place, complaint)) = complaint {
                system.output.warn_at(place, complaint);
                is_lacking = true;
            }
            continue;
        }
        if makefile.error.as_ref().is_some_and(|error| error.kind() == ErrorKind::PermissionDenied) {
            examiner.planner.locator.assumed.insert(node, Mtime::MISSING);
        }
        let visit = &mut visits.of[node];
        if !visit.is_required {
            visit.is_required = !makefile.is_optional;
            visit.is_quiet = makefile.is_optional;
            visit.goal = goals.len() as u32;
        }
        // One that the command line named has been complained of already.
        let complaint = complaint.filter(|(place, _)| place.is_some());
        goals.push(Goal { node, has_run_commands: false, complaint });
    }
    let nodes = Vec::from_iter(goals.iter().map(|goal| goal.node));
    // `-n`, `-q` and `-t` hold only for a makefile that is also a goal.
    let (pretended, real): (Vec<_>, Vec<_>) =
        nodes.iter().partition(|&&node| !mode.runs() && definitions.rules[node].is(Marks::GOAL));
    build.language.set_goals(goals);
    Evaluator::new(build.language.definitions, build.context.makefile).publish_flags(true);
    let level = build.language.definitions.flags.debugging;
    if !level.contains(Debugging::MAKEFILES) {
        build.language.definitions.flags.debugging &= Debugging::JOBS | Debugging::PRINT | Debugging::WHY;
    }
    for (nodes, mode) in
        [(real, Mode { always_make: mode.always_make, ..Mode::default() }), (pretended, mode)]
    {
        build.language.mode = mode;
        if !nodes.is_empty() && build.failures.halt.is_none() {
            build.make(&nodes)?;
        }
    }
    build.language.definitions.flags.debugging = level;
    match std::mem::take(&mut build.failures) {
        Failures { halt: Some(Halt::OutOfDate), .. } => return Err(Stop::Status(1)),
        Failures { halt: Some(_), .. } => return Err(Stop::Status(2)),
        _ => {}
    }
    is_lacking |= report_unmade_makefiles(build);
    let has_changed = |&node: &NodeId| {
        let settled = build.context.dates.settled[node];
        build.scheduler.state(node) == State::Succeeded && settled.changed && settled.time != Mtime::JUST_MADE
    };
    if nodes.iter().any(has_changed) {
        build.language.mode = Mode::default();
        return Ok(true);
    }
    if is_lacking { Err(Stop::Status(2)) } else { Ok(false) }
}

/// True if there are any that must be there.
fn report_unmade_makefiles(build: &Build) -> bool {
    let Gnu { definitions, system, .. } = &build.language;
    let mut unmade = HashSet::default();
    for makefile in definitions.makefiles.iter().filter(|makefile| !makefile.is_optional) {
        let has_failed = matches!(build.scheduler.state(makefile.node), State::Failed | State::Abandoned);
        if has_failed && unmade.insert(makefile.node) {
            let name = build.context.name(makefile.node);
            system.output.warn_at(
                build.context.place(makefile.at),
                format_args!("Failed to remake makefile '{name}'."),
            );
        }
    }
    !unmade.is_empty()
}

fn goals_of(language: &mut Gnu, context: &mut Context) -> Result<Vec<NodeId>, Fatal> {
    if !language.definitions.goals.is_empty() {
        return Ok(language.definitions.goals.clone());
    }
    if let Some(goal) = Evaluator::new(language.definitions, context.makefile).default_goal()? {
        return Ok(vec![goal]);
    }
    let problem = if language.definitions.has_makefile() {
        "No targets"
    } else {
        "No targets specified and no makefile found"
    };
    language.system.output.warn(format_args!("*** {problem}.  Stop."));
    Err(Fatal { status: 2 })
}

/// Returns the exit status.
fn make_goals(build: &mut Build) -> Result<u8, Stop> {
    let mut goals = goals_of(&mut build.language, &mut build.context)?;
    debug("Updating goal targets....", build);
    let (examiner, _, update) = build.language.parts(&mut build.context);
    examiner.planner.reorder(&mut goals, &update);
    let is_concurrent = build.context.console.shared;
    let mut groups = Vec::from_iter(goals.split(|&goal| build.context.name(goal) == ".WAIT"));
    if !is_concurrent {
        groups = groups.into_iter().flat_map(|group| group.chunks(1)).collect();
    }
    let mut has_failed = false;
    for group in groups {
        if build.failures.halt.is_some() {
            break;
        }
        for (position, &goal) in group.iter().enumerate() {
            has_failed |= !prepare_goal(goal, position, build)?;
        }
        build.language.set_goals(
            group.iter().map(|&node| Goal { node, has_run_commands: false, complaint: None }).collect(),
        );
        build.make(group)?;
        for (position, &goal) in group.iter().enumerate() {
            report_goal(position, build);
            has_failed |= matches!(build.scheduler.state(goal), State::Failed | State::Abandoned);
        }
    }
    Ok(match build.failures.halt {
        _ if has_failed || build.failures.any() => 2,
        Some(Halt::OutOfDate) => 1,
        _ => 0,
    })
}

/// False if the goal has failed already, as an optional makefile or for one.
fn prepare_goal(goal: NodeId, position: usize, build: &mut Build) -> Result<bool, Stop> {
    let visit = &mut build.language.visits.of[goal];
    if visit.phase == Phase::Unplanned {
        visit.goal = position as u32;
        visit.is_quiet = false;
    }
    if !std::mem::take(&mut visit.is_quiet) || build.scheduler.state(goal) == State::Succeeded {
        return Ok(true);
    }
    let (_, _, update) = build.language.parts(&mut build.context);
    let below = quiet_failure(goal, &build.scheduler, &update);
    build.language.report_no_rule(below.map_or(goal, |it| it.0), below.map(|it| it.1), &build.context);
    if build.language.definitions.flags.keep_going.is_on() { Ok(false) } else { Err(Stop::Status(2)) }
}

fn report_goal(position: usize, build: &mut Build) {
    let Goal { node, has_run_commands, .. } = build.language.goals[position];
    let (_, _, update) = build.language.parts(&mut build.context);
    let name = update.context.file(node).as_bstr();
    let first_rule = update.target(node).double_colon_rules().first().copied().unwrap_or(node);
    // A `::` rule whose own recipe failed has been told of already.
    let rules = update.target(node).double_colon_rules();
    let lacks_a_source =
        rules.is_empty() || rules.iter().any(|&rule| build.scheduler.state(rule) == State::Abandoned);
    match build.scheduler.state(node) {
        State::Succeeded if has_run_commands || update.is_silent() || update.mode.question => {}
        State::Succeeded if update.is(node, Marks::PHONY) || update.target(first_rule).recipe.is_none() => {
            update.output.remark(format_args!("Nothing to be done for '{name}'."));
        }
        State::Succeeded => update.output.remark(format_args!("'{name}' is up to date.")),
        State::Abandoned
            if update.definitions.flags.keep_going.is_on()
                && lacks_a_source
                && !update.mode.dry_run
                && !update.mode.question =>
        {
            update.warn(format_args!("Target '{name}' not remade because of errors."));
        }
        _ => {}
    }
}
