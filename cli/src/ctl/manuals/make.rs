//! The page and the completions of `ferry` itself, whose short flags clap does not know, nor its targets.

use std::io::{self, Write};

use clap::{Arg, CommandFactory};
use clap_complete::Shell;
use clap_mangen::roff::{Roff, bold, italic, roman};

use crate::settings::Settings;

/// A short flag or a long option.
struct Flag {
    /// With its dashes.
    name: String,
    value: Option<String>,
    choices: Vec<String>,
    meaning: String,
}

impl Flag {
    /// `usage` is as in `-C DIR`.
    fn new(usage: &str, meaning: &str) -> Self {
        let (name, value) =
            usage.split_once(' ').map_or((usage, None), |(name, value)| (name, Some(value.into())));
        Self { name: name.into(), value, choices: Vec::new(), meaning: meaning.into() }
    }

    fn long(option: &Arg) -> Option<Self> {
        // The word after `--audit` or `--graph` is a target: their values stand only after a `=`.
        let value =
            option.get_value_names().and_then(<[_]>::first).filter(|_| !option.is_require_equals_set());
        let choices = value.map(|_| option.get_possible_values()).unwrap_or_default();
        Some(Self {
            name: format!("--{}", option.get_long()?),
            value: value.map(ToString::to_string),
            choices: choices.iter().map(|value| value.get_name().into()).collect(),
            meaning: option.get_help()?.to_string(),
        })
    }

    fn bash(&self) -> String {
        match self.value {
            Some(_) => format!("{}) choices='{}' ;;", self.name, self.choices.join(" ")),
            None => String::new(),
        }
    }

    fn zsh(&self) -> String {
        let meaning = self.meaning.replace('[', r"\[").replace(']', r"\]");
        let (joint, value) = match &self.value {
            None => ("", String::new()),
            Some(_) if !self.choices.is_empty() => ("=", format!(":value:({})", self.choices.join(" "))),
            Some(_) => (if self.name.starts_with("--") { "=" } else { "+" }, ":value:_files".into()),
        };
        quoted(&format!("*{}{joint}[{meaning}]{value}", self.name))
    }

    fn fish(&self) -> String {
        let kind = if self.name.starts_with("--") { "-l" } else { "-s" };
        let value = match &self.value {
            None => String::new(),
            Some(_) if self.choices.is_empty() => " -rF".into(),
            Some(_) => format!(" -x -a '{}'", self.choices.join(" ")),
        };
        let name = self.name.trim_start_matches('-');
        format!("complete -c ferry {kind} {name}{value} -d {}", quoted(&self.meaning))
    }
}

fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

fn flags() -> Vec<Flag> {
    let mut flags = Vec::new();
    for (usages, meaning) in crate::make::FLAGS {
        flags.extend(usages.split(", ").map(|usage| Flag::new(usage, meaning)));
    }
    flags.extend(Settings::command().get_arguments().filter_map(Flag::long));
    flags.extend([Flag::new("--help", "List the options"), Flag::new("--version", "Print the version")]);
    flags
}

pub fn completion(shell: Shell) -> String {
    let (template, line): (_, fn(&Flag) -> String) = match shell {
        Shell::Zsh => (include_str!("ferry.zsh"), Flag::zsh),
        Shell::Fish => (include_str!("ferry.fish"), Flag::fish),
        _ => (include_str!("ferry.bash"), Flag::bash),
    };
    let flags = flags();
    let lines: Vec<_> = flags.iter().map(line).filter(|line| !line.is_empty()).collect();
    let names: Vec<_> = flags.iter().map(|flag| flag.name.as_str()).collect();
    template.replace("# @OPTIONS@", &lines.join("\n    ")).replace("@NAMES@", &names.join(" "))
}

pub fn page() -> io::Result<Vec<u8>> {
    let mut options = Roff::new();
    options.control("SH", ["OPTIONS"]);
    for flag in flags() {
        let value =
            if flag.choices.is_empty() { flag.value.unwrap_or_default() } else { flag.choices.join("|") };
        options
            .control("TP", [])
            .text([bold(flag.name), roman(" "), italic(value)])
            .text([roman(flag.meaning)]);
    }
    let mut page = Vec::new();
    man(Settings::command()).render_title(&mut page)?;
    page.write_all(include_str!("ferry.roff").replace(".\\\" @OPTIONS@\n", &options.render()).as_bytes())?;
    Ok(page)
}

pub fn man(command: clap::Command) -> clap_mangen::Man {
    clap_mangen::Man::new(command).source(concat!("ferry ", env!("CARGO_PKG_VERSION")))
}
