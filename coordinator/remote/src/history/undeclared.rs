//! What `--repair` remembered in release 0.1: for each make's directory, which target's job read what another's wrote.
//! `durations` learns the same of every build now, so these files are only read.
//!
//! A file holds names, each ended by a NUL, in pairs: the reader and the writer.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use ferry_pool::{Likeness, key_of};
use ferry_tree::state::{StateFile, UNDECLARED};
use foldhash::{HashMap, HashSet};

#[derive(Default)]
pub struct Undeclared {
    dirs: HashSet<PathBuf>,
    /// By the keys of jobs.
    writers: HashMap<u64, Vec<u64>>,
}

impl Undeclared {
    /// Reads a file for each new directory.
    pub fn writers_for(&mut self, like: &Likeness, state: Option<&Path>) -> &[u64] {
        if self.dirs.insert(like.dir.clone()) {
            self.take_in(&like.dir, &StateFile::of_project(state, UNDECLARED, Some(&like.dir)).bytes());
        }
        self.writers.get(&like.key).map_or(&[], Vec::as_slice)
    }

    fn take_in(&mut self, dir: &Path, bytes: &[u8]) {
        let key = |name| key_of([dir.as_os_str(), OsStr::from_bytes(name)]);
        for pair in Vec::from_iter(bytes.split(|&byte| byte == 0).map(key)).chunks_exact(2) {
            self.writers.entry(pair[0]).or_default().push(pair[1]);
        }
    }
}

#[cfg(test)]
mod tests {
    use ferry_exec::Job;

    use super::*;

    #[test]
    fn a_file_of_version_1_orders_the_jobs_that_it_names() {
        let like = |target: &[u8]| {
            Likeness::of(&Job {
                dir: "/src".into(),
                target: OsStr::from_bytes(target).into(),
                ..Job::default()
            })
        };
        let mut undeclared = Undeclared::default();
        undeclared
            .take_in("/src".as_ref(), include_bytes!("../../../../tests/fixtures/undeclared-1/project"));
        assert_eq!(
            undeclared.writers_for(&like(b"a.o"), None),
            [like(b"config.h").key, like(b"caf\xe9").key]
        );
        assert_eq!(undeclared.writers_for(&like(b"prog"), None), [like(b"a.o").key]);
    }
}
