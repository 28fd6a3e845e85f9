//! Lines that ferry cannot take: telling GNU and Mach makefiles, and common slips, from plain mistakes.

use crate::problem::Problem;
use crate::text::{Cursor, contains, fields, is_space, trim_start};
use crate::{Diagnostics, Dialect, Fatal, Graph, Span, Variables};

const CONDITIONAL_MACRO: &[u8] = b"target := NAME = value";

/// Whether the text is `NAME = value`, with the blanks.
pub(crate) fn is_spaced_assignment(text: &[u8]) -> bool {
    let mut cursor = Cursor::new(trim_start(text));
    let name = cursor.take_while(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    !name.is_empty() && !cursor.take_while(is_space).is_empty() && fields(cursor.rest()).next() == Some(b"=")
}

/// GNU make's functions, and what stands in for each here.
fn gnu_function(name: &[u8]) -> Option<&'static str> {
    Some(match name {
        b"shell" => "assign the command's output with `NAME != command`",
        b"wildcard" => "list the files with `NAME != echo *.c`",
        b"patsubst" | b"addprefix" | b"addsuffix" => "write `${NAME:%.c=%.o}`",
        b"subst" => "write `${NAME:S/old/new/g}`",
        b"filter" | b"filter-out" | b"findstring" | b"strip" => {
            "write `${NAME:Mpattern}` or `${NAME:Npattern}`"
        }
        b"dir" | b"notdir" | b"basename" | b"suffix" => "use the modifiers `:H`, `:T`, `:R` and `:E`",
        b"abspath" | b"realpath" => "write `${NAME:tA}`",
        b"sort" => "write `${NAME:O:u}`",
        b"word" | b"words" | b"wordlist" | b"firstword" | b"lastword" => {
            "write `${NAME:[1]}` or `${NAME:[#]}`"
        }
        b"foreach" | b"call" | b"eval" | b"let" | b"join" => "use a `.for` loop or the modifier `:@`",
        b"if" | b"and" | b"or" | b"intcmp" | b"origin" | b"flavor" => {
            "use `.if` or the modifiers `:?`, `:U` and `:D`"
        }
        b"error" | b"warning" | b"info" => "use `.error`, `.warning` or `.info`",
        b"file" | b"value" | b"guile" => "do that in a command",
        _ => return None,
    })
}

fn gnu_directive(word: &[u8]) -> Option<&'static str> {
    Some(match word {
        b"ifeq" | b"ifneq" => "write `.if ${NAME} == \"value\"`, `.else` and `.endif`",
        b"ifdef" | b"ifndef" | b"else" | b"endif" => {
            "put a dot before it, as in `.ifdef`, `.else` and `.endif`"
        }
        b"define" | b"endef" => "use a plain variable, or a `.USE` rule for several commands",
        b"export" | b"unexport" => "assign the variable and then write `.export NAME` or `.unexport NAME`",
        b"override" | b"private" => "assign to a variable of another name",
        b"undefine" => "write `.undef NAME`",
        b"vpath" => "write `.PATH: directories` or `.PATH.c: directories`",
        _ => return None,
    })
}

/// GNU make's special targets. Portable makefiles name them, and none is meant as the main target.
pub(crate) fn is_gnu_special(name: &[u8]) -> bool {
    matches!(
        name,
        b".EXPORT_ALL_VARIABLES"
            | b".INTERMEDIATE"
            | b".LOW_RESOLUTION_TIME"
            | b".NOTINTERMEDIATE"
            | b".ONESHELL"
            | b".SECONDARY"
            | b".SECONDEXPANSION"
    )
}

/// Stops at an undefined name that is really a call of a GNU function, or a Mach substitution. Either
/// would expand to nothing, and `rm -r $(shell pwd)/tmp` must not run like that.
pub(crate) fn check_undefined(
    name: &[u8],
    modifier: Option<u8>,
    variables: &Variables,
    diagnostics: &mut Diagnostics,
) -> Result<(), Fatal> {
    let mut cursor = Cursor::new(name);
    let word = cursor.take_while(|byte| !is_space(byte) && byte != b'/' && byte != b';');
    // These modifiers use the name as text, or expect it to be undefined.
    if cursor.peek() == 0 || matches!(modifier, Some(b'L' | b'P' | b'?' | b'U' | b'D' | b'!')) {
        return Ok(());
    }
    if is_space(cursor.peek()) {
        let Some(instead) = gnu_function(word) else { return Ok(()) };
        return Err(diagnostics.fatal(Problem::Gnu { syntax: &[b"$(", word].concat(), instead }));
    }
    let delimiters = name.iter().filter(|&&byte| byte == cursor.peek()).count();
    // A name may well hold a path, as in `${FLAGS/lib/c}`.
    let is_no_path = matches!(cursor.rest(), [b';', ..] | [b'/', b'.', b'a'..=b'z', ..])
        || name.iter().any(|byte| b"*&\\^[".contains(byte));
    if delimiters == 2 && is_no_path && variables.lookup(word, None).is_some() {
        return Err(diagnostics.fatal(Problem::Mach(name)));
    }
    Ok(())
}

/// `target := NAME = value` is a sound assignment here too. It is Mach's if the name turns out to be a
/// target, and no makefile uses it as a variable.
pub(crate) fn check_conditional_macro(
    name: &[u8],
    at: Span,
    graph: &Graph,
    diagnostics: &mut Diagnostics,
) -> Result<(), Fatal> {
    let uses = [&b"$"[..], b"$(", b"${"].map(|start| [start, name].concat());
    let mut texts = diagnostics.sources.inputs.iter().map(|input| &input.file.text);
    if fields(name).all(|target| graph.find(target).is_some())
        && !texts.any(|text| uses.iter().any(|used| contains(text, used)))
    {
        return Err(diagnostics.fatal_at(at, Problem::Mach(CONDITIONAL_MACRO)));
    }
    Ok(())
}

/// Stops at a GNU directive: what follows it would only be misread.
pub(crate) fn check_line(line: &[u8], diagnostics: &mut Diagnostics) -> Result<(), Fatal> {
    let mut cursor = Cursor::new(trim_start(line));
    let word = cursor.take_while(|byte| byte.is_ascii_lowercase());
    let Some(instead) = gnu_directive(word) else { return Ok(()) };
    let rest = cursor.rest();
    let stands_alone =
        rest.first().is_none_or(|&next| is_space(next) || (next == b'(' && word.ends_with(b"eq")));
    // `export import: file` is a rule, but `export PATH := a:b` and `vpath %.c a:b` are not.
    let operator = rest.iter().position(|byte| b":=(%\"'".contains(byte));
    let is_rule = operator.is_some_and(|at| rest[at] == b':' && rest.get(at + 1) != Some(&b'='));
    if stands_alone && !is_rule {
        return Err(diagnostics.fatal(Problem::Gnu { syntax: word, instead }));
    }
    Ok(())
}

/// For a name that is no special target in this dialect.
pub(crate) fn check_target(name: &[u8], position: usize, diagnostics: &mut Diagnostics) -> Result<(), Fatal> {
    let instead = match name {
        b".EXPORT" | b".INIT" | b".EXIT" | b".INOBJECTDIR" | b".RCSTIME" => {
            diagnostics.error(Problem::Mach(name));
            return Ok(());
        }
        b"&" if position > 0 => {
            let instead = "give the commands to one target and let the others depend on it";
            return Err(diagnostics.fatal(Problem::Gnu { syntax: b"&:", instead }));
        }
        b".ONESHELL" => "join each script's lines with `; \\`",
        b".SECONDEXPANSION" => "use `${.TARGET}` and `${.PREFIX}` in the sources",
        b".EXPORT_ALL_VARIABLES" => "write `.export-all`",
        _ => return Ok(()),
    };
    diagnostics.warn(Problem::Gnu { syntax: name, instead });
    Ok(())
}

pub(crate) fn check_variable(name: &[u8], diagnostics: &mut Diagnostics) {
    let instead = match name {
        b".DEFAULT_GOAL" => "write `.MAIN: target`",
        b".RECIPEPREFIX" => "start each command with a tab",
        b".SHELLFLAGS" => "start each command with `set` and the flags",
        _ => return,
    };
    diagnostics.warn(Problem::Gnu { syntax: name, instead });
}

pub(crate) fn check_sources(
    sources: &[u8],
    dialect: &Dialect,
    diagnostics: &mut Diagnostics,
) -> Result<(), Fatal> {
    if sources.strip_prefix(b"=").is_some_and(is_spaced_assignment) && !dialect.syntax.conditional_macros {
        return Err(diagnostics.fatal(Problem::Mach(CONDITIONAL_MACRO)));
    }
    let mut words = fields(sources).peekable();
    while let Some(word) = words.next() {
        let instead = if word == b"|" {
            "put order-only sources before a `.WAIT`, or make them in the commands"
        } else if matches!(word, b"export" | b"override" | b"private") && sources.contains(&b'=') {
            "write `target: NAME = value`, with `.export NAME` if commands need it"
        } else if word.contains(&b'%') && (word.ends_with(b":") || words.peek() == Some(&&b":"[..])) {
            "write this static pattern rule as a suffix rule or a `.for` loop"
        } else {
            continue;
        };
        return Err(diagnostics.fatal(Problem::Gnu { syntax: word, instead }));
    }
    Ok(())
}

/// What is most likely wrong with a line that is neither a rule nor an assignment.
pub(crate) fn without_operator(line: &[u8], in_rule: bool) -> Problem<'_> {
    let indent = &line[..line.len() - trim_start(line).len()];
    match line {
        [b'.', rest @ ..] if rest.first() != Some(&b'/') => Problem::UnknownDirective(
            Cursor::new(trim_start(rest)).take_while(|byte| byte.is_ascii_alphanumeric() || byte == b'-'),
        ),
        _ if [b"<<<<<<", b">>>>>>", b"||||||"].iter().any(|marker| line.starts_with(*marker)) => {
            Problem::MergeConflict(&line[..6])
        }
        [0xc2, 0xa0, ..] => Problem::OddSpace(&line[..2]),
        [0xa0, ..] => Problem::OddSpace(&line[..1]),
        [b' ', ..] if matches!(trim_start(line), [b'.', b'a'..=b'z', ..]) => {
            Problem::IndentedDirective(indent)
        }
        [b' ', ..] if in_rule => Problem::SpacesForTab(indent),
        _ => Problem::NoOperator(line),
    }
}

/// A command with a colon in it reads as a rule if it is indented with spaces.
pub(crate) fn check_indentation(line: &[u8], diagnostics: &mut Diagnostics) {
    let text = trim_start(line);
    let before = Cursor::new(text).take_while(|byte| byte != b':');
    let quoted = !before.contains(&b'$') && before.iter().any(|byte| b"\"'>".contains(byte));
    if quoted || text.starts_with(b"@") || before.starts_with(b"echo ") || contains(before, b" -") {
        diagnostics.warn(Problem::SpacesForTab(&line[..line.len() - text.len()]));
    }
}
