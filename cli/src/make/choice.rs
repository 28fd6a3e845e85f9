//! Which dialect a make speaks, and why. It is settled before any flag is applied and any line is evaluated, from the
//! settings, the program's name, the flags, the parent make and the signs that a scan finds in the makefiles.
//!
//! Whatever leaves doubt stays with the BSD reader, which has always had such makefiles.

use std::fmt::Display;

use bstr::ByteSlice;
use clap::ValueEnum;
use ferry_makefile::{Environment, Findings, Host, Sign, split_directory};

use super::arguments::{self, Argument, BSD_LETTERS};
use super::early::{Directory, Texts};
use super::fetch::SCCS_NAMES;
use super::invocation::CommandLine;
use super::reading::{SYSTEM_PATH, USUAL_NAMES};
use super::survey::{self, Survey, Whereabouts};
use crate::process::variable;
use crate::settings::{DIALECT, Dialect, PARENT, Settings};

const GNU_MAKEFILE: &str = "GNUmakefile";

// The values of `PARENT`. They are too short for the cache to look for them in what a job wrote.
const GNU: &[u8] = b"g";
const OTHER: &[u8] = b"b";
const OTHER_WITH_GNU_NAME: &[u8] = b"bg";

fn base_name(file: &[u8]) -> &[u8] {
    split_directory(file).1
}

fn has_gnu_name(called_as: &[u8]) -> bool {
    matches!(base_name(called_as), b"gmake" | b"gnumake")
}

pub struct Choice {
    dialect: Dialect,
    /// A clause that can follow "because".
    reason: String,
}

impl Choice {
    fn of(dialect: Dialect, reason: impl Display) -> Choice {
        Choice { dialect, reason: reason.to_string() }
    }

    pub fn is_gnu(&self) -> bool {
        self.dialect == Dialect::Gnu
    }

    /// The line for `--explain`.
    pub fn explanation(&self) -> String {
        let name = self.dialect.to_possible_value();
        format!("the dialect is {} because {}", name.as_ref().map_or("", |name| name.get_name()), self.reason)
    }

    /// Leaves sub-makes what they need to follow this make. Where nothing of GNU's is above, they do so untold.
    pub fn hand_down(&self, called_as: &[u8], environment: &mut Environment) {
        if self.is_gnu() {
            // It would bind a sub-make whose own text is BSD's.
            environment.remove(DIALECT.as_bytes());
            environment.insert(PARENT.into(), GNU.to_vec());
        } else if has_gnu_name(called_as) {
            environment.insert(PARENT.into(), OTHER_WITH_GNU_NAME.to_vec());
        } else if let Some(value) = environment.get_mut(PARENT.as_bytes()) {
            *value = OTHER.to_vec();
        }
    }
}

/// All that bears on the choice, but for the makefiles.
pub struct Circumstances<'a> {
    pub called_as: &'a [u8],
    pub line: &'a CommandLine,
    pub survey: &'a Survey,
    pub settings: &'a Settings,
    pub environment: &'a Environment,
}

/// Also gives the texts that it has read. An error is a makefile that cannot be read, and cannot be tried again.
pub fn choose(circumstances: &Circumstances) -> Result<(Choice, Texts), String> {
    let Circumstances { settings, environment, .. } = circumstances;
    let name = base_name(circumstances.called_as);
    let parent = variable(environment, PARENT);
    // The name says nothing if it may be the parent's `$(MAKE)`.
    let is_named = has_gnu_name(name) && !matches!(parent, GNU | OTHER_WITH_GNU_NAME);
    let choice = match settings.dialect {
        Some(dialect) if !is_named || settings.is_typed("dialect") => {
            Choice::of(dialect, format_args!("{} says so", settings.place_of("dialect")))
        }
        _ if is_named => Choice::of(Dialect::Gnu, format_args!("ferry was called as {}", name.as_bstr())),
        _ => return Inquiry::new(circumstances, name, parent == GNU).hold(),
    };
    Ok((choice, Texts::default()))
}

/// The choice where nothing names a dialect.
struct Inquiry<'a> {
    name: &'a [u8],
    has_gnu_parent: bool,
    survey: &'a Survey,
    environment: &'a Environment,
    /// The flags of the command line and of `MAKEFLAGS`, as BSD reads them. Empty if it would refuse them.
    arguments: Vec<Argument>,
    /// A flag that only one kind of make takes.
    only_bsd: Option<String>,
    only_gnu: Option<String>,
    /// One kind of make or the other would go on to read its makefiles.
    will_read: bool,
    whereabouts: Whereabouts,
    directory: Directory,
    /// `-f` was given.
    names_makefiles: bool,
}

impl<'a> Inquiry<'a> {
    fn new(circumstances: &Circumstances<'a>, name: &'a [u8], has_gnu_parent: bool) -> Self {
        let &Circumstances { line, survey, environment, .. } = circumstances;
        let given = as_bsd_reads(line, survey);
        let suits_gnu = survey.refused.is_none();
        let shown = |word: &Vec<u8>| word.as_bstr().to_string();
        let (only_bsd, only_gnu) = match &given {
            Some(given) => {
                (survey.refused.as_ref().map(shown).or_else(|| given.iter().find_map(only_for_bsd)), None)
            }
            None => (None, survey.only_gnu.as_ref().filter(|_| suits_gnu).map(shown)),
        };
        let will_read = line.asked.is_none() && (given.is_some() || (suits_gnu && !survey.is_question));
        let mut arguments =
            arguments::parse_makeflags(variable(environment, "MAKEFLAGS"), BSD_LETTERS).arguments;
        arguments.extend(given.iter().flatten().cloned());
        let mut whereabouts = whereabouts_of(&arguments);
        // To BSD, `-d -f rules.mk` is a flag with a value, and a target.
        let count = |it: &Whereabouts| it.directories.len() + it.makefiles.len();
        if given.is_none() || (suits_gnu && count(&survey.whereabouts) > count(&whereabouts)) {
            whereabouts.directories.clone_from(&survey.whereabouts.directories);
            whereabouts.makefiles.clone_from(&survey.whereabouts.makefiles);
            whereabouts.search.extend_from_slice(&survey.whereabouts.search);
            whereabouts.operands.extend_from_slice(&survey.whereabouts.operands);
        }
        Inquiry {
            name,
            has_gnu_parent,
            survey,
            environment,
            arguments,
            only_bsd,
            only_gnu,
            will_read,
            directory: Directory::after(&whereabouts.directories),
            names_makefiles: !whereabouts.makefiles.is_empty(),
            whereabouts,
        }
    }

    fn hold(mut self) -> Result<(Choice, Texts), String> {
        if self.only_bsd.is_none()
            && let Some(choice) = self.by_gnu_flag().or_else(|| self.by_parent())
            && self.finds_gnu_makefile()
        {
            return Ok((choice, Texts::default()));
        }
        if !self.names_makefiles {
            let usual = USUAL_NAMES.into_iter().find(|name| self.directory.has(name));
            self.whereabouts.makefiles.extend(usual.map(Vec::from));
        }
        // Without any makefile such a flag is a slip, unless ferry stands in for the system's make.
        if self.whereabouts.makefiles.is_empty() && !self.survey.evaluates && self.name != b"make" {
            self.only_gnu = None;
        }
        let system = self.system_directories().0;
        self.whereabouts.search.extend(system);
        let (findings, texts) = self.directory.scan(&self.whereabouts, self.environment, self.will_read)?;
        let mut choice = self.weigh(&findings);
        if choice.is_gnu() && !self.has_gnu_parent && self.only_gnu.is_none() && self.prefers_bsd_makefile() {
            choice = Choice::of(Dialect::Bsd, "there is a BSDmakefile, which sys.mk asks for");
        }
        Ok((choice, texts))
    }

    /// The first of these that applies wins. docs/gnu.md lists them in the same order.
    fn weigh(&self, findings: &Findings) -> Choice {
        // `.POSIX:` chooses among the dialects that share the BSD reader.
        let plain = |reason: &dyn Display| match findings.get(Sign::Posix) {
            Some(line) => Choice::of(Dialect::Posix, line),
            None => Choice::of(Dialect::Bsd, reason),
        };
        let bsd_by = |sign| findings.get(sign).map(|line| plain(line));
        let gnu_by = |sign| findings.get(sign).map(|line| Choice::of(Dialect::Gnu, line));
        let needs_gnu = || gnu_by(Sign::NeedsGnu).or_else(|| gnu_by(Sign::NeedsGnuOrSystem));
        // A GNU make heeds `.POSIX:` too, so it need not be left for what only it can build.
        let follows_parent =
            || findings.get(Sign::Posix).is_none() || needs_gnu().is_some() || has_gnu_name(self.name);
        bsd_by(Sign::OnlyBsd)
            .or_else(|| gnu_by(Sign::OnlyGnu))
            .or_else(|| bsd_by(Sign::LikelyBsd))
            .or_else(|| self.only_bsd.as_ref().map(|flag| plain(&format_args!("GNU make has no {flag}"))))
            .or_else(|| {
                (self.name == b"bmake" && !self.has_gnu_parent).then(|| plain(&"ferry was called as bmake"))
            })
            .or_else(|| gnu_by(Sign::LikelyGnu))
            .or_else(|| self.by_gnu_flag())
            .or_else(|| self.by_parent().filter(|_| follows_parent()))
            .or_else(|| self.by_gnu_makefile(findings))
            .or_else(|| bsd_by(Sign::Posix))
            .or_else(|| self.by_need(findings))
            .or_else(|| self.by_question())
            .unwrap_or_else(|| plain(&"nothing asks for another"))
    }

    fn by_gnu_flag(&self) -> Option<Choice> {
        self.only_gnu
            .as_ref()
            .map(|flag| Choice::of(Dialect::Gnu, format_args!("only GNU make takes {flag}")))
    }

    fn by_parent(&self) -> Option<Choice> {
        self.has_gnu_parent.then(|| Choice::of(Dialect::Gnu, "it is that of the make above"))
    }

    /// Whether a GNU make would read a `GNUmakefile` unasked.
    fn finds_gnu_makefile(&self) -> bool {
        !self.names_makefiles && self.directory.has(GNU_MAKEFILE)
    }

    /// Beside a makefile that does the work itself, a `GNUmakefile` is only for those who run GNU make.
    fn by_gnu_makefile(&self, findings: &Findings) -> Option<Choice> {
        let is_gnu = |name: &Vec<u8>| base_name(name) == GNU_MAKEFILE.as_bytes();
        let reason = match (self.whereabouts.makefiles.first(), findings.get(Sign::Stub)) {
            (Some(first), _) if is_gnu(first) => "the makefile is a GNUmakefile".to_owned(),
            (None, _)
                if self.finds_gnu_makefile() && !SCCS_NAMES.iter().any(|name| self.directory.has(name)) =>
            {
                "the makefile is a GNUmakefile".to_owned()
            }
            (_, Some(line)) if self.finds_gnu_makefile() => format!("there is a GNUmakefile, and {line}"),
            _ => return None,
        };
        Some(Choice::of(Dialect::Gnu, reason))
    }

    /// What GNU make would supply counts only if no `sys.mk` does.
    fn by_need(&self, findings: &Findings) -> Option<Choice> {
        let always = findings.get(Sign::NeedsGnu);
        let without_system = findings.get(Sign::NeedsGnuOrSystem);
        always.or(without_system)?;
        let line = match self.system_makefile() {
            // `-r` asks for no rules, so it is not for want of them that a target has no recipe.
            _ if self.arguments.contains(&Argument::Flag(b'r', Vec::new())) => always,
            None => always.or(without_system),
            // One of the user's own may supply anything.
            Some(_) => always.filter(|_| !self.system_directories().1),
        };
        line.map(|line| Choice::of(Dialect::Gnu, line))
    }

    /// Configure scripts ask `make --version` whether they may write a GNU makefile, and they may.
    fn by_question(&self) -> Option<Choice> {
        let asks_make = self.name == b"make" && self.survey.is_question && !self.will_read;
        asks_make.then(|| Choice::of(Dialect::Gnu, "ferry was asked about itself as make"))
    }

    /// Where `sys.mk` is looked for, and whether the user has said so.
    fn system_directories(&self) -> (Vec<Vec<u8>>, bool) {
        let flags = self.arguments.iter().filter_map(|argument| match argument {
            Argument::Flag(b'm', directory) => Some(directory.clone()),
            _ => None,
        });
        let split = |list: &[u8]| list.split_str(":").filter(|it| !it.is_empty()).map(Vec::from).collect();
        match (Vec::from_iter(flags), variable(self.environment, "MAKESYSPATH")) {
            (flags, _) if !flags.is_empty() => (flags, true),
            (_, b"") => (split(SYSTEM_PATH), false),
            (_, list) => (split(list), true),
        }
    }

    fn system_makefile(&self) -> Option<Vec<u8>> {
        let mut files =
            self.system_directories().0.into_iter().map(|directory| [&directory[..], b"/sys.mk"].concat());
        // That form is looked for in the directories above, and is given only where it will be found.
        files.find(|file| file.starts_with(b".../") || self.directory.has(file))
    }

    /// FreeBSD's `sys.mk` puts that name before the usual ones.
    fn prefers_bsd_makefile(&self) -> bool {
        let asks =
            |file: Vec<u8>| self.directory.read(&file).is_ok_and(|text| text.contains_str("BSDmakefile"));
        !self.names_makefiles && self.directory.has("BSDmakefile") && self.system_makefile().is_some_and(asks)
    }
}

/// `None` if a BSD make would refuse the command line for its form.
fn as_bsd_reads(line: &CommandLine, survey: &Survey) -> Option<Vec<Argument>> {
    let has_foreign_option = survey.words.iter().any(|word| {
        line.long.iter().any(|long| long.as_encoded_bytes() == word) && !Settings::has_option(word)
    });
    let arguments = arguments::parse(&line.words, BSD_LETTERS).ok().filter(|_| !has_foreign_option)?;
    let has_bare_j =
        arguments.iter().any(|it| matches!(it, Argument::Flag(b'j', value) if !survey::is_number(value)));
    (!has_bare_j).then_some(arguments)
}

/// An argument that GNU make would take, but in no sense that anybody means.
fn only_for_bsd(argument: &Argument) -> Option<String> {
    match argument {
        Argument::Flag(letter @ (b'm' | b'v'), value) if !value.starts_with(b"-") => {
            Some(format!("-{} {}", char::from(*letter), value.as_bstr()))
        }
        Argument::Operand(word) if word.starts_with(b".MAKE.") => Some(word.as_bstr().to_string()),
        _ => None,
    }
}

fn whereabouts_of(arguments: &[Argument]) -> Whereabouts {
    let mut whereabouts = Whereabouts::default();
    for argument in arguments {
        match argument {
            Argument::Flag(b'D', name) => whereabouts.operands.push([name, &b"=1"[..]].concat()),
            Argument::Flag(letter, value) => whereabouts.add_flag(*letter, value),
            Argument::Operand(word) => whereabouts.operands.push(word.clone()),
        }
    }
    whereabouts
}
