//! `ferryctl exec` and `ferryctl run`: lending the pool to other build tools.
//!
//! `run` holds the pool. Each command that is to travel starts `ferryctl` again, as a launcher (`exec`) or by
//! way of GNU make's shell (`recipe`), and that process joins the pool as a sub-make would.

mod command;
mod exec;
mod hook;
mod recipe;
mod run;

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::ExitCode;

use clap::Args;
use ferry_build::executor::Outline;
use ferry_build::other_tools::{OWN_FAILURE, Process};
use ferry_build::{Ending, Report, Resources, Timeline};
use ferry_remote::Line;

pub use self::exec::exec;
pub use self::recipe::ARGUMENT as RECIPE;
pub use self::run::run;
use super::{PROGRAM, complain};
use crate::pool::{self, Jobs};
use crate::process::{end_as_child_did, environment, variable};
use crate::records;
use crate::settings::{Remote, Settings};

/// ferry's options that are about a makefile, and so mean nothing here.
pub const ONLY_FOR_MAKE: &[&str] = &["audit", "dialect", "graph", "progress", "repair"];

#[derive(Args)]
pub struct Invocation {
    /// The program, and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

/// Serves the calls that a tool makes for every command, without the time that parsing options takes.
pub fn serve_if_client(words: &[OsString]) -> Option<ExitCode> {
    let outcome = match words {
        [first, command @ ..] if first == RECIPE => recipe::run(process(command)),
        [first, second, command @ ..] if first == "exec" && second == "--" && !command.is_empty() => {
            exec::as_client(process(command))?
        }
        _ => return None,
    };
    Some(end(outcome))
}

fn process(argv: &[OsString]) -> Process {
    Process { argv: argv.iter().map(|word| word.as_encoded_bytes().to_vec()).collect(), env: environment() }
}

fn fields(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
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

/// Becomes the command, with no pool and no record. It returns only if that fails.
fn hand_over(process: &Process) -> Ending {
    let mut words = process.argv.iter().map(|word| ferry_build::path(word));
    let program = words.next().unwrap_or(Path::new(""));
    let env = process.env.iter().map(|(name, value)| (ferry_build::path(name), ferry_build::path(value)));
    let error = std::process::Command::new(program).args(words).env_clear().envs(env).exec();
    Ending::Status(ferry_build::other_tools::not_started(program.as_os_str().as_encoded_bytes(), &error))
}

/// The pool and the records of the build that this process is part of, as far as there are any.
fn join() -> Resources {
    let named = |name| std::env::var_os(name).map(std::path::PathBuf::from);
    Resources {
        executor: Line::join().map(|line| Box::new(line) as _),
        report: named(records::REPORT_STARTED).and_then(|file| Report::open(&file, false).ok()),
        timeline: named("FERRY_TIMELINE").and_then(|file| Timeline::join(&file)),
        why_local: why_local(named("FERRY_REMOTE").is_some_and(|when| when.as_os_str() == "never")),
        ..Resources::default()
    }
}

/// Opens or joins the pool and the records, and names them in the environment of `process`.
fn open(options: &[OsString], process: &mut Process) -> Result<(Settings, Resources), String> {
    let mut settings = super::settings(options)?;
    if settings.audit || settings.repair {
        let off = ["--audit=false", "--repair=false"].map(OsString::from);
        settings = Settings::resolve(&[options, &off].concat(), &Settings::defaults()?)?;
    }
    let mut resources = Resources::default();
    process.env.extend(settings.inherited.iter().cloned());
    process.env.extend(records::open(&settings, &mut resources)?);
    resources.executor = pool::open(&settings, Some(Jobs::Auto))?;
    if let Some(executor) = resources.executor.as_mut().filter(|_| settings.compile_commands.is_some()) {
        // The pool writes the database only for a build that has given its graph, and here there is none.
        executor.outline(Outline { dir: command::current_dir()?, ..Outline::default() });
    }
    resources.why_local = why_local(settings.remote == Some(Remote::Never));
    Ok((settings, resources))
}

fn why_local(is_refused: bool) -> String {
    if is_refused { "--remote never" } else { "no workers" }.to_owned()
}

/// Stops the pool and writes the timeline.
fn close(mut resources: Resources, silent: bool, ending: Ending) -> Ending {
    let options = ferry_build::Options { program: PROGRAM.to_owned(), silent, ..Default::default() };
    resources.close(&options);
    let ending = if resources.has_fault && ending == Ending::Status(0) { Ending::Status(1) } else { ending };
    resources.finish_timeline(&options.program, ending, OWN_FAILURE)
}
