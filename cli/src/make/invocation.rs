//! What a command line asks of `ferry`, before anything is done about it.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use ferry_makefile::Dialect;
use ferry_makefile::dialect::FlagSet;

use super::arguments::{self, Argument, BSD_LETTERS, Inheritance, MACH_LETTERS};
use super::help;
use crate::options::Defaults;
use crate::settings::{self, Settings};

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
    /// The words are those after the program's name.
    pub fn parse(
        words: Vec<OsString>,
        makeflags: &[u8],
        defaults: impl FnOnce() -> Result<Defaults, String>,
    ) -> Result<Request, String> {
        if let Some([_, format]) =
            words.windows(2).find(|pair| pair[0] == "--graph" && (pair[1] == "json" || pair[1] == "dot"))
        {
            let format = format.display();
            return Err(format!(
                "write --graph={format} for the format, or --graph=dot {format} for a target of that name"
            ));
        }
        let mut words = words.into_iter().map(OsStringExt::into_vec).collect();
        let (asked, long): (Vec<_>, Vec<_>) = arguments::take_long_options(&mut words)
            .into_iter()
            .partition(|word| word == "--help" || word == "--version");
        let settings = defaults().and_then(|defaults| Settings::resolve(&long, &defaults));
        let dialect = match settings.as_ref().ok().and_then(|settings| settings.dialect) {
            None | Some(settings::Dialect::Bsd | settings::Dialect::Gnu) => &Dialect::BSD,
            Some(settings::Dialect::Posix) => &Dialect::POSIX,
            Some(settings::Dialect::Mach) => &Dialect::MACH,
        };
        // Bad settings must not stand in the way of the help that explains them.
        if let Some(asked) = asked.first() {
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
