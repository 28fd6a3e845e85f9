//! The command line of `ferryctl`.

mod authority;
mod cache;
mod cluster;
mod doctor;
mod manuals;
mod status;
mod tools;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Parser, Subcommand};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;
type Outcome = Result<ExitCode>;

/// Makes the identities of a ferry cluster, looks after its workers, and lends them to other build tools
#[derive(Parser)]
#[command(name = "ferryctl", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run one command as a job on a worker, with its output and exit status
    Exec(tools::Invocation),
    /// Run GNU make, ninja or `cmake --build` with one pool of workers and one cache for all its commands
    Run(tools::Invocation),
    /// Make a new authority in DIR/ca, and identities in DIR/worker and DIR/client
    Init(authority::Init),
    /// Make or renew an identity for one person or machine
    Issue(authority::Issue),
    /// Withdraw an identity
    Revoke(authority::Revoke),
    /// Show each worker's state and load; fails if one is unreachable or unfit
    Status(status::Status),
    /// Have workers take no new jobs, finish their own, and exit
    Drain(status::Drain),
    /// Check each step to each worker, run a real job there, and say how to mend what fails
    Doctor(doctor::Doctor),
    /// Show, trim or verify a cache of results
    Cache(cache::Cache),
    /// Write the man pages and shell completions of ferry, ferry-worker and ferryctl
    Manuals(manuals::Manuals),
}

/// Whether `ferry` has been started in the place of `ferryctl`, which the image has only as a link to it.
pub fn is_meant() -> bool {
    let mut words = std::env::args_os();
    words.next().is_some_and(|name| std::path::Path::new(&name).ends_with("ferryctl"))
        || words.next().is_some_and(|first| first == tools::RECIPE)
}

pub fn main() -> ExitCode {
    if let Some(status) = tools::serve_if_client() {
        return status;
    }
    let out = &mut Stdout;
    let outcome = match Arguments::parse().command {
        Command::Exec(invocation) => return tools::exec(invocation),
        Command::Run(invocation) => return tools::run(invocation),
        Command::Init(command) => command.run(out),
        Command::Issue(command) => command.run(out),
        Command::Revoke(command) => command.run(out),
        Command::Status(command) => command.run(out),
        Command::Drain(command) => command.run(out),
        Command::Doctor(command) => command.run(out),
        Command::Cache(command) => command.run(out),
        Command::Manuals(command) => command.run(out),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("ferryctl: {error}");
        ExitCode::FAILURE
    })
}

fn exit_code(success: bool) -> ExitCode {
    if success { ExitCode::SUCCESS } else { ExitCode::FAILURE }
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
