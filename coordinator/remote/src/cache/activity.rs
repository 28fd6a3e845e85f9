//! What the build's other jobs are doing to the tree, as far as a lookup cares.
//!
//! Hits come in another order than the runs that they stand for. So a job may miss only because the hit that
//! makes its directory is a moment behind, or a moment ahead.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tokio::sync::watch;

use crate::commit::Delivery;
use crate::files::Status;
use crate::lock;

/// How long a miss waits for other lookups before it takes its place in the queue.
const LONGEST_WAIT: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Activity {
    lookups: watch::Sender<usize>,
    commits: AtomicU64,
    /// When each directory that a commit has made was last seen to be absent.
    absent_at: Mutex<HashMap<PathBuf, Instant>>,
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

    pub async fn wait_for_lookups(&self) {
        let mut lookups = self.lookups.subscribe();
        let _ = tokio::time::timeout(LONGEST_WAIT, lookups.wait_for(|&count| count == 0)).await;
    }

    /// Rises with each commit.
    pub fn commits(&self) -> u64 {
        self.commits.load(Relaxed)
    }

    pub fn around_commit<T, E>(
        &self,
        delivery: &Delivery,
        commit: impl FnOnce() -> Result<T, E>,
    ) -> Result<T, E> {
        let now = Instant::now();
        let absent =
            delivery.changes.directories.iter().filter(|directory| Status::of(&directory.path).is_none());
        lock(&self.absent_at).extend(absent.map(|directory| (directory.path.clone(), now)));
        commit().inspect(|_| _ = self.commits.fetch_add(1, Relaxed))
    }

    pub(super) fn was_absent_since(&self, path: &Path, since: Instant) -> bool {
        lock(&self.absent_at).get(path).is_some_and(|at| *at >= since)
    }
}
