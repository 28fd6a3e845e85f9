//! The commands of other build tools, with no makefile around them: one that goes through the executor as a
//! job, and the tool itself, for which the executor is kept open.

mod command;
mod gnu_make;
mod job;
mod lend;
mod tool;

use std::os::unix::process::CommandExt;

use bstr::ByteSlice;
use ferry_makefile::Environment;

pub use self::command::{current_dir, is_in_job};
pub use self::gnu_make::{ARGUMENT as RECIPE, serve as run_recipe};
use self::job::{ToolJob, run_job};
pub use self::lend::{Parallelism, is_silent, lend};
use crate::local::children::{Children, News};
use crate::local::output::Streams;
use crate::local::signals::Signals;
use crate::local::spawn::Strings;
use crate::local::system::find_program;
use crate::{Console, Ending, Resources, cause, path};
use ferry_exec::{Exit, Ticket};

const PROGRAM: &str = "ferryctl";
const TICKET: Ticket = Ticket(1);

/// The exit statuses that `env` and `timeout` use: for their own failure, and for a command that cannot be
/// run or found.
pub const OWN_FAILURE: u8 = 125;
const NOT_RUNNABLE: u8 = 126;
const NOT_FOUND: u8 = 127;

/// A process to start on this machine, with this process's directory and descriptors.
#[derive(Clone, Debug, Default)]
pub struct Process {
    /// The program is looked for along the `PATH` of `env`.
    pub argv: Vec<Vec<u8>>,
    pub env: Environment,
}

impl Process {
    pub fn program(&self) -> Option<Vec<u8>> {
        find_program(self.argv.first()?, self.env.get(&b"PATH"[..]).map(Vec::as_slice))
    }

    /// Becomes the command, with no pool and no record. It returns only if that fails.
    pub fn hand_over(&self) -> Ending {
        let name = self.argv.first().map_or(&[][..], Vec::as_slice);
        let words = self.argv.iter().skip(1).map(|word| path(word));
        let env = self.env.iter().map(|(name, value)| (path(name), path(value)));
        let error = std::process::Command::new(path(name)).args(words).env_clear().envs(env).exec();
        Ending::Status(not_started(name, &error))
    }

    /// The error is how a process that could not be started counts as having ended.
    fn start(&self) -> Result<Children, Exit> {
        let strings = Strings::new(self.env.iter().map(|(name, value)| [name, &b"="[..], value].concat()));
        let mut children = Children::default();
        let program = self.program().ok_or_else(|| std::io::Error::from_raw_os_error(libc::ENOENT));
        let mut start =
            |program: &[u8], argv| children.start(TICKET, program, argv, &strings, Streams::Shared);
        let started = program.and_then(|program| match start(&program, self.argv.clone()) {
            // A script without `#!` is the shell's to run.
            Err(error) if error.raw_os_error() == Some(libc::ENOEXEC) => {
                start(b"/bin/sh", [&[b"sh".to_vec(), program], &self.argv[1..]].concat())
            }
            started => started,
        });
        let name = self.argv.first().map_or(&[][..], Vec::as_slice);
        started.map(|()| children).map_err(|error| Exit::Code(not_started(name, &error).into()))
    }
}

/// Runs one command as a job.
pub fn run_command(here: Process, resources: &mut Resources) -> Result<Ending, String> {
    Ok(run_job(command::describe(here, command::Known::default())?, resources))
}

/// Empty if it is not set.
fn variable<'a>(env: &'a Environment, name: &str) -> &'a [u8] {
    env.get(name.as_bytes()).map_or(&[], Vec::as_slice)
}

fn fields(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

/// Says that a program could not be started, and gives the exit status for that.
fn not_started(name: &[u8], error: &std::io::Error) -> u8 {
    Console::default().complain(format!("{PROGRAM}: cannot run `{}': {}", name.as_bstr(), cause(error)));
    if error.raw_os_error() == Some(libc::ENOENT) { NOT_FOUND } else { NOT_RUNNABLE }
}

fn complain(resources: &mut Resources, message: impl std::fmt::Display) {
    resources.console.complain(format!("{PROGRAM}: {message}"));
}

fn watch_signals(resources: &mut Resources) -> Result<Signals, Ending> {
    Signals::watch().map_err(|error| {
        complain(resources, format_args!("cannot catch signals: {}", cause(&error)));
        Ending::Status(OWN_FAILURE)
    })
}

fn exit_among(news: Vec<News>) -> Option<Exit> {
    news.into_iter().find_map(|item| if let News::Ended(_, exit) = item { Some(exit) } else { None })
}

/// The caller ends as the command did, so that the tool above cannot tell them apart.
fn ending_of(exit: Exit) -> Ending {
    match exit {
        Exit::Code(code) => Ending::Status(code as u8),
        Exit::Signal(signal) => Ending::Signal(signal),
    }
}
