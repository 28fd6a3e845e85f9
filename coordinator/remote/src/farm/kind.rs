//! What a script's own words say about what it will read.

use std::collections::{BTreeSet, HashMap};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use ferry_exec::Job;
use ferry_model::Status;
use ferry_pool::key_of;
use parking_lot::Mutex;

const MOST_WORDS: usize = 20_000;

/// Equal for jobs that make files of one suffix with the same programs, and so read much the same toolchain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Kind(pub u64);

/// Where each word leads under each `PATH`.
#[derive(Default)]
pub struct Programs(Mutex<HashMap<OsString, HashMap<OsString, Option<PathBuf>>>>);

impl Programs {
    /// Looks at files, and so may block.
    pub fn kind(&self, job: &Job) -> Kind {
        let suffix = Path::new(&job.target).extension().unwrap_or_default();
        let programs = self.named_by(job);
        Kind(key_of([suffix].into_iter().chain(programs.iter().map(|program| program.as_os_str()))))
    }

    pub fn named_by(&self, job: &Job) -> BTreeSet<PathBuf> {
        let search = job.env.iter().find(|(name, _)| name == "PATH").map(|(_, value)| value.clone());
        let search = search.unwrap_or_default();
        let stem = Path::new(&job.target).file_stem();
        let mut all = self.0.lock();
        let known = all.entry(search.clone()).or_default();
        let words = words(job).filter(|word| Some(*word) != stem && !word.as_bytes().starts_with(b"-"));
        words
            .filter_map(|word| match Path::new(word).parent()? {
                dir if dir.as_os_str().is_empty() => {
                    known.entry(word.to_owned()).or_insert_with(|| find(word, &search)).clone()
                }
                dir => (dir.is_absolute() && dir.ends_with("bin")).then(|| word.into()),
            })
            .collect()
    }
}

fn find(name: &OsStr, search: &OsStr) -> Option<PathBuf> {
    let runnable = |file: &PathBuf| {
        file.metadata().is_ok_and(|meta| meta.is_file() && Status::from(&meta).mode & 0o111 != 0)
    };
    std::env::split_paths(search).filter(|dir| dir.is_absolute()).map(|dir| dir.join(name)).find(runnable)
}

/// Every word of the script that could be a file's name, as in `a.c`, `-Iinclude` and `@flags`.
pub fn paths(job: &Job) -> BTreeSet<&Path> {
    let names = words(job).filter_map(|word| match word.as_bytes() {
        [b'-', b'I' | b'L', dir @ ..] | [b'@', dir @ ..] => Some(dir).filter(|dir| !dir.is_empty()),
        [b'-', ..] => None,
        name => Some(name),
    });
    names.map(|name| Path::new(OsStr::from_bytes(name))).collect()
}

fn words(job: &Job) -> impl Iterator<Item = &OsStr> {
    let ends_word = |byte: &u8| byte.is_ascii_whitespace() || b";&|<>(){}`'\"\\=,\0".contains(byte);
    let words = job.argv.iter().flat_map(move |argument| argument.as_bytes().split(ends_word));
    words.filter(|word| !word.is_empty()).map(OsStr::from_bytes).take(MOST_WORDS)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn job(target: &str, script: &str) -> Job {
        let argv = ["/bin/sh", "-c", script].map(Into::into).into();
        let env = vec![("PATH".into(), "/bin".into())];
        Job { target: target.into(), argv, env, ..Job::default() }
    }

    #[test]
    fn a_kind_is_a_suffix_and_its_programs() {
        let kind = |target, script| Programs::default().kind(&job(target, script));
        let copy = kind("a.o", "cp a.c a.o");
        assert_eq!(copy, kind("sub/ls.o", "cp -p sub/ls.c sub/ls.o # ls"));
        assert_ne!(copy, kind("a.o", "cat a.c >a.o"));
        assert_ne!(copy, kind("a.s", "cp a.c a.s"));
    }

    #[test]
    fn files_are_found_among_options() {
        let job = job("a.o", "cc -O2 -Iinc --sysroot=/x @flags 'a.c'>log");
        assert_eq!(paths(&job), ["/bin/sh", "cc", "inc", "/x", "flags", "a.c", "log"].map(Path::new).into());
    }
}
