//! The command line of `ferryctl`.

mod authority;

use std::io::Write;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

type Outcome = Result<ExitCode, Box<dyn std::error::Error>>;

/// Makes the identities of a ferry cluster, and looks after its workers
#[derive(Parser)]
#[command(name = "ferryctl", version)]
pub struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Make a new authority in DIR/ca, and identities in DIR/worker and DIR/client
    Init(authority::Init),
    /// Make or renew an identity for one person or machine
    Issue(authority::Issue),
    /// Withdraw an identity
    Revoke(authority::Revoke),
}

pub fn main() -> ExitCode {
    let mut out = String::new();
    let outcome = match Arguments::parse().command {
        Command::Init(command) => command.run(&mut out),
        Command::Issue(command) => command.run(&mut out),
        Command::Revoke(command) => command.run(&mut out),
    };
    let printed = match std::io::stdout().write_all(out.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => outcome,
    };
    printed.unwrap_or_else(|error| {
        eprintln!("ferryctl: {error}");
        ExitCode::FAILURE
    })
}
