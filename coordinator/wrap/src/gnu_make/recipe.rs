//! One line of a GNU make recipe, which `hook.mk` has led here with its shell and flags.

use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use bstr::ByteSlice;
use ferry_build::local::inherited::is_pipe;
use ferry_build::{Ending, Mtime, Resources, makeflags, path};
use ferry_makefile::gnu::does_nothing;
use ferry_makefile::{Attributes, Environment, fields};
use ferry_report::Console;
use rustix::io::Errno;

use super::declared::Declared;
use super::line;
use crate::command::{self, Known};
use crate::job::run_job;
use crate::process::{NOT_FOUND, Process};
use crate::variables::variable;

/// What `hook.mk` tells of the recipe, in variables of these names after `FERRY_RECIPE_`.
struct Recipe {
    target: Vec<u8>,
    sources: Vec<u8>,
    /// The first source that make takes to be newer than the target.
    newer: Vec<u8>,
    /// `.NOEXPORT`, `.NOCACHE` and `.PHONY`, where they are among the sources.
    guards: Vec<u8>,
    labels: Vec<u8>,
    /// What the hook has put in front of `.SHELLFLAGS`.
    prefix: Vec<u8>,
    ifs: Vec<u8>,
    /// `$(MAKE)`
    make: Vec<u8>,
    /// The one that `greeting.rs` gave to this make.
    directory: Vec<u8>,
}

impl Recipe {
    fn take_from(env: &mut Environment) -> Recipe {
        let mut take = |name| env.remove(format!("FERRY_RECIPE_{name}").as_bytes()).unwrap_or_default();
        Recipe {
            target: take("TARGET"),
            sources: take("SOURCES"),
            newer: take("NEWER"),
            guards: take("GUARDS"),
            labels: take("LABELS"),
            prefix: take("PREFIX"),
            ifs: take("IFS"),
            make: take("MAKE"),
            directory: take("DIRECTORY"),
        }
    }

    fn has_source(&self, guard: &str) -> bool {
        fields(&self.guards).any(|word| word == guard.as_bytes())
    }

    fn why_kept(&self, declared: &Declared) -> Option<String> {
        if self.has_source(".NOEXPORT") || declared.names(Attributes::NOEXPORT, &self.target) {
            return Some("named by .NOEXPORT".to_owned());
        }
        declared.doubt_of(Attributes::NOEXPORT).map(|doubt| format!("may be named by .NOEXPORT: {doubt}"))
    }

    fn is_uncached(&self, declared: &Declared) -> bool {
        self.has_source(".NOCACHE")
            || declared.names(Attributes::NOCACHE, &self.target)
            || declared.doubt_of(Attributes::NOCACHE).is_some()
    }

    /// `make check` must not be answered from the cache, whether or not the makefile says that it is phony.
    fn is_phony(&self, declared: &Declared, words: &[Vec<u8>]) -> bool {
        if self.has_source(".PHONY") || declared.names(Attributes::PHONY, &self.target) {
            return true;
        }
        let file = path(&self.target);
        let is_written =
            words.windows(2).any(|pair| (pair[0] == b"-o" || pair[0] == b">") && pair[1] == self.target);
        if declared.doubt_of(Attributes::PHONY).is_none() {
            return !(is_written || file.extension().is_some() || file.is_file());
        }
        let is_object = file
            .extension()
            .is_some_and(|suffix| ["a", "la", "lo", "o", "obj", "so"].iter().any(|known| suffix == *known));
        !(is_written || is_object) || self.is_up_to_date()
    }

    /// If so, make runs the recipe for some reason other than the files' times.
    fn is_up_to_date(&self) -> bool {
        let target = Mtime::of(&self.target);
        let source = Mtime::of(&self.newer);
        target.exists() && (self.newer.is_empty() || (source.exists() && source <= target))
    }
}

/// `join` gives the pool, which a line that is no job does without.
pub(super) fn run(mut here: Process, join: impl FnOnce() -> Resources) -> Result<Ending, String> {
    let recipe = Recipe::take_from(&mut here.env);
    // In `SHELL = PATH=dir sh`, the first word has had its effect.
    let assignments = here.argv.iter().take_while(|word| is_assignment(word)).count();
    here.argv.drain(..assignments);
    // The recipe may have expanded `$(.SHELLFLAGS)` itself.
    if let Some(text) = here.argv.last_mut().filter(|_| !recipe.prefix.is_empty()) {
        *text = text.replace(&recipe.prefix, "");
    }
    if does_nothing(&here.argv) {
        return Ok(Ending::Status(0));
    }
    let text = here.argv.last().cloned().unwrap_or_default();
    if let Some(argv) = line::without_shell(&here.argv, &recipe.ifs) {
        here.argv = argv;
        if let Err(error) = check_program(&here) {
            return Ok(refuse_as_make(&here, &recipe.make, &error));
        }
    }
    let parent = rustix::process::getppid().map_or(0, |pid| pid.as_raw_nonzero().get());
    if recipe.target.is_empty() || is_shell_function(parent) {
        return Ok(here.hand_over());
    }
    let words = line::words(&text);
    let declared = Declared::of_make(path(&recipe.directory), &here.env);
    let why_home = why_home(variable(&here.env, "MAKEFLAGS"), &recipe.make, &words);
    let known = Known {
        stays_home: why_home.map(str::to_owned).or_else(|| recipe.why_kept(&declared)),
        is_phony: recipe.is_phony(&declared, &words),
        is_uncached: recipe.is_uncached(&declared) || line::only_prints(&text),
        labels: fields(&recipe.labels).map(|label| label.to_str_lossy().into_owned()).collect(),
        sources: fields(&recipe.sources).map(<[u8]>::to_vec).collect(),
        target: Some(recipe.target),
        words: Some(words),
        make: parent as u64,
    };
    run_job(command::describe(here, known)?, &mut join())
}

fn is_assignment(word: &[u8]) -> bool {
    let is_name = |name: &[u8]| name.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'_');
    word.split_once_str("=").is_some_and(|(name, _)| is_name(name))
}

fn check_program(process: &Process) -> io::Result<()> {
    let Some(program) = process.program() else {
        let name = process.name();
        let mut directories = variable(&process.env, "PATH").split_str(":");
        let is_there =
            !name.is_empty() && directories.any(|directory| path(directory).join(path(name)).exists());
        return Err(if is_there { Errno::ACCESS } else { Errno::NOENT }.into());
    };
    rustix::fs::access(&program[..], rustix::fs::Access::EXEC_OK)?;
    if path(&program).is_dir() { Err(Errno::ACCESS.into()) } else { Ok(()) }
}

/// In the words, and with the status, that make has for a program that it cannot start.
fn refuse_as_make(process: &Process, make: &[u8], error: &io::Error) -> Ending {
    let name = fields(make).next().and_then(|make| make.rsplit_str("/").next()).unwrap_or(b"make");
    // A recipe is told the level of the makes that it may start.
    let level = match variable(&process.env, "MAKELEVEL").to_str_lossy().parse::<u32>() {
        Ok(below @ 2..) => format!("[{}]", below - 1),
        _ => String::new(),
    };
    let mut console = Console::new(&format!("{}{level}", name.as_bstr()));
    console.warn(format!("{}: {}", process.name().as_bstr(), ferry_exec::cause(error)));
    Ending::Status(NOT_FOUND)
}

/// `$(shell ...)` within a recipe sees the recipe's variables, but writes to a pipe that make has made for it.
fn is_shell_function(make: i32) -> bool {
    let Ok(ours) = std::fs::metadata("/proc/self/fd/1") else { return false };
    ours.file_type().is_fifo()
        && std::fs::metadata(format!("/proc/{make}/fd/1")).is_ok_and(|makes| makes.ino() != ours.ino())
}

fn why_home(flags: &[u8], make: &[u8], words: &[Vec<u8>]) -> Option<&'static str> {
    let first = makeflags::split(flags).0.split_str(" ").next();
    let letters = first.filter(|word| !word.starts_with(b"-")).unwrap_or_default();
    let names_make = || fields(make).next().is_some_and(|make| words.iter().any(|word| word == make));
    // make leaves its jobserver's pipe open only for a line with `+` or `$(MAKE)`.
    let has_jobserver = makeflags::jobserver_pipe(flags).map(|ends| ends.into_iter().all(is_pipe));
    match has_jobserver {
        Some(true) | None if names_make() => Some("runs $(MAKE)"),
        Some(true) => Some("has a + line"),
        _ if letters.find_byteset("nqt").is_some() => Some("runs under -n, -q or -t"),
        _ => None,
    }
}
