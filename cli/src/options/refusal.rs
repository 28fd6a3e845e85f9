//! The wording for an option that is not understood: one line with the place, the cause and the way out.

use std::error::Error as _;
use std::ffi::OsString;

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{Arg, Command, Error};

/// GNU make's long options that people type from habit, and the flag that does the same.
const OF_GNU_MAKE: [(&str, &str); 15] = [
    ("directory", "-C"),
    ("dry-run", "-n"),
    ("environment-overrides", "-e"),
    ("file", "-f"),
    ("ignore-errors", "-i"),
    ("jobs", "-j"),
    ("just-print", "-n"),
    ("keep-going", "-k"),
    ("makefile", "-f"),
    ("no-builtin-rules", "-r"),
    ("print-data-base", "-p"),
    ("question", "-q"),
    ("quiet", "-s"),
    ("silent", "-s"),
    ("touch", "-t"),
];

pub fn of_command_line(error: &Error, program: &Command, words: &[OsString]) -> String {
    let chosen = words.first().and_then(|first| program.find_subcommand(first));
    let command = chosen.unwrap_or(program);
    let see_help = match chosen {
        Some(chosen) => format!("see {} {} --help", program.get_name(), chosen.get_name()),
        None => format!("see {} --help", program.get_name()),
    };
    let subject = texts(error, ContextKind::InvalidArg).join(" and ");
    match error.kind() {
        ErrorKind::UnknownArgument if subject.starts_with('-') => {
            let way_out = instead_of(subject.trim_start_matches('-'), command).unwrap_or(see_help);
            format!("unknown option {}; {way_out}", subject.escape_debug())
        }
        ErrorKind::UnknownArgument => format!("unexpected argument `{}`; {see_help}", subject.escape_debug()),
        ErrorKind::InvalidSubcommand => {
            let name = texts(error, ContextKind::InvalidSubcommand).concat();
            let meant = nearest(&name, program.get_subcommands().map(Command::get_name));
            let way_out = meant.map_or(see_help, |meant| format!("did you mean `{meant}`?"));
            format!("unknown command `{}`; {way_out}", name.escape_debug())
        }
        ErrorKind::MissingRequiredArgument => format!("{subject} must be given; {see_help}"),
        ErrorKind::InvalidValue | ErrorKind::ValueValidation => {
            // As in `--remote <WHEN>`, `--audit[=<BOOL>]` and `[ACTION]`.
            let name = subject.split([' ', '[', ']']).find(|part| !part.is_empty());
            of_value(error, name.unwrap_or_default())
        }
        _ => format!("{}; {see_help}", first_line(error)),
    }
}

/// `place` names the option, the variable or the key that had the value.
pub fn of_value(error: &Error, place: &str) -> String {
    let value = texts(error, ContextKind::InvalidValue).concat();
    let choices = texts(error, ContextKind::ValidValue);
    let wanted = match (error.source(), choices.split_last()) {
        (Some(wanted), _) => wanted.to_string(),
        (None, Some((last, others))) => format!("{} or {last}", others.join(", ")),
        (None, None) if error.kind() == ErrorKind::InvalidValue => return format!("{place} needs a value"),
        (None, None) => return format!("{place}: {}", first_line(error)),
    };
    if value.is_empty() {
        return format!("{place} needs a value: {wanted}");
    }
    let meant = nearest(&value, choices).map(|meant| format!("; did you mean `{meant}`?"));
    format!("{place} takes {wanted}, not `{}`{}", value.escape_debug(), meant.unwrap_or_default())
}

/// The way out for the long option `name`, which `command` does not have.
fn instead_of(name: &str, command: &Command) -> Option<String> {
    let longs = |command| Command::get_arguments(command).filter_map(Arg::get_long);
    if command.get_subcommands().flat_map(longs).any(|known| known == name) {
        return Some(format!("options go after the command, as in {} COMMAND --{name}", command.get_name()));
    }
    let of_gnu_make = OF_GNU_MAKE.iter().find(|(long, _)| *long == name && command.get_name() == "ferry");
    let meant = of_gnu_make.map(|(_, flag)| (*flag).to_owned());
    let meant = meant.or_else(|| Some(format!("--{}", nearest(name, longs(command).chain(["help"]))?)))?;
    Some(format!("did you mean {meant}?"))
}

/// The known name that `typed` is a slip of, or else the only one that it is a part of.
pub fn nearest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let known: Vec<_> = known.into_iter().collect();
    let mut wholes = known.iter().copied().filter(|name| typed.len() > 2 && name.contains(typed));
    slip_of(typed, known.iter().copied()).or(wholes.next().filter(|_| wholes.next().is_none()))
}

/// The known name that differs least from `typed`, if by no more than two letters in six.
pub fn slip_of<'a>(typed: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let most = (typed.len() / 3).min(2);
    let typed = typed.to_lowercase();
    let distances = known.map(|name| (strsim::osa_distance(&typed, &name.to_lowercase()), name));
    distances.filter(|&(distance, _)| distance <= most).min().map(|(_, name)| name)
}

fn texts(error: &Error, kind: ContextKind) -> Vec<&str> {
    match error.get(kind) {
        Some(ContextValue::String(text)) => vec![text],
        Some(ContextValue::Strings(texts)) => texts.iter().map(String::as_str).collect(),
        _ => Vec::new(),
    }
}

fn first_line(error: &Error) -> String {
    error.to_string().lines().next().unwrap_or_default().trim_start_matches("error: ").to_owned()
}
