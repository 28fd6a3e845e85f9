//! What a command line asks of a BSD, POSIX or Mach make, before anything is done about it.

use std::ffi::OsString;

use ferry_makefile::Dialect;
use ferry_makefile::dialect::FlagSet;

use super::arguments::{self, Argument, BSD_LETTERS, Inheritance, MACH_LETTERS};
use super::help;
use crate::settings::{self, Settings};

/// The words after the program's name, as the BSD, POSIX and Mach dialects sort them.
pub struct CommandLine {
    /// `--help` or `--version`
    pub asked: Option<OsString>,
    /// The other long options, with their values.
    pub long: Vec<OsString>,
    /// Short flags and operands.
    pub words: Vec<Vec<u8>>,
}

impl CommandLine {
    pub fn sort(mut words: Vec<Vec<u8>>) -> Result<CommandLine, String> {
        let is_format = |word: &[u8]| matches!(word, b"json" | b"dot");
        if let Some([_, format]) = words.windows(2).find(|pair| pair[0] == b"--graph" && is_format(&pair[1]))
        {
            let format = format.escape_ascii();
            return Err(format!(
                "write --graph={format} for the format, or --graph=dot {format} for a target of that name"
            ));
        }
        let (asked, long): (Vec<_>, Vec<_>) = arguments::take_long_options(&mut words)
            .into_iter()
            .partition(|word| word == "--help" || word == "--version");
        Ok(CommandLine { asked: asked.into_iter().next(), long, words })
    }
}

/// `None` for the dialect that has a make of its own.
pub fn behaviours(dialect: Option<settings::Dialect>) -> Option<&'static Dialect> {
    Some(match dialect {
        Some(settings::Dialect::Gnu) => return None,
        None | Some(settings::Dialect::Bsd) => &Dialect::BSD,
        Some(settings::Dialect::Posix) => &Dialect::POSIX,
        Some(settings::Dialect::Mach) => &Dialect::MACH,
    })
}

pub enum Request {
    /// `--help` or `--version`
    Answer(String),
    Make(Box<Invocation>),
}

pub struct Invocation {
    pub settings: Settings,
    pub(super) dialect: &'static Dialect,
    /// From `MAKEFLAGS`.
    pub(super) inherited: Inheritance,
    pub(super) given: Vec<Argument>,
}

impl Request {
    pub fn parse(
        line: CommandLine,
        makeflags: &[u8],
        settings: Result<Settings, String>,
    ) -> Result<Request, String> {
        let CommandLine { asked, words, .. } = line;
        let dialect =
            behaviours(settings.as_ref().ok().and_then(|settings| settings.dialect)).unwrap_or_default();
        // Bad settings must not stand in the way of the help that explains them.
        if let Some(asked) = asked {
            return Ok(Request::Answer(if asked == "--help" {
                help::help(dialect.startup.flags)
            } else {
                help::version()
            }));
        }
        arguments::refuse_guards(makeflags)?;
        let letters = if dialect.startup.flags == FlagSet::Letters { MACH_LETTERS } else { BSD_LETTERS };
        Ok(Request::Make(Box::new(Invocation {
            settings: settings?,
            dialect,
            inherited: arguments::parse_makeflags(makeflags, letters),
            given: arguments::parse(&words, letters).map_err(|problem| with_dash(problem, &words))?,
        })))
    }
}

pub fn with_hint(problem: String) -> String {
    format!("{problem}; see ferry --help")
}

/// A long option that has lost a dash reads as a row of short flags.
fn with_dash(problem: String, words: &[Vec<u8>]) -> String {
    let names = words.iter().filter_map(|word| word.strip_prefix(b"-")?.split(|&byte| byte == b'=').next());
    match names.map(String::from_utf8_lossy).find(|name| name == "help" || Settings::find(name).is_some()) {
        Some(name) => format!("{problem} in -{name}; did you mean --{name}?"),
        None => with_hint(problem),
    }
}
