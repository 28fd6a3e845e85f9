//! GNU make's flags. They are part of the language, since a makefile can read and set them through `MAKEFLAGS`.

use super::mistake::shown;

/// How a long option takes its value.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Takes {
    Nothing,
    Value,
    /// Only one that is joined to it.
    MaybeValue,
    /// Also the next word, if that is a number.
    MaybeNumber,
}

/// Each long option, with the short flag that it stands for. Those without one have a digit or a sign instead.
const OPTIONS: &[(&str, u8)] = &[
    ("always-make", b'B'),
    ("assume-new", b'W'),
    ("assume-old", b'o'),
    ("check-symlink-times", b'L'),
    ("debug", b'0'),
    ("directory", b'C'),
    ("dry-run", b'n'),
    ("environment-overrides", b'e'),
    ("eval", b'E'),
    ("file", b'f'),
    ("help", b'h'),
    ("ignore-errors", b'i'),
    ("include-dir", b'I'),
    ("jobs", b'j'),
    ("jobserver-auth", b'1'),
    ("jobserver-fds", b'1'),
    ("jobserver-style", b'2'),
    ("just-print", b'n'),
    ("keep-going", b'k'),
    ("load-average", b'l'),
    ("makefile", b'f'),
    ("max-load", b'l'),
    ("new-file", b'W'),
    ("no-builtin-rules", b'r'),
    ("no-builtin-variables", b'R'),
    ("no-keep-going", b'S'),
    ("no-print-directory", b'3'),
    ("no-silent", b'4'),
    ("old-file", b'o'),
    ("output-sync", b'O'),
    ("print-data-base", b'p'),
    ("print-directory", b'w'),
    ("question", b'q'),
    ("quiet", b's'),
    ("recon", b'n'),
    ("shuffle", b'5'),
    ("silent", b's'),
    ("stop", b'S'),
    ("sync-mutex", b'6'),
    ("touch", b't'),
    ("trace", b'7'),
    ("version", b'v'),
    ("warn-undefined-variables", b'8'),
    ("what-if", b'W'),
];

fn takes(flag: u8) -> Option<Takes> {
    Some(match flag {
        b'C' | b'E' | b'f' | b'I' | b'o' | b'W' | b'1' | b'2' | b'6' => Takes::Value,
        b'O' | b'0' | b'5' => Takes::MaybeValue,
        b'j' | b'l' => Takes::MaybeNumber,
        _ if b"bBdehikLmnpqrRsStvw3478".contains(&flag) => Takes::Nothing,
        _ => return None,
    })
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Given {
    OnCommandLine,
    InEnvironment,
    InMakefile,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Jobs {
    Count(usize),
    /// `-j` alone.
    Unlimited,
    /// As many as the workers or the cores can take.
    Auto,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OutputSync {
    #[default]
    None,
    Line,
    Target,
    Recurse,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shuffle {
    Identity,
    Reverse,
    Seed(u32),
}

bitflags::bitflags! {
    /// What `-d`, `--debug` and `--trace` ask to be told.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Debugging: u8 {
        const BASIC = 1 << 0;
        const VERBOSE = 1 << 1;
        const IMPLICIT = 1 << 2;
        const JOBS = 1 << 3;
        const MAKEFILES = 1 << 4;
        const PRINT = 1 << 5;
        const WHY = 1 << 6;
    }
}

/// A flag that another undoes. A makefile cannot undo what the user has chosen.
#[derive(Clone, Copy, Debug, Default)]
pub struct Choice {
    pub value: Option<bool>,
    is_fixed: bool,
}

impl Choice {
    pub fn is_on(self) -> bool {
        self.value == Some(true)
    }

    fn set(&mut self, value: bool, given: Given) {
        if given != Given::InMakefile || !self.is_fixed {
            *self = Choice { value: Some(value), is_fixed: given != Given::InMakefile };
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Flags {
    pub always_make: bool,
    pub environment_overrides: bool,
    pub ignore_errors: bool,
    pub keep_going: Choice,
    pub checks_symlinks: bool,
    pub dry_run: bool,
    pub prints_database: bool,
    pub question: bool,
    pub no_builtin_rules: bool,
    pub no_builtin_variables: bool,
    pub silent: Choice,
    pub touch: bool,
    pub print_directory: Choice,
    pub warns_of_undefined: bool,
    pub wants_help: bool,
    pub wants_version: bool,
    pub directories: Vec<Vec<u8>>,
    pub makefiles: Vec<Vec<u8>>,
    pub include_directories: Vec<Vec<u8>>,
    /// Those of them that were given as `--include-dir`.
    pub(super) spelt_out: Vec<Vec<u8>>,
    pub old_files: Vec<Vec<u8>>,
    pub new_files: Vec<Vec<u8>>,
    pub evals: Vec<Vec<u8>>,
    pub jobs: Option<Jobs>,
    /// `-j` stood on this make's own command line.
    pub jobs_are_own: bool,
    /// The number that stands for [`Jobs::Auto`] in `MAKEFLAGS`.
    pub automatic_jobs: usize,
    pub load: Option<f64>,
    pub output_sync: Option<OutputSync>,
    pub jobserver: Option<Vec<u8>>,
    pub jobserver_style: Option<Vec<u8>>,
    pub shuffle: Option<Shuffle>,
    pub(super) debugs_all: bool,
    pub(super) debug_words: Vec<Vec<u8>>,
    pub(super) traces: bool,
    pub debugging: Debugging,
}

pub(super) enum Refusal {
    /// The words make no command line.
    Usage(String),
    /// A flag has a value that means nothing.
    Value(String),
}

impl Flags {
    /// Returns the words that are no flags. Outside the command line, an unknown flag is another make's business.
    pub(super) fn parse(&mut self, words: &[Vec<u8>], given: Given) -> Result<Vec<Vec<u8>>, Refusal> {
        let mut operands = Vec::new();
        let mut rest = words;
        while let Some((word, tail)) = rest.split_first() {
            rest = tail;
            let parsed = match word.as_slice() {
                b"--" => {
                    operands.extend_from_slice(std::mem::take(&mut rest));
                    Ok(())
                }
                [b'-', b'-', long @ ..] => self.parse_long(long, &mut rest, given),
                [b'-', letters @ ..] => self.parse_letters(letters, &mut rest, given),
                _ => {
                    operands.push(word.clone());
                    Ok(())
                }
            };
            match parsed {
                Err(Refusal::Usage(_)) if given != Given::OnCommandLine => {}
                other => other?,
            }
        }
        self.debugging = self.debugging()?;
        Ok(operands)
    }

    fn parse_long(&mut self, word: &[u8], rest: &mut &[Vec<u8>], given: Given) -> Result<(), Refusal> {
        let mut halves = word.splitn(2, |&byte| byte == b'=');
        let written = halves.next().unwrap_or_default();
        let joined = halves.next();
        let exact = OPTIONS.iter().find(|(name, _)| name.as_bytes() == written);
        let longer = Vec::from_iter(OPTIONS.iter().filter(|(name, _)| name.as_bytes().starts_with(written)));
        let Some(&(name, flag)) = exact.or(longer.first().copied()) else {
            return Err(Refusal::Usage(format!("unrecognized option '--{}'", shown(word))));
        };
        if exact.is_none() && longer.iter().any(|(_, other)| *other != flag) {
            let names: String = longer.iter().map(|(name, _)| format!(" '--{name}'")).collect();
            return Err(Refusal::Usage(format!(
                "option '--{}' is ambiguous; possibilities:{names}",
                shown(word)
            )));
        }
        let value = match (takes(flag), joined) {
            (Some(Takes::Nothing), Some(_)) => {
                return Err(Refusal::Usage(format!("option '--{name}' doesn't allow an argument")));
            }
            (Some(Takes::Value), None) => match rest.split_off_first() {
                Some(next) => Some(&next[..]),
                None => return Err(Refusal::Usage(format!("option '--{name}' requires an argument"))),
            },
            (Some(Takes::MaybeNumber), None) => take_number(flag, rest),
            _ => joined,
        };
        if let (b'I', Some(directory)) = (flag, value) {
            add_once(&mut self.spelt_out, directory);
        }
        self.apply(flag, value, given)
    }

    fn parse_letters(
        &mut self,
        mut letters: &[u8],
        rest: &mut &[Vec<u8>],
        given: Given,
    ) -> Result<(), Refusal> {
        while let Some(&letter) = letters.split_off_first() {
            let value = match takes(letter).filter(|_| letter.is_ascii_alphabetic()) {
                None if given != Given::OnCommandLine => continue,
                None => return Err(Refusal::Usage(format!("invalid option -- '{}'", shown(&[letter])))),
                Some(Takes::Nothing) => None,
                Some(_) if !letters.is_empty() => Some(std::mem::take(&mut letters)),
                Some(Takes::MaybeValue) => None,
                Some(Takes::MaybeNumber) => take_number(letter, rest),
                Some(Takes::Value) => match rest.split_off_first() {
                    Some(next) => Some(&next[..]),
                    None => {
                        let problem = format!("option requires an argument -- '{}'", letter as char);
                        return Err(Refusal::Usage(problem));
                    }
                },
            };
            self.apply(letter, value, given)?;
        }
        Ok(())
    }

    fn apply(&mut self, flag: u8, value: Option<&[u8]>, given: Given) -> Result<(), Refusal> {
        if value == Some(b"") && flag != b'j' {
            let long = OPTIONS.iter().find(|(_, other)| *other == flag).filter(|_| flag.is_ascii_digit());
            let name = long.map_or_else(|| format!("-{}", flag as char), |(name, _)| format!("--{name}"));
            return Err(Refusal::Usage(format!("the '{name}' option requires a non-empty string argument")));
        }
        let text = value.unwrap_or_default();
        match flag {
            b'C' | b'f' | b'h' | b'o' | b'W' if given != Given::OnCommandLine => {}
            b'B' => self.always_make = true,
            b'C' => self.directories.push(text.to_vec()),
            b'd' => self.debugs_all = true,
            b'e' => self.environment_overrides = true,
            b'E' => add_once(&mut self.evals, text),
            b'f' => self.makefiles.push(text.to_vec()),
            b'h' => self.wants_help = true,
            b'i' => self.ignore_errors = true,
            b'I' => add_once(&mut self.include_directories, text),
            b'j' if given == Given::InMakefile && self.jobs_are_own => {}
            b'j' => {
                self.jobs = Some(value.map_or(Ok(Jobs::Unlimited), parse_jobs)?);
                self.jobs_are_own = given == Given::OnCommandLine;
            }
            b'k' | b'S' => self.keep_going.set(flag == b'k', given),
            b'l' => self.load = value.map(parse_load).transpose()?,
            b'L' => self.checks_symlinks = true,
            b'n' => self.dry_run = true,
            b'o' => add_once(&mut self.old_files, text),
            b'O' => self.output_sync = Some(value.map_or(Ok(OutputSync::Target), parse_output_sync)?),
            b'p' => self.prints_database = true,
            b'q' => self.question = true,
            b'r' => self.no_builtin_rules = true,
            b'R' => self.no_builtin_variables = true,
            b's' | b'4' => self.silent.set(flag == b's', given),
            b't' => self.touch = true,
            b'v' => self.wants_version = true,
            b'w' | b'3' => self.print_directory.set(flag == b'w', given),
            b'W' => add_once(&mut self.new_files, text),
            b'0' => add_once(&mut self.debug_words, value.unwrap_or(b"basic")),
            // One that a makefile hands back may be that which this make has given up.
            b'1' if given != Given::InMakefile => self.jobserver = Some(text.to_vec()),
            b'2' => self.jobserver_style = Some(text.to_vec()),
            b'5' => self.shuffle = parse_shuffle(value.unwrap_or(b"random"))?,
            b'7' => self.traces = true,
            b'8' => self.warns_of_undefined = true,
            _ => {}
        }
        Ok(())
    }

    fn debugging(&self) -> Result<Debugging, Refusal> {
        let mut level = if self.debugs_all { Debugging::all() } else { Debugging::empty() };
        if self.traces {
            level |= Debugging::PRINT | Debugging::WHY;
        }
        for word in self.debug_words.iter().flat_map(|list| list.split(|byte| b", ".contains(byte))) {
            level = match word.first().map(u8::to_ascii_lowercase) {
                Some(b'a') => Debugging::all(),
                Some(b'b') => level | Debugging::BASIC,
                Some(b'i') => level | Debugging::BASIC | Debugging::IMPLICIT,
                Some(b'j') => level | Debugging::JOBS,
                Some(b'm') => level | Debugging::BASIC | Debugging::MAKEFILES,
                Some(b'n') => Debugging::empty(),
                Some(b'p') => level | Debugging::PRINT,
                Some(b'v') => level | Debugging::BASIC | Debugging::VERBOSE,
                Some(b'w') => level | Debugging::WHY,
                _ => {
                    return Err(Refusal::Value(format!(
                        "unknown debug level specification '{}'",
                        shown(word)
                    )));
                }
            };
        }
        Ok(level)
    }
}

fn add_once(list: &mut Vec<Vec<u8>>, word: &[u8]) {
    if !list.iter().any(|old| old == word) {
        list.push(word.to_vec());
    }
}

fn take_number<'w>(flag: u8, rest: &mut &'w [Vec<u8>]) -> Option<&'w [u8]> {
    let next = rest.first()?;
    let is_number = match flag {
        b'j' => next == b"auto" || (!next.is_empty() && next.iter().all(u8::is_ascii_digit)),
        _ => next.first().is_some_and(|first| first.is_ascii_digit() || *first == b'.'),
    };
    is_number.then(|| rest.split_off_first())?.map(Vec::as_slice)
}

fn parse_jobs(text: &[u8]) -> Result<Jobs, Refusal> {
    let cores = || std::thread::available_parallelism().map_or(1, usize::from) as f64;
    let text = shown(text);
    match (text.parse::<i32>(), text.strip_suffix('C').map(str::parse::<f64>)) {
        (Ok(count @ 1..), _) => Ok(Jobs::Count(count as usize)),
        (_, Some(Ok(factor))) if factor > 0.0 => Ok(Jobs::Count((factor * cores()).clamp(1.0, 1e9) as usize)),
        _ if text == "auto" => Ok(Jobs::Auto),
        _ => Err(Refusal::Usage("the '-j' option requires a positive integer argument".to_owned())),
    }
}

fn parse_load(text: &[u8]) -> Result<f64, Refusal> {
    shown(text).parse().map_err(|_| Refusal::Usage("the '-l' option requires a number".to_owned()))
}

fn parse_output_sync(text: &[u8]) -> Result<OutputSync, Refusal> {
    match text {
        b"none" => Ok(OutputSync::None),
        b"line" => Ok(OutputSync::Line),
        b"target" => Ok(OutputSync::Target),
        b"recurse" => Ok(OutputSync::Recurse),
        _ => Err(Refusal::Value(format!("unknown output-sync type '{}'", shown(text)))),
    }
}

fn parse_shuffle(text: &[u8]) -> Result<Option<Shuffle>, Refusal> {
    match &text.to_ascii_lowercase()[..] {
        b"none" => Ok(None),
        b"identity" => Ok(Some(Shuffle::Identity)),
        b"reverse" => Ok(Some(Shuffle::Reverse)),
        b"random" => Ok(Some(Shuffle::Seed(fastrand::u32(1..)))),
        _ => match shown(text).parse() {
            Ok(seed) => Ok(Some(Shuffle::Seed(seed))),
            Err(_) => Err(Refusal::Value(format!("invalid shuffle mode: Invalid value: '{}'", shown(text)))),
        },
    }
}
