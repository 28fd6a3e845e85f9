//! The options that a variable or a key can set, and the word that each setting stands for.

use std::ffi::{OsStr, OsString};

use clap::{Arg, Command};

/// A variable or a key, as an option.
pub struct Entry {
    pub option: String,
    /// How a message names it.
    pub place: String,
    pub word: OsString,
}

impl Entry {
    pub fn new(option: &str, value: impl AsRef<OsStr>, place: String) -> Self {
        Self { option: option.to_owned(), place, word: word(option, value) }
    }
}

/// The options that a variable or a key can set.
pub fn settable(command: &Command) -> impl Iterator<Item = &Arg> {
    let is_settable = |arg: &&Arg| arg.get_long().is_some() && arg.get_action().takes_values();
    command.get_arguments().filter(is_settable)
}

pub fn names(command: &Command) -> impl Iterator<Item = &str> {
    settable(command).filter_map(Arg::get_long)
}

/// `--name=value`
pub fn word(name: &str, value: impl AsRef<OsStr>) -> OsString {
    [format!("--{name}=").as_ref(), value.as_ref()].into_iter().collect()
}
