//! The command line of `ferryctl`: its commands, and which of ferry's own options each takes.

use std::ffi::OsString;

use clap::{Arg, CommandFactory, FromArgMatches, Parser, Subcommand};

use super::{authority, cache, manuals, status, tools};
use crate::options::{self, Stop};
use crate::settings::Settings;

/// Makes the identities of a ferry cluster, looks after its workers, and lends them to other build tools
#[derive(Parser)]
#[command(name = "ferryctl", version, args_override_self = true)]
#[command(
    after_help = "Options that ferry has too also come from its FERRY_* variables and its config.toml."
)]
struct Parsed {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
pub(super) enum Command {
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
    Drain,
    /// Check each step to each worker, run a real job there, and say how to mend what fails
    Doctor,
    /// Show, trim or verify a cache of results
    Cache(cache::Cache),
    /// Write the man pages and shell completions of ferry, ferry-worker and ferryctl
    Manuals(manuals::Manuals),
}

pub struct Arguments {
    pub(super) command: Command,
    /// Those of ferry's options that were given, for [`Settings::resolve`] to put over the variables and the file.
    pub(super) options: Vec<OsString>,
}

/// Whether a command takes one of ferry's long options.
fn shares(command: &str, option: &str) -> bool {
    match command {
        "exec" | "run" => !tools::ONLY_FOR_MAKE.contains(&option),
        "status" | "drain" => ["workers", "tls", "kubeconfig", "kube-context"].contains(&option),
        "doctor" => {
            shares("status", option)
                || ["ssh", "reapi-headers", "reapi-tls", "reapi-platform"].contains(&option)
        }
        "cache" => ["cache", "cache-size"].contains(&option),
        _ => false,
    }
}

impl Arguments {
    pub fn command() -> clap::Command {
        let settings = Settings::command();
        let program = Parsed::command().mut_subcommands(|command| {
            let is_shared =
                |option: &&Arg| option.get_long().is_some_and(|name| shares(command.get_name(), name));
            let shared: Vec<_> = settings.get_arguments().filter(is_shared).cloned().collect();
            command.args(shared)
        });
        // A slip must not drain a whole configured pool.
        program.mut_subcommand("drain", |drain| drain.mut_arg("workers", |workers| workers.required(true)))
    }

    /// The words are those after the program's name.
    pub fn parse(words: &[OsString]) -> Result<Self, Stop> {
        let mut program = Self::command();
        let matches = options::parse(&mut program, words)?;
        let parsed = Parsed::from_arg_matches(&matches).map_err(|error| Stop::Refusal(error.to_string()))?;
        let mut options = Vec::new();
        if let Some((name, matches)) = matches.subcommand()
            && let Some(command) = program.find_subcommand(name)
        {
            for (option, values) in options::given(command, matches) {
                let long = option.get_long().filter(|long| shares(name, long));
                options.extend(values.iter().filter_map(|value| Some(options::word(long?, value))));
            }
        }
        Ok(Self { command: parsed.command, options })
    }
}
