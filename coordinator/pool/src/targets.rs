//! The files that unfinished jobs are to make.
//!
//! A job is looked up in the cache before it has a slot. It may then hit only because an earlier job has yet to remake
//! a file that it reads, and a makefile may rely on that order without declaring it.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use foldhash::HashMap;

use crate::ids::JobId;

#[derive(Default)]
pub struct Targets(HashMap<OsString, JobId>);

/// Without `.` and doubled slashes, as the names in a cache entry are.
fn plain(file: &Path) -> OsString {
    PathBuf::from_iter(file).into()
}

impl Targets {
    /// Of two jobs with one file, the earlier counts.
    pub fn add(&mut self, file: &Path, job: JobId) {
        self.0.entry(plain(file)).or_insert(job);
    }

    pub fn remove(&mut self, file: &Path, job: JobId) {
        let file = plain(file);
        if self.0.get(&file) == Some(&job) {
            self.0.remove(&file);
        }
    }

    /// Whether a job that came before `job` is still to make one of these.
    pub fn any_to_come(&self, inputs: &[PathBuf], job: JobId) -> bool {
        inputs.iter().any(|input| self.0.get(input.as_os_str()).is_some_and(|maker| *maker < job))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
