//! The words for each mistake in a GNU makefile. They are GNU make's, since editors and scripts look for them.

use std::borrow::Cow;
use std::fmt;
use std::io;

pub(super) enum Mistake<'a> {
    UnterminatedReference,
    UnterminatedCall {
        function: &'a str,
        closer: u8,
    },
    TooFewArguments {
        function: &'a str,
        given: usize,
    },
    SelfReference(&'a [u8]),
    BadNumber {
        argument: &'a str,
        text: &'a [u8],
    },
    EmptyNumber {
        argument: &'a str,
    },
    NumberOutOfRange {
        argument: &'a str,
        text: &'a [u8],
    },
    WordZero,
    FileWithoutName,
    FileWithText,
    FileOperation(&'a [u8]),
    FileFailed {
        step: &'a str,
        file: &'a [u8],
        error: &'a io::Error,
    },
    ShellFailed(&'a io::Error),
    EmptyVariableName,
    UnterminatedDefine,
    InvalidConditional,
    Extraneous(&'a str),
    SecondElse,
    MissingEndif,
    MissingSeparator,
    SpacesForTab,
    NoBlankAfterIfeq,
    RecipeBeforeTarget,
    RecipeWithoutRule,
    SourcesInRecipe,
    GroupWithoutRecipe,
    MissingTargetPattern,
    SeveralTargetPatterns,
    TargetPatternWithoutPercent,
    PatternAndStaticRule,
    PatternAndPlainTargets,
    BothColons(&'a [u8]),
    IntermediateAndNot {
        target: &'a [u8],
        other: &'a str,
    },
    AllIntermediateAndNot,
    SeveralDefaultGoals,
    Unreadable {
        file: &'a [u8],
        error: &'a io::Error,
    },
    BadEncoding(&'a str),
    Unsupported(&'a str),
    ArchiveSymbol(&'a [u8]),
    /// What is wrong with a flag.
    Flag(&'a str),
}

pub(super) fn shown(text: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(text)
}

/// The system's words, without Rust's addition.
pub(super) fn cause(error: &io::Error) -> String {
    let words = error.to_string();
    words.split(" (os error").next().unwrap_or_default().to_owned()
}

impl fmt::Display for Mistake<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        use Mistake::*;
        match *self {
            UnterminatedReference => write!(out, "unterminated variable reference"),
            UnterminatedCall { function, closer } => {
                write!(out, "unterminated call to function '{function}': missing '{}'", closer as char)
            }
            TooFewArguments { function, given } => {
                write!(out, "insufficient number of arguments ({given}) to function '{function}'")
            }
            SelfReference(name) => {
                write!(out, "Recursive variable '{}' references itself (eventually)", shown(name))
            }
            BadNumber { argument, text } => write!(out, "{argument}: '{}'", shown(text)),
            EmptyNumber { argument } => write!(out, "{argument}: empty value"),
            NumberOutOfRange { argument, text } => write!(out, "{argument}: '{}' out of range", shown(text)),
            WordZero => write!(out, "first argument to 'word' function must be greater than 0"),
            FileWithoutName => write!(out, "file: missing filename"),
            FileWithText => write!(out, "file: too many arguments"),
            FileOperation(text) => write!(out, "file: invalid file operation: {}", shown(text)),
            FileFailed { step, file, error } => write!(out, "{step}: {}: {}", shown(file), cause(error)),
            ShellFailed(error) => write!(out, "cannot take the output of a command: {}", cause(error)),
            EmptyVariableName => write!(out, "empty variable name"),
            UnterminatedDefine => write!(out, "missing 'endef', unterminated 'define'"),
            InvalidConditional => write!(out, "invalid syntax in conditional"),
            Extraneous(directive) => write!(out, "extraneous '{directive}'"),
            SecondElse => write!(out, "only one 'else' per conditional"),
            MissingEndif => write!(out, "missing 'endif'"),
            MissingSeparator => write!(out, "missing separator"),
            SpacesForTab => write!(out, "missing separator (did you mean TAB instead of 8 spaces?)"),
            NoBlankAfterIfeq => write!(out, "missing separator (ifeq/ifneq must be followed by whitespace)"),
            RecipeBeforeTarget => write!(out, "recipe commences before first target"),
            RecipeWithoutRule => write!(out, "missing rule before recipe"),
            SourcesInRecipe => write!(out, "prerequisites cannot be defined in recipes"),
            GroupWithoutRecipe => write!(out, "grouped targets must provide a recipe"),
            MissingTargetPattern => write!(out, "missing target pattern"),
            SeveralTargetPatterns => write!(out, "multiple target patterns"),
            TargetPatternWithoutPercent => write!(out, "target pattern contains no '%'"),
            PatternAndStaticRule => write!(out, "mixed implicit and static pattern rules"),
            PatternAndPlainTargets => write!(out, "mixed implicit and normal rules"),
            BothColons(target) => write!(out, "target file '{}' has both : and :: entries", shown(target)),
            IntermediateAndNot { target, other } => {
                write!(out, "{} cannot be both .NOTINTERMEDIATE and {other}", shown(target))
            }
            AllIntermediateAndNot => write!(out, ".NOTINTERMEDIATE and .SECONDARY are mutually exclusive"),
            SeveralDefaultGoals => write!(out, ".DEFAULT_GOAL contains more than one target"),
            Unreadable { file, error } => write!(out, "{}: {}", shown(file), cause(error)),
            BadEncoding(encoding) => write!(out, "this is not valid {encoding}; save the file as UTF-8"),
            Unsupported(what) => {
                write!(out, "ferry does not have GNU make's '{what}'; use GNU make for this")
            }
            ArchiveSymbol(name) => write!(out, "attempt to use unsupported feature: '{}'", shown(name)),
            Flag(problem) => write!(out, "{problem}"),
        }
    }
}
