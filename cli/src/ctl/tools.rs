//! `ferryctl exec` and `ferryctl run`: lending the pool to other build tools.
//!
//! `run` holds the pool. Each command that is to travel starts `ferryctl` again, as a launcher (`exec`) or by
//! way of GNU make's shell, and that process joins the pool as a sub-make would.

use std::ffi::OsString;
use std::process::ExitCode;

use clap::Args;
use ferry_build::{Ending, Resources};
use ferry_exec::Outline;
use ferry_remote::PoolClient;
use ferry_report::{Records, Report, Timeline};
use ferry_wrap::{OWN_FAILURE, Parallelism, Process, RECIPE};

use super::outcome::{PROGRAM, complain};
use crate::pool::{self, Jobs};
use crate::process::{end_as_child_did, environment};
use crate::records;
use crate::settings::{Remote, Settings};

/// ferry's options that are about a makefile, and so mean nothing here.
pub const ONLY_FOR_MAKE: &[&str] = &["audit", "dialect", "graph", "progress", "repair", "run-ahead"];

#[derive(Args)]
pub struct Invocation {
    /// The program, and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

pub fn exec(Invocation { command }: Invocation, options: &[OsString]) -> ExitCode {
    ferry_build::reset_child_signal();
    let mut here = process(&command);
    if ferry_wrap::is_in_job(&here) {
        return end(Ok(here.hand_over()));
    }
    end(open(options, &mut here).and_then(|(_, mut resources)| {
        let outcome = ferry_wrap::run_command(here, &mut resources);
        close(resources, true, outcome)
    }))
}

pub fn run(Invocation { command }: Invocation, options: &[OsString]) -> ExitCode {
    ferry_build::reset_child_signal();
    let mut tool = process(&command);
    end(open(options, &mut tool).and_then(|(settings, mut resources)| {
        let has_workers = pool::workers(&settings, Some(Jobs::Auto)).is_some();
        let asked = Parallelism { has_workers, local_jobs: settings.local_jobs };
        let outcome = ferry_wrap::lend(&mut tool, asked, &mut resources);
        close(resources, ferry_wrap::is_silent(&tool), outcome)
    }))
}

/// Serves the calls that a tool makes for every command, without the time that parsing options takes.
pub fn serve_if_client(words: &[OsString]) -> Option<ExitCode> {
    let outcome = match words {
        [first, command @ ..] if first == RECIPE => ferry_wrap::run_recipe(process(command), join),
        [first, second, command @ ..] if first == "exec" && second == "--" && !command.is_empty() => {
            as_client(process(command))?
        }
        _ => return None,
    };
    Some(end(outcome))
}

/// One of ninja's commands, which was to be a call of the shell.
pub fn as_shell(name: OsString, words: Vec<OsString>) -> ExitCode {
    end(ferry_wrap::run_ninja_command(process(&[vec![name], words].concat()), join))
}

/// None if no pool is open, so that the settings are needed after all.
fn as_client(here: Process) -> Option<Result<Ending, String>> {
    if ferry_wrap::is_in_job(&here) {
        return Some(Ok(here.hand_over()));
    }
    let mut resources = join();
    resources.executor.as_ref()?;
    ferry_build::reset_child_signal();
    Some(ferry_wrap::run_command(here, &mut resources))
}

fn process(argv: &[OsString]) -> Process {
    Process { argv: argv.iter().map(|word| word.as_encoded_bytes().to_vec()).collect(), env: environment() }
}

fn end(outcome: Result<Ending, String>) -> ExitCode {
    match outcome {
        Ok(Ending::Status(status)) => ExitCode::from(status),
        Ok(Ending::Signal(signal)) => end_as_child_did(signal),
        Err(problem) => {
            complain(problem);
            ExitCode::from(OWN_FAILURE)
        }
    }
}

/// The pool and the records of the build that this process is part of, as far as there are any.
fn join() -> Resources {
    let named = |name| std::env::var_os(name).map(std::path::PathBuf::from);
    Resources {
        executor: PoolClient::join().map(|client| Box::new(client) as _),
        records: Records {
            report: named(records::REPORT_STARTED).and_then(|file| Report::open(&file, false).ok()),
            timeline: named("FERRY_TIMELINE").and_then(|file| Timeline::join(&file)),
            trace: None,
        },
        why_local: why_local(named("FERRY_REMOTE").is_some_and(|when| when.as_os_str() == "never")),
        ..Resources::new(PROGRAM)
    }
}

/// Opens or joins the pool and the records, and names them in the environment of `process`.
fn open(options: &[OsString], process: &mut Process) -> Result<(Settings, Resources), String> {
    let mut settings = super::outcome::settings(options)?;
    for problem in ferry_remote::recover() {
        complain(problem);
    }
    if settings.audit || settings.repair {
        let off = ["--audit=false", "--repair=false"].map(OsString::from);
        settings = Settings::resolve(&[options, &off].concat(), &Settings::defaults()?)?;
    }
    let mut resources = Resources::new(PROGRAM);
    process.env.extend(settings.inherited.iter().cloned());
    process.env.extend(records::open(&settings, &mut resources)?);
    resources.executor = pool::open(&settings, Some(Jobs::Auto), None)?;
    if let Some(executor) = resources.executor.as_mut().filter(|_| settings.compile_commands.is_some()) {
        // The pool writes the database only for a build that has given its graph, and here there is none.
        executor.outline(Outline { dir: ferry_wrap::current_dir()?, ..Outline::default() });
    }
    resources.why_local = why_local(settings.remote == Some(Remote::Never));
    Ok((settings, resources))
}

fn why_local(is_refused: bool) -> String {
    if is_refused { "--remote never" } else { "no workers" }.to_owned()
}

/// Stops the pool and writes the timeline, after a failure of ferry's own too.
fn close(mut resources: Resources, silent: bool, outcome: Result<Ending, String>) -> Result<Ending, String> {
    resources.close(silent);
    let ending = match outcome {
        Ok(Ending::Status(0)) if resources.has_fault => Ending::Status(1),
        Ok(ending) => ending,
        Err(_) => Ending::Status(OWN_FAILURE),
    };
    let ending = resources.finish_timeline(ending, OWN_FAILURE);
    outcome.and(Ok(ending))
}
