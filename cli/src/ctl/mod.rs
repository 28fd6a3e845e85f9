//! The `ferryctl` command: from its arguments to its exit status.

mod arguments;
mod authority;
mod cache;
mod cluster;
mod doctor;
mod manuals;
mod outcome;
mod status;
mod tools;

use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;

use ferry_wrap::OWN_FAILURE;

pub use self::arguments::Arguments;
use self::arguments::Command;
use self::outcome::{Outcome, PROGRAM, complain, settings};
pub use self::tools::as_shell;
use crate::options::{Stop, USAGE};

/// The words are those after the program's name.
pub fn main(words: &[OsString]) -> ExitCode {
    if let Some(status) = tools::serve_if_client(words) {
        return status;
    }
    // Any lower status could be taken for the command's own.
    let runs_command = words.first().is_some_and(|first| first == "exec" || first == "run");
    let usage = if runs_command { OWN_FAILURE } else { USAGE };
    match Arguments::parse(words).and_then(obey) {
        Ok(Ok(status)) => status,
        Ok(Err(error)) => {
            complain(error);
            ExitCode::FAILURE
        }
        Err(stop) => stop.end(PROGRAM, usage),
    }
}

fn obey(Arguments { command, options }: Arguments) -> Result<Outcome, Stop> {
    let settings = || settings(&options).map_err(Stop::Refusal);
    let out = &mut Stdout;
    Ok(match command {
        Command::Exec(invocation) => Ok(tools::exec(invocation, &options)),
        Command::Run(invocation) => Ok(tools::run(invocation, &options)),
        Command::Init(command) => command.run(out),
        Command::Issue(command) => command.run(out),
        Command::Revoke(command) => command.run(out),
        Command::Status(command) => command.run(&settings()?, out),
        Command::Drain => status::drain(&settings()?, out),
        Command::Doctor => doctor::run(&settings()?, out),
        Command::Cache(command) => command.run(&settings()?, out),
        Command::Manuals(command) => command.run(Arguments::command(), out),
    })
}

/// Standard output, on which a reader that has left, such as `head`, does not stop the work half-way.
struct Stdout;

impl Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match io::stdout().write(bytes) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(bytes.len()),
            result => result,
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        io::stdout().flush()
    }
}
