//! Examples that cannot run here: the programs' own parsers judge their arguments, variables and keys.

use std::ffi::OsString;

use clap::CommandFactory;
use ferry_make::options::{Config, Defaults, Stop, variable_of};
use ferry_make::settings::Settings;
use ferry_make::{ctl, make, worker};

pub fn config(text: &str) -> Result<(), String> {
    let config = Some(Config { path: "config.toml".into(), text: text.to_owned() });
    Settings::resolve(&[], &Defaults { config, variables: Vec::new() }).map(drop)
}

pub fn script(text: &str) -> Result<(), String> {
    commands(text)
        .iter()
        .try_for_each(|words| command(words).map_err(|fault| format!("`{}`: {fault}", words.join(" "))))
}

fn command(words: &[String]) -> Result<(), String> {
    let Some((first, rest)) = words.split_first() else { return Ok(()) };
    let arguments: Vec<OsString> = rest.iter().map(OsString::from).collect();
    if let Some((name, value)) = first.split_once('=') {
        return variable(name, value).and_then(|()| command(rest));
    }
    match first.rsplit('/').next().unwrap() {
        "ferry" => make::check_arguments(arguments),
        "ferryctl" => accepted(ctl::Arguments::parse(&arguments)),
        "ferry-worker" => accepted(worker::Arguments::resolve(&arguments, &Defaults::default())),
        "env" | "export" | "ssh" | "sudo" | "time" => {
            (0..rest.len()).try_for_each(|skipped| command(&rest[skipped..]))
        }
        _ => Ok(()),
    }
}

fn accepted<T>(parsed: Result<T, Stop>) -> Result<(), String> {
    if let Err(Stop::Refusal(fault)) = parsed { Err(fault) } else { Ok(()) }
}

fn variable(name: &str, value: &str) -> Result<(), String> {
    let defaults = Defaults { variables: vec![(name.into(), value.into())], config: None };
    let is_of = |command: clap::Command, prefix| {
        command.get_arguments().filter_map(clap::Arg::get_long).any(|long| variable_of(prefix, long) == name)
    };
    let compose =
        std::fs::read_to_string(super::checkout().join("deploy/compose/docker-compose.yml")).unwrap();
    if is_of(Settings::command(), "FERRY_") {
        Settings::resolve(&[], &defaults).map(drop)
    } else if is_of(worker::Arguments::command(), "FERRY_WORKER_") {
        accepted(worker::Arguments::resolve(&[], &defaults))
    } else if name.starts_with("FERRY_")
        && !name.starts_with("FERRY_TEST_")
        && !compose.contains(&format!("{{{name}:"))
    {
        Err(format!("nothing reads {name}"))
    } else {
        Ok(())
    }
}

/// The words of each simple command, without redirections. What the shell would substitute reads as `1`.
fn commands(script: &str) -> Vec<Vec<String>> {
    let (mut commands, mut words, mut word) = (Vec::new(), Vec::new(), None::<String>);
    let (mut letters, mut quote) = (script.chars().chain(['\n']).peekable(), None);
    while let Some(letter) = letters.next() {
        match letter {
            _ if quote == Some(letter) => quote = None,
            '$' | '<' if quote != Some('\'') && letters.next_if_eq(&'(').is_some() => {
                let mut depth = 1;
                let inner = letters.by_ref().take_while(|&letter| {
                    depth += i32::from(letter == '(') - i32::from(letter == ')');
                    depth > 0
                });
                commands.extend(self::commands(&inner.collect::<String>()));
                word.get_or_insert_default().push('1');
            }
            _ if quote.is_some() => word.get_or_insert_default().push(letter),
            '\'' | '"' => (quote, _) = (Some(letter), word.get_or_insert_default()),
            '\\' if letters.next_if_eq(&'\n').is_some() => {}
            '#' if word.is_none() => while letters.next_if(|&letter| letter != '\n').is_some() {},
            '<' | '>' => {
                words.extend(word.take().filter(|word| word != "2"));
                while letters.next_if(|letter| " >&".contains(*letter)).is_some() {}
                while letters.next_if(|letter| !letter.is_whitespace()).is_some() {}
            }
            ' ' | '\t' => words.extend(word.take()),
            '\n' | ';' | '|' | '&' | '(' | ')' => {
                words.extend(word.take());
                commands.push(std::mem::take(&mut words));
            }
            _ => word.get_or_insert_default().push(letter),
        }
    }
    commands
}
