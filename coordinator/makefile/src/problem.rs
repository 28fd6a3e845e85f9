//! Everything that can be wrong with a makefile, and the words for it: the cause and the way out.

use crate::limits::{
    MAX_ALTERNATIVES, MAX_CALL_DEPTH, MAX_ENVIRONMENT, MAX_INCLUDE_DEPTH, MAX_MEMORY, MAX_NESTING, MAX_STEPS,
    MAX_VALUE, MAX_WORK,
};
use crate::text::Show;

type Text<'a> = &'a [u8];

pub(crate) struct Wording<'a> {
    pub message: String,
    /// What to underline; if empty, the whole line.
    pub mark: &'a [u8],
    pub help: String,
}

pub(crate) const DIRECTIVES: &str = "break dinclude elif elifdef elifmake elifndef elifnmake else endfor endif error export \
    export-all export-env export-literal for if ifdef ifmake ifndef ifnmake include info sinclude undef \
    unexport unexport-env warning";

fn say<'a>(mark: &'a [u8], message: impl Into<String>, help: impl Into<String>) -> Wording<'a> {
    Wording { message: message.into(), mark, help: help.into() }
}

fn nearest_directive(name: &[u8]) -> String {
    let name = String::from_utf8_lossy(&name[..name.len().min(40)]);
    let distances =
        DIRECTIVES.split_whitespace().map(|known| (strsim::damerau_levenshtein(known, &name), known));
    match distances.min() {
        Some((0, known)) => format!("put a space after `.{known}`"),
        Some((1..=2, known)) => format!("did you mean `.{known}`?"),
        _ => "if this is a rule, put `:` after its targets".into(),
    }
}

fn some_of(directories: &[Vec<u8>]) -> String {
    let shown = |directory: &Vec<u8>| Show(if directory.is_empty() { b"." } else { directory }).to_string();
    directories.iter().take(8).map(shown).collect::<Vec<_>>().join(", ")
}

fn unknown_modifier(modifier: &[u8]) -> Wording<'_> {
    let help = match modifier {
        b"e" | b"h" | b"r" | b"t" => "write it in upper case; for a Mach makefile give --dialect mach",
        _ => "check its spelling and case; a colon that is only text is written `\\:`",
    };
    say(modifier, format!("unknown modifier `:{}`", Show(modifier)), help)
}

fn bad_modifier(modifier: &[u8]) -> Wording<'_> {
    let help = match modifier {
        [b't'] => return unknown_modifier(modifier),
        [b'[', ..] => "write `:[N]`, `:[FIRST..LAST]`, `:[#]`, `:[*]` or `:[@]`",
        [b'O', ..] => "write `:O`, `:Or`, `:On`, `:Orn` or `:Ox`",
        [b't', ..] => "write `:tA`, `:tl`, `:tt`, `:tu`, `:tW`, `:tw`, or `:ts` and one character",
        _ => "name the variable to assign to",
    };
    say(modifier, format!("malformed modifier `:{}`", Show(modifier)), help)
}

/// Makes a variant of each row, so that a problem is declared where it is worded.
macro_rules! problems {
    ($($name:ident $(($($value:ident: $Value:ty),*))? $({ $($field:ident: $Field:ty),* })? => $wording:expr,)*) => {
        pub(crate) enum Problem<'a> {
            $($name $(($($Value),*))? $({ $($field: $Field),* })?,)*
        }

        impl<'a> Problem<'a> {
            pub fn wording(self) -> Wording<'a> {
                match self {
                    $(Problem::$name $(($($value),*))? $({ $($field),* })? => $wording,)*
                }
            }
        }
    };
}

problems! {
    // Files and lines.
    ZeroByte => say(b"\0", "this line holds a zero byte",
        "a makefile is text; check that this is the right file, and save it as UTF-8"),
    BadEncoding(name: &'static str) => say(b"", format!("this file starts as {name} but cannot be read as such"),
        "save it as UTF-8"),
    NoOperator(line: Text<'a>) => say(b"", format!("`{}` is not a rule, an assignment or a directive", Show(line)),
        "a rule needs `:` after its targets, an assignment needs `=`, and a command starts with a tab"),
    SpacesForTab(indent: Text<'a>) => say(indent, "this command is indented with spaces, where a tab belongs",
        "replace the spaces at the start of the line with one tab"),
    OddSpace(space: Text<'a>) => say(space, "this line starts with a no-break space, where a tab belongs",
        "it was probably pasted from a web page; replace the indentation with one tab"),
    IndentedDirective(indent: Text<'a>) => say(indent, "the dot of a directive must be in the first column",
        "indent after the dot, as in `.  if`"),
    MergeConflict(marker: Text<'a>) => say(marker, "this is the marker of an unresolved merge conflict",
        "keep one side of the conflict and delete the markers"),
    CommandWithoutRule => say(b"", "this line starts with a tab, so it is a command, but no rule comes before it",
        "remove the tab, or move the line under a rule; an assignment ends the rule above it"),
    UnknownDirective(name: Text<'a>) => say(name,
        format!("unknown directive `.{}`", Show(name)), nearest_directive(name)),
    MissingArgument(name: Text<'a>) => say(name, format!("`.{}` needs an argument", Show(name)),
        "write it after the directive, on the same line"),
    UnwantedArgument(name: Text<'a>, text: Text<'a>) => say(text, format!("`.{}` takes no argument", Show(name)),
        "remove the text after it, or start a comment with `#`"),
    WarningsAreErrors => say(b"", "the warnings above count as errors because of -W", "fix them, or leave out -W"),
    BlankInExportedName(name: Text<'a>) => say(name,
        format!("as in bmake, the blank before `=` is part of the name, so `{}` is not set", Show(name)),
        format!("write `export {}=value`, without blanks", Show(name))),
    Gnu { syntax: Text<'a>, instead: &'static str } => say(syntax,
        format!("`{}` is GNU make syntax, and the makefile is being read in another dialect", Show(syntax)),
        format!("run ferry with --dialect gnu, or {instead}")),
    GnuVariable(name: Text<'a>) => say(name,
        format!("`$({})` is empty here, though GNU make would give it a value", Show(name)),
        "run ferry with --dialect gnu, or assign to the variable"),
    GnuAppend(name: Text<'a>) => say(name,
        format!("`+=` for a target starts `{}` afresh, though GNU make would add to the global value", Show(name)),
        "run ferry with --dialect gnu, or write `=` for the target's first assignment"),
    GnuFirstSource => say(b"$<", "`$<` is empty here, since no suffix rule applies; in GNU make it is the first source",
        "run ferry with --dialect gnu, or name the source"),
    PatternRule(target: Text<'a>) => say(target,
        format!("`{}` is read as a plain file name: pattern rules are GNU make syntax", Show(target)),
        "run ferry with --dialect gnu, or use a suffix rule such as `.c.o:`; for a Mach makefile give --dialect mach"),
    Mach(syntax: Text<'a>) => say(syntax, format!("`{}` is Mach make syntax", Show(syntax)),
        "run ferry with --dialect mach"),

    // Includes, conditionals and loops.
    IncludeSyntax => say(b"", "the file name of an include must stand in \"quotes\" or <angle brackets>",
        "write `.include \"file\"` for a file of the project, `.include <file>` for one of the system"),
    IncludeNotFound { name: Text<'a>, directories: &'a [Vec<u8>] } => say(name,
        format!("cannot find the makefile `{}` in {}", Show(name), some_of(directories)),
        "check the name, add its directory with -I or -m, or write `-include` if it may be absent"),
    Unreadable(path: Text<'a>, cause: std::io::Error) => say(path, format!("cannot read `{}`: {cause}", Show(path)),
        "check that it is a file and that you may read it"),
    IncludesTooDeep => say(b"", format!("includes and loops are nested more than {MAX_INCLUDE_DEPTH} deep"),
        "a makefile probably includes itself; remove that line or guard it with `.if`"),
    WithoutOpening { closing: Text<'a>, opening: &'static str } => say(closing,
        format!("`.{}` without `.{opening}`", Show(closing)),
        format!("remove it, or add the `.{opening}`; both must be in the same file and the same loop")),
    AfterElse(name: Text<'a>) => say(name,
        format!("`.{}` comes after `.else`, so its lines are never read", Show(name)),
        "move it above the `.else`, or add a missing `.endif`"),
    UnclosedIf => say(b"", "this conditional is never closed",
        "add `.endif` before the end of the file or loop that opens it"),
    UnclosedFor => say(b"for", "this `.for` loop is never closed", "add `.endfor` after its last line"),
    ForSyntax(missing: &'static str) => say(b"",
        format!("this `.for` loop has no {missing}"), "write `.for NAME in WORDS`"),
    UnevenLoop { words: usize, variables: usize } => say(b"",
        format!("{words} words cannot be shared evenly among {variables} loop variables"),
        format!("give the loop a multiple of {variables} words")),
    NewlineInLoop => say(b"", "a word of this `.for` loop holds a newline",
        "replace it first, with `:S/${.newline}/ /gW`"),
    BadCondition { condition: Text<'a>, place: Text<'a>, why: &'static str } => say(place,
        format!("malformed condition `{}`", Show(condition)), why),
    UndefinedInCondition(expression: Text<'a>) => say(expression,
        format!("malformed condition: `{}` is undefined", Show(expression)),
        "test it first with defined(), put it in double quotes, or give it a default with `:U`"),
    NotNumbers { left: Text<'a>, operator: Text<'a>, right: Text<'a> } => say(operator,
        format!("`{}` compares numbers, not \"{}\" and \"{}\"", Show(operator), Show(left), Show(right)),
        "compare strings with `==` or `!=`; a number in quotes is a string"),

    // Rules.
    MixedOperators(target: Text<'a>) => say(target,
        format!("`{}` already has a rule with another operator", Show(target)),
        "use the same one of `:`, `::` and `!` in all its rules"),
    SecondScript { target: Text<'a>, file: Text<'a>, line: u32 } => say(b"",
        format!("`{}` already has commands, from {}:{line}; these are ignored", Show(target), Show(file)),
        "keep one script, or use `::` in both rules to run both"),
    SpecialNotAlone(name: Text<'a>) => say(name,
        format!("`{}` is ignored: a special target must stand alone", Show(name)),
        "give each a line of its own"),
    UnknownSuffix(suffix: Text<'a>) => say(suffix, format!("`{}` is not a known suffix", Show(suffix)),
        format!("declare it first: `.SUFFIXES: {}`", Show(suffix))),
    RuleBeforeSuffix(rule: Text<'a>) => say(b"",
        format!("the suffix rule `{}` is never used: it comes before its suffixes", Show(rule)),
        "move this line above the rule"),
    UnclosedArchive(name: Text<'a>) => say(name,
        format!("`{}` opens a list of archive members but never closes it", Show(name)),
        "write `archive(member ...)`"),
    TooManyAlternatives(word: Text<'a>) => say(word,
        format!("these braces stand for more than {MAX_ALTERNATIVES} names"),
        "use fewer alternatives in one word"),
    OpenQuote => say(b"", "a quote on this line is never closed, so the line is ignored",
        "close it, or put a backslash before it"),
    BadShell(why: String) => say(b"", format!("bad description of a shell: {why}"),
        "give `name=sh`, `name=ksh` or `name=csh`, or `path=` and the fields of another shell"),
    BadObjectDirectory(name: Text<'a>) => say(name, format!("cannot enter the object directory `{}`", Show(name)),
        "check its permissions"),

    // Expressions.
    Unclosed { expression: Text<'a>, close: u8 } => say(expression, format!("`{}` is never closed", Show(expression)),
        format!("add the missing `{}`, or write `$$` for a dollar sign", char::from(close))),
    LoneDollar => say(b"$", "this `$` is not followed by a variable name",
        "write `$$` for a dollar sign, or `\\$` inside a modifier"),
    Undefined(name: Text<'a>) => say(name, format!("the variable `{}` is undefined", Show(name)),
        "assign it first, or give it a default with `:U`"),
    Unevaluated(expression: Text<'a>) => say(expression, format!("`{}` has no value to assign", Show(expression)),
        "correct the expression; a dollar sign is written `$$`"),
    Recursive { name: Text<'a>, needed: String } => say(name,
        format!("the variable `{}` is recursive: its value refers to itself{needed}", Show(name)),
        "use `+=` to add to it, or `:=` to expand the old value at once; for a Mach makefile give --dialect mach"),
    RemovedInUse(name: Text<'a>) => say(name, format!("`{}` is a loop variable within its own value", Show(name)),
        "give the `:@` loop a variable of another name"),
    UnknownModifier(modifier: Text<'a>) => unknown_modifier(modifier),
    BadModifier(modifier: Text<'a>) => bad_modifier(modifier),
    UnfinishedModifier { modifier: Text<'a>, missing: u8 } => say(modifier,
        format!("unfinished modifier `:{}`", Show(modifier)),
        format!("add the missing {}", if missing == 0 { "delimiter".into() } else { format!("`{}`", Show(&[missing])) })),
    MissingColon(modifier: Text<'a>) => say(modifier, format!("no colon after the modifier `:{}`", Show(modifier)),
        "put `:` between one modifier and the next"),
    BadArgument { modifier: Text<'a>, wanted: &'static str } => say(modifier,
        format!("bad argument in `:{}`", Show(modifier)),
        format!("it takes {wanted}")),
    BadRegex(pattern: Text<'a>, why: String) => say(pattern,
        format!("bad regular expression `{}`: {why}", Show(pattern)),
        "it is a POSIX extended expression; put a backslash before a character that stands for itself"),
    NoSuchGroup(digit: u8) => say(b"", format!("the regular expression has no group `\\{digit}`"),
        "put parentheses around the part to keep"),
    UnmatchedGroup(digit: u8) => say(b"", format!("the group `\\{digit}` took no part in the match"),
        "let the group match the empty string"),
    NoTime(file: Text<'a>) => say(b"mtime", format!("`{}` has no modification time: there is no such file", Show(file)),
        "make the file first, or give a fallback as in `:mtime=0`"),
    CommandFailed(command: Text<'a>, status: i32) => say(command,
        if status < 0 { format!("`{}` was ended by signal {}", Show(command), -status) }
        else { format!("`{}` returned the status {status}", Show(command)) },
        "if that is expected, end the command with `|| true`"),
    CommandNotRun(command: Text<'a>, cause: std::io::Error) => say(command,
        format!("cannot run `{}`: {cause}", Show(command)),
        "check the command and the path of the shell"),
    NestedTooDeep => say(b"", format!("expressions are nested more than {MAX_NESTING} deep"),
        "compute the inner parts first, with `:=`"),
    CallsTooDeep => say(b"", format!("references and calls are nested more than {MAX_CALL_DEPTH} deep"),
        "look for a function that calls itself without end"),
    TooLarge => say(b"", format!("a value grows past the limit of {} MiB", MAX_VALUE >> 20),
        "look for a variable that is doubled again and again"),
    TooManySteps => say(b"", format!("this line evaluates more than the limit of {MAX_STEPS} expressions"),
        "compute repeated parts once, with `:=`"),
    TooMuchWork => say(b"", format!("the makefile takes more than the limit of {MAX_WORK} steps of work"),
        "look for loops or includes that multiply each other, and for a long list that is searched again and again"),
    TooMuchMemory { limit: u64 } => say(b"",
        format!("the makefile needs more than the limit of {} MiB of memory{}", limit >> 20,
            if limit < MAX_MEMORY { ", which is two fifths of what `ulimit` allows" } else { "" }),
        "look for many huge values, and for many targets that share many sources or commands; one target between them can stand for the sources"),
    EnvironmentTooLarge => say(b"", format!("the exported variables pass the limit of {} MiB", MAX_ENVIRONMENT >> 20),
        "export fewer variables, and pass a long list in a file"),
}
