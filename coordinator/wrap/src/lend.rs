//! Lends the pool to another tool for the length of its build, and sets that tool's `-j` to match.

use std::path::PathBuf;

use bstr::ByteSlice;
use ferry_build::local::children::Children;
use ferry_build::local::signals::{Interrupt, Signals};
use ferry_build::local::system::variables_of;
use ferry_build::makeflags::{self, asks_for_jobs};
use ferry_build::{Ending, Resources, path};
use ferry_exec::{Event, Layout, Question, cause};
use ferry_makefile::fields;

use crate::command::current_dir;
use crate::gnu_make::hook::Hook;
use crate::gnu_make::unseen;
use crate::ninja;
use crate::process::{Process, ending_of};
use crate::variables::variable;

/// The options that ask for several jobs at once. Without one, a tool keeps its own number, and so its order.
#[derive(Clone, Copy)]
pub struct Parallelism {
    pub has_workers: bool,
    pub local_jobs: Option<usize>,
}

pub fn lend(tool: &mut Process, asked: Parallelism, resources: &mut Resources) -> Result<Ending, String> {
    let start = directory_of(tool)?;
    let layout = Layout { start: start.clone(), objects: start, ..Layout::default() };
    let signals = Signals::watch()?;
    let lent = match borrow_pool(tool, &layout, &signals, resources) {
        Ok(lent) => lent,
        Err(interrupt) => return Ok(Ending::Signal(interrupt.signal)),
    };
    let jobs = lent.filter(|_| asked.has_workers || asked.local_jobs.is_some()).or(asked.local_jobs);
    let jobs_are_ours = jobs.is_some() && !has_own_jobs(tool);
    if let Some(jobs) = jobs {
        set_jobs(tool, jobs);
    }
    let wants_recipes =
        lent.is_some() || resources.records.report.is_some() || resources.records.timeline.is_some();
    let hook = (wants_recipes || jobs_are_ours).then(|| Hook::install(&mut tool.env, jobs_are_ours));
    let hook = hook.transpose().map_err(|error| format!("cannot prepare for GNU make: {}", cause(&error)))?;
    let is_redirected = lent.is_some() && ninja::is_run_by(tool, is_ninja(tool), &layout.start);
    let redirected = is_redirected.then(|| ninja::redirected(tool)).flatten();
    let ending = ending_of(redirected.as_ref().unwrap_or(tool).run(&signals, resources));
    drop(signals);
    if let Some(hook) = hook {
        unseen::report(hook.directory.path(), is_silent(tool), resources);
    }
    Ok(ending)
}

/// Tells `tool` the way to the pool, and gives the number of jobs that it should have under way. That takes
/// until the workers have answered, or a second. None if there is no pool.
fn borrow_pool(
    tool: &mut Process,
    layout: &Layout,
    signals: &Signals,
    resources: &mut Resources,
) -> Result<Option<usize>, Interrupt> {
    if let Some(executor) = &mut resources.executor {
        executor.announce(layout);
        executor.ask(Question::Loan);
    }
    let mut lent = None;
    while lent.is_none()
        && let Some(executor) = &resources.executor
    {
        Children::default().wait(signals, Some(executor.wake_fd()), None);
        if let Some(interrupt) = signals.take() {
            return Err(interrupt);
        }
        for event in resources.take_events() {
            match event {
                Event::Notice(line) => resources.console.warn(line),
                Event::Lent { jobs, env } => {
                    tool.env.extend(variables_of(env));
                    lent = Some(jobs);
                }
                _ => {}
            }
        }
    }
    Ok(lent)
}

/// Whether the tool was told to be silent, so that ferry's summary is not wanted either.
pub fn is_silent(tool: &Process) -> bool {
    is_make(tool) && tool.argv.iter().any(|word| word == b"-s" || word == b"--silent")
}

fn name(tool: &Process) -> &[u8] {
    tool.name().rsplit_str("/").next().unwrap_or_default()
}

fn is_make(tool: &Process) -> bool {
    matches!(name(tool), b"make" | b"gmake")
}

fn is_ninja(tool: &Process) -> bool {
    matches!(name(tool), b"ninja" | b"ninja-build" | b"samu")
}

/// Where the tool will work. Without a checkout around it, that is what workers may see and change.
fn directory_of(tool: &Process) -> Result<PathBuf, String> {
    let flags: &[&str] = match name(tool) {
        b"cmake" => &["--build"],
        b"meson" => &["-C"],
        _ if is_make(tool) || is_ninja(tool) => &["-C", "--directory"],
        _ => &[],
    };
    let mut dir = current_dir()?;
    let mut words = tool.argv.iter().skip(1).take_while(|word| *word != b"--");
    while let Some(word) = words.next() {
        match flags.iter().find_map(|flag| word.strip_prefix(flag.as_bytes())) {
            Some(b"") => dir.extend(words.next().map(|name| path(name))),
            Some(joined) => dir.push(path(joined.strip_prefix(b"=").unwrap_or(joined))),
            None => {}
        }
    }
    Ok(dir)
}

/// Whether the user has told GNU make how many jobs to run.
fn has_own_jobs(tool: &Process) -> bool {
    let inherits = |name| fields(makeflags::split(variable(&tool.env, name)).0).any(asks_for_jobs);
    let is_given = is_make(tool) && tool.argv.iter().any(|word| asks_for_jobs(word));
    is_given || inherits("MAKEFLAGS") || inherits("GNUMAKEFLAGS")
}

/// Each goes where a `-j` of the user's own overrides it.
fn set_jobs(tool: &mut Process, jobs: usize) {
    let flag = format!("-j{jobs}").into_bytes();
    if !has_own_jobs(tool) {
        let flags = [variable(&tool.env, "GNUMAKEFLAGS"), b" ", &flag].concat();
        tool.env.insert(b"GNUMAKEFLAGS".to_vec(), flags.trim_ascii_start().to_vec());
    }
    if is_ninja(tool) {
        tool.argv.insert(1, flag);
    } else if !is_make(tool) {
        // Under a make, it would have each `cmake --build` leave the jobserver.
        tool.env
            .entry(b"CMAKE_BUILD_PARALLEL_LEVEL".to_vec())
            .or_insert_with(|| jobs.to_string().into_bytes());
    }
}
