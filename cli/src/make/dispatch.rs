//! The start of the `ferry` command: it has the dialect chosen, and leaves the rest to that kind of make.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::process::ExitCode;

use bstr::ByteSlice;
use ferry_build::Ending;
use ferry_makefile::Environment;
use ferry_report::Console;

use super::choice::{self, Circumstances};
use super::invocation::{self, CommandLine, Request};
use super::survey::Survey;
use super::{gnu, run, session};
use crate::options::Defaults;
use crate::process::{complain, environment, variable};
use crate::settings::Settings;

pub fn main(called_as: OsString, words: Vec<OsString>) -> ExitCode {
    ferry_build::reset_child_signal();
    let called_as = called_as.into_vec();
    let environment = environment();
    let program = session::program(&called_as, &environment);
    dispatch(called_as, words, &program, environment)
        .unwrap_or_else(|problem| session::exit_code(&program, Err(problem)))
}

/// Whether some dialect, or the one that they name, would take these arguments. For the tests of the manual.
pub fn check_arguments(words: Vec<OsString>) -> Result<(), String> {
    let (line, survey) = sort(words)?;
    let settings = resolve(&line, &survey, &Defaults::default())?;
    if survey.refused.is_none()
        && (settings.dialect.is_none() || invocation::behaviours(settings.dialect).is_none())
    {
        return Ok(());
    }
    let settings = Settings::resolve(&line.long, &Defaults::default());
    Request::parse(line, b"", settings).map(drop)
}

/// The two kinds of make differ on which words are the values of flags, so each sorts them for itself.
fn sort(words: Vec<OsString>) -> Result<(CommandLine, Survey), String> {
    let words = Vec::from_iter(words.into_iter().map(OsStringExt::into_vec));
    let survey = Survey::of(&words);
    Ok((CommandLine::sort(words)?, survey))
}

/// The settings that the choice goes by. In `-C --dialect mach` it is the dialect that says how to sort the words.
fn resolve(line: &CommandLine, survey: &Survey, defaults: &Defaults) -> Result<Settings, String> {
    let names_dialect =
        |options: &[OsString]| options.iter().any(|word| word.as_encoded_bytes().starts_with(b"--dialect"));
    if names_dialect(&line.long)
        && !names_dialect(&survey.own)
        && let Ok(settings) = Settings::resolve(&line.long, defaults)
    {
        return Ok(settings);
    }
    Settings::resolve(&survey.own, defaults)
}

/// An error is a problem with the invocation itself, which has not been reported yet.
fn dispatch(
    called_as: Vec<u8>,
    words: Vec<OsString>,
    program: &str,
    mut environment: Environment,
) -> Result<ExitCode, String> {
    let (line, survey) = sort(words)?;
    let defaults = Settings::defaults();
    let resolved =
        defaults.as_ref().map_err(String::clone).and_then(|defaults| resolve(&line, &survey, defaults));
    let mut settings = match (resolved, &line.asked) {
        // Bad settings must not stand in the way of the help that explains them.
        (resolved, Some(_)) => resolved.unwrap_or_default(),
        (resolved, None) => resolved?,
    };
    if line.asked.is_none() && !ferry_remote::is_in_scout() {
        // It may put a makefile back.
        for line in ferry_remote::recover() {
            complain(program, line);
        }
    }
    let circumstances = Circumstances {
        called_as: &called_as,
        line: &line,
        survey: &survey,
        settings: &settings,
        environment: &environment,
    };
    let (choice, texts) = choice::choose(&circumstances)?;
    if choice.is_gnu() {
        super::arguments::refuse_guards(variable(&environment, "MAKEFLAGS"))?;
        refuse_slip(&survey)?;
        if settings.explain {
            complain(program, choice.explanation());
        }
        environment.extend(std::mem::take(&mut settings.inherited));
        choice.hand_down(&called_as, &mut environment);
        drop(texts.files);
        let start =
            gnu::Start { settings, called_as, words: survey.words, environment, read_early: texts.streams };
        return Ok(gnu::main(start));
    }
    let settings = match line.long == survey.own {
        true => Ok(settings),
        false => defaults.and_then(|defaults| Settings::resolve(&line.long, &defaults)),
    };
    let ending = match Request::parse(line, variable(&environment, "MAKEFLAGS"), settings)? {
        Request::Make(invocation) => {
            choice.hand_down(&called_as, &mut environment);
            run::start(*invocation, &called_as, environment, texts, &choice.explanation())
        }
        Request::Answer(text) => {
            Console::default().say(text);
            Ok(Ending::Status(0))
        }
    };
    Ok(session::exit_code(program, ending))
}

/// GNU's message for an unknown option would not name the one of ferry's that was meant.
fn refuse_slip(survey: &Survey) -> Result<(), String> {
    let Some(word) = &survey.refused else { return Ok(()) };
    let typed = word.split_str("=").next().unwrap_or_default().to_str_lossy();
    match Settings::meant_by(typed.trim_start_matches('-')) {
        Some(meant) => Err(format!("unknown option {}; did you mean --{meant}?", typed.escape_debug())),
        None => Ok(()),
    }
}
