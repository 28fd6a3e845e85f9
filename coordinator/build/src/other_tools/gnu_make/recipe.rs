//! One line of a GNU make recipe, which `hook.mk` has led here with its shell and flags.

use std::os::unix::fs::{FileTypeExt, MetadataExt};

use bstr::ByteSlice;

use crate::other_tools::command::{self, Known};
use crate::other_tools::{Process, fields, run_job, variable};
use crate::{Ending, Resources, find_program, path};

/// `ferryctl`'s first argument, in the scripts of `hook.rs`.
pub const ARGUMENT: &str = "--recipe";

/// Left to the shell even on a system that has programs of these names.
const BUILT_IN: &[u8] =
    b"alias bg cd command fc fg getopts hash jobs login read test type ulimit umask unalias wait";

/// `join` gives the pool, which a line that is no job does without.
pub fn run(mut here: Process, join: impl FnOnce() -> Resources) -> Result<Ending, String> {
    let [target, sources, make] = ["TARGET", "SOURCES", "MAKE"]
        .map(|name| here.env.remove(format!("FERRY_RECIPE_{name}").as_bytes()).unwrap_or_default());
    // In `SHELL = PATH=dir sh`, the first word has had its effect.
    let assignments = here.argv.iter().take_while(|word| is_assignment(word)).count();
    here.argv.drain(..assignments);
    let words = words(here.argv.last().map_or(&[], Vec::as_slice));
    if let Some(argv) = without_shell(&here) {
        here.argv = argv;
    }
    let parent = rustix::process::getppid().map_or(0, |pid| pid.as_raw_nonzero().get());
    if target.is_empty() || is_shell_function(parent) {
        return Ok(here.hand_over());
    }
    let known = Known {
        stays_home: why_home(variable(&here.env, "MAKEFLAGS"), &make, &words),
        is_phony: !looks_like_a_file(&target, &words),
        sources: fields(&sources).map(<[u8]>::to_vec).collect(),
        target: Some(target),
        words: Some(words),
        make: parent as u64,
    };
    Ok(run_job(command::describe(here, known)?, &mut join()))
}

fn is_assignment(word: &[u8]) -> bool {
    let is_name = |name: &[u8]| name.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'_');
    word.split_once_str("=").is_some_and(|(name, _)| is_name(name))
}

/// With its default shell, make starts a plain command itself, and makefiles can tell: the program `echo` knows
/// `-e`, and that of dash does not.
fn without_shell(process: &Process) -> Option<Vec<Vec<u8>>> {
    let [shell, flags, line] = &process.argv[..] else { return None };
    let words = plain_words(line).filter(|_| shell == b"/bin/sh" && (flags == b"-c" || flags == b"-ec"))?;
    let name = words.first()?;
    let is_program = !name.contains(&b'=') && !fields(BUILT_IN).any(|built_in| built_in == name);
    (is_program && find_program(name, Some(variable(&process.env, "PATH"))).is_some()).then_some(words)
}

/// The words of a line that has no shell syntax but for single quotes and backslashes.
fn plain_words(line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let (mut bytes, mut quoted) = (line.iter().copied(), false);
    let (mut words, mut word) = (Vec::new(), None::<Vec<u8>>);
    while let Some(byte) = bytes.next() {
        match byte {
            b'\'' => (quoted, _) = (!quoted, word.get_or_insert_default()),
            _ if quoted => word.get_or_insert_default().push(byte),
            b'\\' => match bytes.next()? {
                b'\n' => {}
                escaped => word.get_or_insert_default().push(escaped),
            },
            b' ' | b'\t' => words.extend(word.take()),
            _ if b"!\"#$&()*;<>?[]^`{|}~\n".contains(&byte) => return None,
            _ => word.get_or_insert_default().push(byte),
        }
    }
    words.extend(word);
    (!quoted).then_some(words)
}

/// Near enough to a shell's words for finding names among them. `>` is a word too.
fn words(line: &[u8]) -> Vec<Vec<u8>> {
    let spaced = line.replace(">", " > ");
    let words = spaced.split(|byte| b" \t\n\\;&|()<`'\"".contains(byte));
    words.filter(|word| !word.is_empty()).map(<[u8]>::to_vec).collect()
}

/// `$(shell ...)` within a recipe sees the recipe's variables, but writes to a pipe that make has made for it.
fn is_shell_function(make: i32) -> bool {
    let Ok(ours) = std::fs::metadata("/proc/self/fd/1") else { return false };
    ours.file_type().is_fifo()
        && std::fs::metadata(format!("/proc/{make}/fd/1")).is_ok_and(|makes| makes.ino() != ours.ino())
}

fn why_home(makeflags: &[u8], make: &[u8], words: &[Vec<u8>]) -> Option<&'static str> {
    let (flags, _) = crate::makeflags::split(makeflags);
    let letters = flags.split_str(" ").next().filter(|word| !word.starts_with(b"-")).unwrap_or_default();
    let names_make = || fields(make).next().is_some_and(|make| words.iter().any(|word| word == make));
    match has_jobserver(flags) {
        Some(true) | None if names_make() => Some("runs $(MAKE)"),
        Some(true) => Some("has a + line"),
        _ if letters.find_byteset("nqt").is_some() => Some("runs under -n, -q or -t"),
        _ => None,
    }
}

/// make leaves its jobserver's pipe open only for a line with `+` or `$(MAKE)`. None if it has no such pipe.
fn has_jobserver(flags: &[u8]) -> Option<bool> {
    let named = flags.split_str(" ").filter(|word| word.starts_with(b"--jobserver-")).last()?;
    let (read, write) = named.split_once_str("=")?.1.to_str().ok()?.split_once(',')?;
    let pipe = |number: &str| {
        let status = std::fs::metadata(format!("/dev/fd/{}", number.parse::<u32>().ok()?)).ok()?;
        status.file_type().is_fifo().then(|| status.ino())
    };
    Some(pipe(read).is_some() && pipe(write).is_some())
}

/// make does not say what is phony, and `make check` must not be answered from the cache.
fn looks_like_a_file(target: &[u8], words: &[Vec<u8>]) -> bool {
    let is_written = |pair: &[Vec<u8>]| (pair[0] == b"-o" || pair[0] == b">") && pair[1] == target;
    path(target).extension().is_some() || words.windows(2).any(is_written) || path(target).is_file()
}
