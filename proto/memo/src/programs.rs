//! What is known of common programs: which of their questions leave no mark on a result, and which of them
//! copy a file's time. A program that is not known here is taken to depend on all that it asks.

use bstr::ByteSlice;
use ferry_proto::Program;

use crate::base_name;
use crate::variables::words;

/// They look at their output only to get the old one out of the way.
const TOOLCHAIN: &str =
    "as c++ cc cc1 cc1plus clang clang++ collect2 f951 g++ gcc gfortran ld ld.bfd ld.gold ld.lld lld lto1";
/// They ask for ids only to see whether they have privileges.
const INCURIOUS: &str = "ash chmod cp dash install ln mkdir mv rm sed touch";
const SHOW_TIMES: &str = "bsdtar cpio jar pax rsync stat tar zip";

/// The file's name without a target triple before it or a version after it.
fn name(path: &[u8]) -> &[u8] {
    let is_version = |part: &&[u8]| part.iter().all(|byte| byte.is_ascii_digit() || *byte == b'.');
    base_name(path).rsplit(|&byte| byte == b'-').find(|part| !is_version(part)).unwrap_or_default()
}

fn is_among(program: &Program, names: &str) -> bool {
    names.split(' ').any(|known| known.as_bytes() == name(&program.engine))
}

/// Whether all its options are among these letters, and one of them is `needed`.
fn has_only_options(program: &Program, allowed: &str, needed: Option<u8>) -> bool {
    let options = || program.argv.iter().filter_map(|word| word.strip_prefix(b"-")).flatten();
    options().all(|letter| allowed.as_bytes().contains(letter))
        && needed.is_none_or(|needed| options().any(|letter| *letter == needed))
}

/// Whether it leaves the same output whether or not a plain file was in the way.
pub fn overwrites_blindly(program: &Program) -> bool {
    match name(&program.engine) {
        b"rm" => has_only_options(program, "fr", Some(b'f')),
        b"mv" => has_only_options(program, "f", None),
        b"ln" => has_only_options(program, "fs", Some(b'f')),
        b"cp" => has_only_options(program, "fp", None),
        b"install" => has_only_options(program, "cmps", None),
        _ => is_among(program, TOOLCHAIN),
    }
}

pub fn ensures_directories(program: &Program) -> bool {
    name(&program.engine) == b"mkdir" && has_only_options(program, "p", Some(b'p'))
}

/// Whether each job that writes in this directory tests for it and makes it, as libtool does.
pub fn is_made_on_need(dir: &[u8]) -> bool {
    dir.ends_with(b"/.libs")
}

pub fn shows_times(program: &Program) -> bool {
    let has = |letter| program.argv.iter().any(|word| word.starts_with(b"-") && word.contains(&letter));
    match name(&program.engine) {
        b"cp" | b"mv" => has(b'u'),
        b"ls" => b"cglnotu".iter().copied().any(has),
        b"find" => program.argv.iter().any(|word| {
            let tells = ["newer", "time", "min", "used", "printf", "ls", "user", "group", "uid", "gid"];
            word.starts_with(b"-") && tells.iter().any(|part| word.contains_str(part))
        }),
        b"date" => has(b'r'),
        b"ar" => program.argv.get(1).is_some_and(|keys| keys.contains(&b'U')),
        b"gzip" => !has(b'n') && !has(b'd'),
        _ => is_among(program, SHOW_TIMES),
    }
}

pub fn compares_times(script: &[u8]) -> bool {
    script.contains_str(" -nt ") || script.contains_str(" -ot ")
}

/// Whether it prints the whole environment. The `env` by which `ferryctl` starts a command has no words here.
pub fn shows_environment(program: &Program) -> bool {
    let has_only_flags = |(_, words): (_, &[Vec<u8>])| words.iter().all(|word| word.starts_with(b"-"));
    is_among(program, "env printenv") && program.argv.split_first().is_some_and(has_only_flags)
}

/// Whether its questions about the user and the host leave no mark. bash always asks, for the sake of
/// variables that only the scripts which it runs can use; `scripts` is none if not all of those are known.
pub fn asks_idly(program: &Program, scripts: Option<&[&[u8]]>) -> bool {
    const TELLING: [&[u8]; 5] = [b"UID", b"EUID", b"GROUPS", b"HOSTNAME", b"MACHTYPE"];
    let is_plain = |text: &&[u8]| words(text).all(|word| !TELLING.contains(&word));
    match name(&program.engine) {
        b"bash" => scripts.is_some_and(|scripts| scripts.iter().all(is_plain)),
        _ => is_among(program, INCURIOUS),
    }
}

/// Whether a file that was read may be a program that reads variables by name.
pub fn may_be_script(path: &[u8], mode: u32) -> bool {
    let suffixes = [".sh", ".bash", ".awk", ".pl", ".pm", ".py", ".rb", ".lua", ".tcl", ".js", ".cmake"];
    mode & 0o111 != 0 || suffixes.iter().any(|suffix| path.ends_with_str(suffix))
}

/// Whether it is a shell that takes its commands from the file `path`.
pub fn runs_as_script(program: &Program, path: &[u8]) -> bool {
    is_among(program, "ash bash dash ksh zsh")
        && program.argv.iter().any(|word| base_name(word) == base_name(path))
}
