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
use std::os::unix::ffi::OsStringExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::ExitCode;

use clap::{ArgMatches, Args, CommandFactory, FromArgMatches};
use ferry_build::executor::Outline;
use ferry_build::other_tools::{OWN_FAILURE, Process};
use ferry_build::{Console, Ending, Report, Resources, Timeline};
use ferry_makefile::Environment;
use ferry_remote::Line;

pub use self::exec::exec;
pub use self::recipe::ARGUMENT as RECIPE;
pub use self::run::run;
use crate::pool::{self, Limit};
use crate::records;
use crate::settings::{Remote, Settings};

/// ferry's options that are about a makefile, and so mean nothing here.
const ONLY_FOR_MAKE: &[&str] = &["audit", "dialect", "graph", "progress", "repair"];

/// The options of `exec` and `run`, and the command after them.
pub struct Invocation {
    options: Vec<OsString>,
    command: Vec<OsString>,
}

fn shared_options() -> Vec<clap::Arg> {
    let is_shared = |arg: &&clap::Arg| arg.get_long().is_some_and(|name| !ONLY_FOR_MAKE.contains(&name));
    Settings::command().get_arguments().filter(is_shared).cloned().collect()
}

impl Args for Invocation {
    fn augment_args(parser: clap::Command) -> clap::Command {
        let command = clap::Arg::new("command").value_name("COMMAND").help("The program, and its arguments");
        let command = command.required(true).num_args(1..).trailing_var_arg(true);
        parser
            .args_override_self(true)
            .args(shared_options())
            .arg(command.value_parser(clap::value_parser!(OsString)))
    }

    fn augment_args_for_update(parser: clap::Command) -> clap::Command {
        Self::augment_args(parser)
    }
}

impl FromArgMatches for Invocation {
    /// The options are written out again, for [`Settings::resolve`] to put over the variables and the file.
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut options = Vec::new();
        for arg in shared_options() {
            let (id, name) = (arg.get_id().as_str(), arg.get_long().unwrap_or_default());
            if matches.value_source(id) == Some(clap::parser::ValueSource::CommandLine) {
                let values = matches.get_raw(id).into_iter().flatten();
                options
                    .extend(values.map(|value| [format!("--{name}=").as_ref(), value].into_iter().collect()));
            }
        }
        let command = matches.get_raw("command").into_iter().flatten().map(OsString::from).collect();
        Ok(Invocation { options, command })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|invocation| *self = invocation)
    }
}

/// Serves the calls that a tool makes for every command, without the time that parsing options takes.
pub fn serve_if_client() -> Option<ExitCode> {
    let mut words = std::env::args_os().skip(1);
    let outcome = match words.next()?.to_str()? {
        recipe::ARGUMENT => recipe::run(process(words)),
        "exec" if words.next()? == "--" && words.len() > 0 => exec::as_client(process(words))?,
        _ => return None,
    };
    Some(end(outcome))
}

fn process(argv: impl IntoIterator<Item = OsString>) -> Process {
    let env = std::env::vars_os().map(|(name, value)| (name.into_vec(), value.into_vec())).collect();
    Process { argv: argv.into_iter().map(OsString::into_vec).collect(), env }
}

fn variable<'a>(env: &'a Environment, name: &str) -> &'a [u8] {
    env.get(name.as_bytes()).map_or(&[], Vec::as_slice)
}

fn fields(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

fn end(outcome: Result<Ending, String>) -> ExitCode {
    match outcome {
        Ok(Ending::Status(status)) => ExitCode::from(status),
        Ok(Ending::Signal(signal)) => {
            // The core that is worth having is the command's.
            let none = rustix::process::Rlimit { current: Some(0), maximum: Some(0) };
            let _ = rustix::process::setrlimit(rustix::process::Resource::Core, none);
            ferry_build::end_by_signal(signal)
        }
        Err(problem) => {
            Console::default().complain(format!("ferryctl: {problem}"));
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
    let mut settings = Settings::resolve(options).map_err(|error| error.to_string())?;
    (settings.audit, settings.repair) = (false, false);
    let mut resources = Resources::default();
    process
        .env
        .extend(settings.inherited().into_iter().map(|(name, value)| (name.into_vec(), value.into_vec())));
    process.env.extend(records::open(&settings, &mut resources)?);
    resources.executor = pool::open(&settings, Limit::Auto)?;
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
    let options = ferry_build::Options { program: "ferryctl".to_owned(), silent, ..Default::default() };
    resources.close(&options);
    let ending = if resources.has_fault && ending == Ending::Status(0) { Ending::Status(1) } else { ending };
    resources.finish_timeline(&options.program, ending, OWN_FAILURE)
}
