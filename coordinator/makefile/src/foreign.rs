//! Lines that ferry cannot take: telling GNU and Mach makefiles, and common slips, from plain mistakes.

use crate::problem::Problem;
use crate::text::{Cursor, contains, fields, is_space, trim_start};
use crate::variables::Table;
use crate::{Diagnostics, Dialect, Fatal, Graph, Span, Variables};

const CONDITIONAL_MACRO: &[u8] = b"target := NAME = value";

/// Whether the text is `NAME = value`, with the blanks.
pub(crate) fn is_spaced_assignment(text: &[u8]) -> bool {
    let mut cursor = Cursor::new(trim_start(text));
    let name = cursor.take_while(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    !name.is_empty() && !cursor.take_while(is_space).is_empty() && fields(cursor.rest()).next() == Some(b"=")
}

/// GNU make's functions, and what stands in for each here.
pub(crate) fn gnu_function(name: &[u8]) -> Option<&'static str> {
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

pub(crate) fn is_mach_special(name: &[u8]) -> bool {
    matches!(name, b".EXPORT" | b".INIT" | b".EXIT" | b".INOBJECTDIR" | b".RCSTIME")
}

/// Where a variable that GNU makefiles take for granted comes from.
#[derive(Clone, Copy)]
pub(crate) enum Supplier {
    /// GNU make works it out.
    Make,
    /// It is among GNU make's built-in variables.
    Builtins,
    /// BSD's `sys.mk` has it too, where there is one.
    BuiltinsOrSystem,
}

/// The variables that GNU make gives a value, and that no other dialect has built in.
pub(crate) fn gnu_variable(name: &[u8]) -> Option<Supplier> {
    let language = || name.strip_prefix(b"COMPILE.").or(name.strip_prefix(b"LINK."));
    Some(match name {
        b"CURDIR" | b"MAKECMDGOALS" | b"MAKEFILE_LIST" | b"MAKE_COMMAND" | b"MAKE_HOST"
        | b".DEFAULT_GOAL" | b".FEATURES" | b".INCLUDE_DIRS" | b".VARIABLES" => Supplier::Make,
        b"CTANGLE" | b"CWEAVE" | b"F77" | b"LINK.o" | b"LINT.c" | b"M2C" | b"MAKEINFO" | b"OBJC"
        | b"OUTPUT_OPTION" | b"PREPROCESS.F" | b"PREPROCESS.S" | b"PREPROCESS.r" | b"RM" | b"TANGLE"
        | b"TEX" | b"TEXI2DVI" | b"WEAVE" => Supplier::Builtins,
        b"AS" | b"CPP" | b"CXX" | b"LD" | b"LEX.l" | b"LINT" | b"PC" | b"YACC.y" => {
            Supplier::BuiltinsOrSystem
        }
        _ => match language()? {
            b"C" | b"cpp" | b"m" => Supplier::Builtins,
            b"F" | b"S" | b"c" | b"cc" | b"f" | b"p" | b"r" | b"s" => Supplier::BuiltinsOrSystem,
            _ => return None,
        },
    })
}

/// Whether a reference after this text only asks which make is running, as automake's `test -n '$(CURDIR)'` does.
pub(crate) fn is_only_tested(before: &[u8]) -> bool {
    let before = before.strip_suffix(b"'").or(before.strip_suffix(b"\"")).unwrap_or(before);
    let before = before.strip_suffix(b" -n ").or(before.strip_suffix(b" -z "));
    before.is_some_and(|command| command.ends_with(b"test") || command.ends_with(b"["))
}

/// Whether the undefined variable, whose reference starts at `start` of the text, would have a value under GNU make that
/// the makefile is likely to count on. `${CURDIR}${.CURDIR}` counts on one of the two being empty.
pub(crate) fn is_missed(name: &[u8], text: &[u8], start: usize) -> bool {
    let counterpart: &[u8] = match name {
        b"CURDIR" => b".CURDIR",
        b"MAKECMDGOALS" => b".TARGETS",
        b"MAKEFILE_LIST" => b".PARSE",
        b"<" | b"<D" | b"<F" => b"$>",
        _ if gnu_variable(name).is_some() => return !is_only_tested(&text[..start]),
        _ => return false,
    };
    // The bound keeps a long text with many such references linear.
    let around = &text[start.saturating_sub(100)..text.len().min(start + 100)];
    !is_only_tested(&text[..start]) && !contains(around, counterpart)
}

/// The variable, if the text between an expression's brackets has the form of Mach's `NAME/regexp/replacement`.
pub(crate) fn mach_substitution_of(name: &[u8]) -> Option<&[u8]> {
    let (word, rest) = name.split_at(name.iter().position(|byte| b"/;".contains(byte))?);
    let delimiters = rest.iter().filter(|&&byte| byte == rest[0]).count();
    // A name may well hold a path, as in `${FLAGS/lib/c}`.
    let is_no_path = matches!(rest, [b';', ..] | [b'/', b'.', b'a'..=b'z', ..])
        || name.iter().any(|byte| b"*&\\^[".contains(byte));
    (delimiters == 2 && is_no_path).then_some(word)
}

/// These modifiers use the name as text, or expect it to be undefined.
pub(crate) fn allows_undefined(modifier: Option<u8>) -> bool {
    matches!(modifier, Some(b'L' | b'P' | b'?' | b'U' | b'D' | b'!'))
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
    if cursor.peek() == 0 || allows_undefined(modifier) {
        return Ok(());
    }
    if is_space(cursor.peek()) {
        let Some(instead) = gnu_function(word) else { return Ok(()) };
        return Err(diagnostics.fatal(Problem::Gnu { syntax: &[b"$(", word].concat(), instead }));
    }
    if mach_substitution_of(name).is_some_and(|word| variables.lookup(word, None).is_some()) {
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

/// The GNU directive that starts a line which is no assignment, and what stands in for it here.
pub(crate) fn gnu_directive_in(line: &[u8]) -> Option<(&[u8], &'static str)> {
    let mut cursor = Cursor::new(trim_start(line));
    let word = cursor.take_while(|byte| byte.is_ascii_lowercase());
    let instead = gnu_directive(word)?;
    let rest = cursor.rest();
    let stands_alone =
        rest.first().is_none_or(|&next| is_space(next) || (next == b'(' && word.ends_with(b"eq")));
    // `export import: file` is a rule, but `export PATH := a:b` and `vpath %.c a:b` are not.
    let operator = rest.iter().position(|byte| b":=(%\"'".contains(byte));
    let is_rule = operator.is_some_and(|at| rest[at] == b':' && rest.get(at + 1) != Some(&b'='));
    (stands_alone && !is_rule).then_some((word, instead))
}

/// Stops at a GNU directive: what follows it would only be misread.
pub(crate) fn check_line(line: &[u8], diagnostics: &mut Diagnostics) -> Result<(), Fatal> {
    let Some((syntax, instead)) = gnu_directive_in(line) else { return Ok(()) };
    Err(diagnostics.fatal(Problem::Gnu { syntax, instead }))
}

/// For a name that is no special target in this dialect.
pub(crate) fn check_target(name: &[u8], position: usize, diagnostics: &mut Diagnostics) -> Result<(), Fatal> {
    let instead = match name {
        _ if is_mach_special(name) => {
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

/// `target: NAME += value` leaves out the makefile's own value, which GNU make would start from.
pub(crate) fn check_target_append(
    name: &[u8],
    table: Table,
    variables: &Variables,
    diagnostics: &mut Diagnostics,
) {
    let has_global = variables.get(Table::Global, name).is_some_and(|global| !global.value.is_empty());
    if has_global && variables.get(table, name).is_none() {
        diagnostics.caution(Problem::GnuAppend(name));
    }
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
    let Some((syntax, instead)) = gnu_source_in(sources) else { return Ok(()) };
    Err(diagnostics.fatal(Problem::Gnu { syntax, instead }))
}

/// The word among a rule's sources that is GNU's syntax, and what stands in for it here.
pub(crate) fn gnu_source_in(sources: &[u8]) -> Option<(&[u8], &'static str)> {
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
        return Some((word, instead));
    }
    None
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
