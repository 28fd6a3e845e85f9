//! `MAKEFLAGS`, read and written, and the other variables whose assignment changes how the make goes on.

use super::assignment::{Assignment, assign};
use super::definitions::{Definitions, Modifiers, Operator};
use super::expander::{Done, Expander};
use super::flags::{Flags, Given, Jobs, OutputSync, Refusal, Shuffle};
use super::mistake::Mistake;
use super::variables::{Origin, Symbol};
use crate::text::{double_dollars, is_blank};
use crate::{Fatal, Span};

/// Tells a ferry below that the number after `-j` only stands for `auto`. To other makes it is an unused variable.
const AUTOMATIC_JOBS: &str = ".FERRY.FLAG=jauto";
/// The variables in which another ferry's words travel.
const PRIVATE: &[u8] = b".FERRY.";

const COMMAND_VARIABLES: &[u8] = b"-*-command-variables-*-";
const EVALS: &[u8] = b"-*-eval-flags-*-";
const INCLUDE_DIRECTORIES: [&[u8]; 3] = [b"/usr/gnu/include", b"/usr/local/include", b"/usr/include"];

/// Sets a global variable, and acts on it if it is one that steers the make.
pub(super) fn assign_global(
    name: &[u8],
    operator: Operator,
    value: &[u8],
    modifiers: Modifiers,
    expander: &mut Expander,
) -> Result<Symbol, Fatal> {
    let symbol = assign(None, name, operator, value, modifiers, expander)?;
    match name {
        b".RECIPEPREFIX" => {
            let first = expander.lookup(name).and_then(|prefix| prefix.value.first().copied());
            expander.definitions.recipe_prefix = first.unwrap_or(b'\t');
        }
        b"MAKEFLAGS" => {
            let is_user = modifiers.origin == Origin::CommandLine;
            let given = if is_user { Given::InEnvironment } else { Given::InMakefile };
            expander.deeper(|expander| take_flags_from(name, given, expander))?;
            settle_include_directories(expander.definitions);
            publish(expander.definitions, false);
        }
        _ => {}
    }
    Ok(symbol)
}

/// Takes the flags and the assignments in a variable as if they stood on the command line.
pub(super) fn take_flags_from(name: &[u8], given: Given, expander: &mut Expander) -> Done {
    let mut words = split(&expander.value_of(name)?);
    if let Some(first) = words.first_mut().filter(|first| !first.starts_with(b"-") && !first.contains(&b'='))
    {
        first.insert(0, b'-');
    }
    let flags = &mut expander.definitions.flags;
    let operands = flags.parse(&words, given);
    if words.iter().any(|word| word == AUTOMATIC_JOBS.as_bytes())
        && let (Some(Jobs::Count(count)), false) = (flags.jobs, flags.jobs_are_own)
    {
        flags.automatic_jobs = count;
        flags.jobs = Some(Jobs::Auto);
    }
    let operands = operands.map_err(|(Refusal::Usage(problem) | Refusal::Value(problem))| {
        expander.fail(Span::default(), Mistake::Flag(&problem))
    })?;
    expander.definitions.variables.environment_overrides = expander.definitions.flags.environment_overrides;
    let origin = if given == Given::InMakefile { Origin::File } else { Origin::CommandLine };
    for operand in operands.iter().filter(|operand| !operand.starts_with(PRIVATE)) {
        // A makefile's own `MAKEFLAGS` holds those of the command line, which would never end.
        if given != Given::InMakefile || !operand.starts_with(b"MAKEFLAGS") {
            assign_argument(operand, origin, expander)?;
        }
    }
    Ok(())
}

/// Carries out a word such as `A=b`. False if it is no assignment.
pub(super) fn assign_argument(word: &[u8], origin: Origin, expander: &mut Expander) -> Result<bool, Fatal> {
    let Some(assignment) = Assignment::parse(word) else { return Ok(false) };
    let name = assignment.expand_name(expander)?;
    let symbol =
        assign_global(&name, assignment.operator, assignment.value, Modifiers::of(origin), expander)?;
    let known = &mut expander.definitions.command_variables;
    if !known.contains(&symbol) && name != b"MAKEFLAGS" {
        known.push(symbol);
    }
    Ok(true)
}

/// At blanks that no backslash quotes.
fn split(text: &[u8]) -> Vec<Vec<u8>> {
    let mut words = Vec::new();
    let mut word = Vec::new();
    let mut bytes = text.iter().copied();
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => word.push(bytes.next().unwrap_or(byte)),
            _ if is_blank(byte) => words.push(std::mem::take(&mut word)),
            _ => word.push(byte),
        }
    }
    words.push(word);
    words.retain(|word| !word.is_empty());
    words
}

/// So that a sub-make, which expands `MAKEFLAGS` and then splits it, has the word as it is here.
fn quoted(word: &[u8]) -> Vec<u8> {
    let mut text = Vec::with_capacity(word.len());
    for &byte in word {
        match byte {
            b'$' => text.push(b'$'),
            b' ' | b'\t' | b'\\' => text.push(b'\\'),
            _ => {}
        }
        text.push(byte);
    }
    text
}

/// Sets `MAKEOVERRIDES` and its like, once the command line has been taken in.
pub(super) fn publish_arguments(definitions: &mut Definitions) {
    let Definitions { variables, command_variables, flags, .. } = definitions;
    let written = |&symbol: &Symbol| {
        let variable = variables.get(None, symbol)?;
        // A simple variable is expanded once more when a sub-make assigns it.
        Some(match variable.is_recursive {
            true => [quoted(variables.name(symbol)), b"=".to_vec(), quoted(&variable.value)].concat(),
            false => {
                [quoted(variables.name(symbol)), b":=".to_vec(), quoted(&double_dollars(&variable.value))]
                    .concat()
            }
        })
    };
    let assignments = Vec::from_iter(command_variables.iter().rev().filter_map(written));
    if !assignments.is_empty() {
        variables.set(COMMAND_VARIABLES, &assignments.join(&b' '), false, Origin::Automatic);
        variables.set(b"MAKEOVERRIDES", &[b"${", COMMAND_VARIABLES, b"}"].concat(), true, Origin::Default);
    }
    let evals = Vec::from_iter(flags.evals.iter().map(|text| [&b"--eval="[..], &quoted(text)].concat()));
    if !evals.is_empty() {
        variables.set(EVALS, &evals.join(&b' '), false, Origin::Automatic);
    }
}

/// Writes the flags to `MAKEFLAGS` and `MFLAGS`. Makefiles are really remade, so their sub-makes get no `-n`, `-q`
/// or `-t`.
pub(super) fn publish(definitions: &mut Definitions, is_for_makefiles: bool) {
    let Definitions { variables, flags, world, .. } = definitions;
    world.flags_changed(flags);
    let mut text = letters(flags, is_for_makefiles);
    let has_letters = !text.is_empty();
    text.extend(options(flags));
    let dashed = if has_letters { [b"-", &text[..]].concat() } else { text.trim_ascii_start().to_vec() };
    let origin = if flags.environment_overrides { Origin::EnvironmentOverride } else { Origin::Environment };
    let mflags = variables.set(b"MFLAGS", &dashed, true, origin);
    if flags.jobs == Some(Jobs::Auto) {
        text.extend(format!(" {AUTOMATIC_JOBS}").bytes());
    }
    if variables.global(EVALS).is_some() {
        text.extend([b" $(", EVALS, b")"].concat());
    }
    if variables.global(b"MAKEOVERRIDES").is_some_and(|overrides| !overrides.value.is_empty()) {
        text.extend(b" -- $(MAKEOVERRIDES)");
    }
    let old = variables.global(b"MAKEFLAGS").map(|old| old.origin).filter(|&old| old == Origin::CommandLine);
    let makeflags = variables.set(b"MAKEFLAGS", &text, true, old.unwrap_or(origin.max(Origin::File)));
    for symbol in [mflags, makeflags] {
        if variables.get(None, symbol).is_some_and(|variable| variable.is_exported.is_none()) {
            variables.export(None, symbol, true);
        }
    }
}

fn letters(flags: &Flags, is_for_makefiles: bool) -> Vec<u8> {
    let all = [
        (b'B', flags.always_make),
        (b'd', flags.debugs_all),
        (b'e', flags.environment_overrides),
        (b'i', flags.ignore_errors),
        (b'k', flags.keep_going.is_on()),
        (b'L', flags.checks_symlinks),
        (b'n', flags.dry_run && !is_for_makefiles),
        (b'p', flags.prints_database),
        (b'q', flags.question && !is_for_makefiles),
        (b'r', flags.no_builtin_rules),
        (b'R', flags.no_builtin_variables),
        (b's', flags.silent.is_on()),
        (b'S', flags.keep_going.value == Some(false)),
        (b't', flags.touch && !is_for_makefiles),
        (b'w', flags.print_directory.is_on()),
    ];
    all.iter().filter(|(_, is_set)| *is_set).map(|(letter, _)| *letter).collect()
}

/// Those that are words of their own, each after a space.
fn options(flags: &Flags) -> Vec<u8> {
    let mut text = Vec::new();
    let mut add =
        |option: &str, value: &[u8]| text.extend([b" ", option.as_bytes(), &quoted(value)].concat());
    for directory in &flags.include_directories {
        // A makefile that looks for a flag's letter leaves out the long options, and must not find it in a path.
        add(if flags.spelt_out.contains(directory) { "--include-dir=" } else { "-I" }, directory);
    }
    match flags.jobs {
        Some(Jobs::Count(count)) => add("-j", count.to_string().as_bytes()),
        Some(Jobs::Auto) => add("-j", flags.automatic_jobs.max(1).to_string().as_bytes()),
        Some(Jobs::Unlimited) => add("-j", b""),
        None => {}
    }
    if let Some(load) = flags.load {
        add("-l", load.to_string().as_bytes());
    }
    match flags.output_sync {
        Some(OutputSync::None) => add("-O", b"none"),
        Some(OutputSync::Line) => add("-O", b"line"),
        Some(OutputSync::Target) => add("-O", b"target"),
        Some(OutputSync::Recurse) => add("-O", b"recurse"),
        None => {}
    }
    for word in &flags.debug_words {
        add("--debug=", word);
    }
    if let Some(address) = &flags.jobserver {
        add("--jobserver-auth=", address);
    }
    let switches = [
        ("--trace", flags.traces),
        ("--no-print-directory", flags.print_directory.value == Some(false)),
        ("--warn-undefined-variables", flags.warns_of_undefined),
        ("--no-silent", flags.silent.value == Some(false)),
    ];
    for (option, _) in switches.iter().filter(|(_, is_set)| *is_set) {
        add(option, b"");
    }
    match flags.shuffle {
        Some(Shuffle::Identity) => add("--shuffle=", b"identity"),
        Some(Shuffle::Reverse) => add("--shuffle=", b"reverse"),
        Some(Shuffle::Seed(seed)) => add("--shuffle=", seed.to_string().as_bytes()),
        None => {}
    }
    text
}

/// Those of `-I` that exist, and then the system's. `-I-` drops all that came before it, and the system's too.
pub(super) fn settle_include_directories(definitions: &mut Definitions) {
    let named = &definitions.flags.include_directories;
    let reset = named.iter().rposition(|directory| directory == b"-");
    let named = named[reset.map_or(0, |reset| reset + 1)..].iter().map(Vec::as_slice);
    let all = named.chain(INCLUDE_DIRECTORIES.into_iter().filter(|_| reset.is_none()));
    let mut found = Vec::new();
    for mut directory in all {
        while directory.len() > 1 && directory.ends_with(b"/") {
            directory = &directory[..directory.len() - 1];
        }
        if definitions.world.stat(directory).is_some_and(|file| file.is_directory) {
            found.push(directory.to_vec());
        }
    }
    definitions.variables.set(b".INCLUDE_DIRS", &found.join(&b' '), false, Origin::Default);
    definitions.include_directories = found;
}
