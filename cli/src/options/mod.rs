//! Long options, the same way in every program: from the command line, over variables, over a configuration file.
//!
//! Each variable and key is turned into the option that it stands for, so one parser judges them all. Which options
//! there are is each program's own business.

mod config;
mod entry;
mod refusal;
pub mod values;

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, Command};

pub use self::config::Config;
pub use self::entry::word;
use self::entry::{Entry, names, settable};
pub use self::refusal::slip_of;

/// The exit status for a command line, a variable or a configuration file that is not understood.
pub const USAGE: u8 = 2;

/// What gives options besides the command line.
#[derive(Default)]
pub struct Defaults {
    pub variables: Vec<(OsString, OsString)>,
    pub config: Option<Config>,
}

/// Why a command line leads to no work.
#[derive(Debug)]
pub enum Stop {
    /// `--help` or `--version`, to be printed.
    Answer(clap::Error),
    Refusal(String),
}

/// For each option that a variable or a key sets, how a message names the one that counts.
pub type Places = BTreeMap<String, String>;

impl Stop {
    pub fn end(self, program: &str, status: u8) -> ExitCode {
        match self {
            Stop::Answer(answer) => {
                // A reader that has left, such as `head`, is no error.
                let _ = answer.print();
                ExitCode::from(if answer.use_stderr() { USAGE } else { 0 })
            }
            Stop::Refusal(problem) => {
                crate::complain(program, problem);
                ExitCode::from(status)
            }
        }
    }
}

/// Reads a command line alone. The words are those after the program's name.
pub fn parse(command: &mut Command, words: &[OsString]) -> Result<ArgMatches, Stop> {
    let name = OsString::from(command.get_name());
    command.try_get_matches_from_mut([&name].into_iter().chain(words)).map_err(|error| match error.kind() {
        ErrorKind::DisplayHelp
        | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand
        | ErrorKind::DisplayVersion => Stop::Answer(error),
        _ => Stop::Refusal(refusal::of_command_line(&error, command, words)),
    })
}

impl Defaults {
    /// This process's own variables, and no file.
    pub fn of_environment() -> Self {
        let is_ours = |(name, _): &(OsString, _)| name.as_encoded_bytes().starts_with(b"FERRY_");
        Self { variables: std::env::vars_os().filter(is_ours).collect(), config: None }
    }

    /// Reads `words` over the variables that start with `prefix`, and those over the file. The last value of an
    /// option wins, but a list has the items of all. An empty variable is as good as unset.
    pub fn under(
        &self,
        command: &mut Command,
        prefix: &str,
        words: &[OsString],
    ) -> Result<(ArgMatches, Places), String> {
        let mut entries = self.config.as_ref().map_or(Ok(Vec::new()), |config| config.entries(command))?;
        for name in names(command) {
            let place = variable_of(prefix, name);
            let set = self.variables.iter().find(|(key, value)| *key == *place && !value.is_empty());
            entries.extend(set.map(|(_, value)| Entry::new(name, value, place)));
        }
        let program = OsString::from(command.get_name());
        let all = [&program].into_iter().chain(entries.iter().map(|entry| &entry.word)).chain(words);
        let matches = command.try_get_matches_from_mut(all).map_err(|error| {
            let culprit = entries.iter().find_map(|entry| {
                let error = command.try_get_matches_from_mut([&program, &entry.word]).err()?;
                Some(refusal::of_value(&error, &entry.place))
            });
            culprit.unwrap_or_else(|| refusal::of_command_line(&error, command, words))
        })?;
        Ok((matches, entries.into_iter().map(|entry| (entry.option, entry.place)).collect()))
    }

    /// A warning for each variable that is a slip away from an option's. Other unknown ones pass: they may be a
    /// later version's, ferry's own, or those that Kubernetes sets for a Service of that name.
    pub fn misspelt(&self, command: &Command, prefix: &str) -> Vec<String> {
        let known: Vec<_> = names(command).map(|name| variable_of("", name)).collect();
        let warn = |(name, _): &(OsString, _)| {
            let ending =
                name.to_str()?.strip_prefix(prefix).filter(|ending| known.iter().all(|it| it != ending))?;
            let meant = refusal::slip_of(ending, known.iter().map(String::as_str))?;
            Some(format!("{prefix}{ending} means nothing; did you mean {prefix}{meant}?"))
        };
        self.variables.iter().filter_map(warn).collect()
    }
}

/// The options that have a value in `matches`, each with its values as they were written.
pub fn given<'a>(
    command: &'a Command,
    matches: &'a ArgMatches,
) -> impl Iterator<Item = (&'a Arg, Vec<&'a OsStr>)> {
    let is_given = |arg: &&Arg| matches.value_source(arg.get_id().as_str()) == Some(ValueSource::CommandLine);
    let values = |arg: &Arg| matches.get_raw(arg.get_id().as_str()).into_iter().flatten().collect();
    settable(command).filter(is_given).map(move |arg| (arg, values(arg)))
}

pub fn variable_of(prefix: &str, name: &str) -> String {
    format!("{prefix}{}", name.to_uppercase().replace('-', "_"))
}
