//! What the build's other jobs are doing to the tree, as far as a lookup cares.
//!
//! Hits come in another order than the runs that they stand for. So a job may miss only because the hit that
//! makes its directory is a moment behind. And a job that is looked up ahead of its seat may hit only
//! because an earlier one has yet to remake a file.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ferry_cache::{CacheEntry, Depth};
use ferry_model::path_of;
use tokio::sync::watch;

use crate::lock;
use crate::place::JobId;

/// How long a miss waits for other lookups before it takes its place in the queue.
const LONGEST_WAIT: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Activity {
    lookups: watch::Sender<usize>,
    commits: AtomicU64,
    targets: Targets,
}

/// The files that unfinished jobs are to make.
type Targets = Arc<Mutex<foldhash::HashMap<OsString, JobId>>>;

/// Lasts as long as the job that is to make a file.
pub struct Unfinished(Targets, OsString);

impl Drop for Unfinished {
    fn drop(&mut self) {
        lock(&self.0).remove(&self.1);
    }
}

/// Lasts from the start of a lookup to its miss or its commit.
pub struct Lookup(watch::Sender<usize>);

impl Drop for Lookup {
    fn drop(&mut self) {
        self.0.send_modify(|count| *count -= 1);
    }
}

impl Activity {
    pub fn begin_lookup(&self) -> Lookup {
        self.lookups.send_modify(|count| *count += 1);
        Lookup(self.lookups.clone())
    }

    /// None if an earlier job is to make it too.
    pub fn will_make(&self, job: JobId, file: &Path) -> Option<Unfinished> {
        let file = OsString::from(PathBuf::from_iter(file));
        let is_first = *lock(&self.targets).entry(file.clone()).or_insert(job) == job;
        is_first.then(|| Unfinished(self.targets.clone(), file))
    }

    /// Whether a job that came before `job` is still to make a file that the entry's run read.
    pub fn is_about_to_spoil(&self, entry: &CacheEntry, job: JobId) -> bool {
        let targets = lock(&self.targets);
        let mut read = entry
            .dependencies
            .iter()
            .filter(|dependency| dependency.is_own && dependency.depth() == Depth::Content);
        read.any(|dependency| {
            targets.get(path_of(&dependency.path).as_os_str()).is_some_and(|maker| *maker < job)
        })
    }

    pub async fn wait_for_lookups(&self) {
        let mut lookups = self.lookups.subscribe();
        let _ = tokio::time::timeout(LONGEST_WAIT, lookups.wait_for(|&count| count == 0)).await;
    }

    /// Rises with each commit.
    pub fn commits(&self) -> u64 {
        self.commits.load(Relaxed)
    }

    pub fn count_commit(&self) {
        self.commits.fetch_add(1, Relaxed);
    }
}
