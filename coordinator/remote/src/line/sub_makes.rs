//! The sub-makes of a build: how many may be connected, and on what terms each joins.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ferry_exec::cause;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::scripts;
use super::terms::{Overrides, Terms};
use crate::place::JobId;
use crate::pool::Pool;
use crate::{descriptors, lock, printable};

/// How long a sub-make waits for room while no job is under way that would free some.
const LONGEST_STALL: Duration = Duration::from_secs(1);

pub struct SubMakes {
    room: Arc<Semaphore>,
    processes: Mutex<HashSet<u32>>,
    /// For each local job of a make that differs from the top one. Its sub-makes may have lost the variables.
    overrides: Mutex<HashMap<JobId, Overrides>>,
}

impl Default for SubMakes {
    fn default() -> Self {
        Self {
            room: Arc::new(Semaphore::new(descriptors::most_sub_makes())),
            processes: Mutex::default(),
            overrides: Mutex::default(),
        }
    }
}

impl SubMakes {
    /// None if the sub-make is to do without the pool: all that are connected may be waiting for it.
    pub(super) async fn wait_for_room(&self, pool: &Pool) -> Option<OwnedSemaphorePermit> {
        if let Ok(room) = self.room.clone().try_acquire_owned() {
            return Some(room);
        }
        pool.notices.say_once(format!(
            "the limit of {} open files lets only {} sub-makes share the pool at a time; raise it with ulimit -n",
            descriptors::limit(),
            descriptors::most_sub_makes(),
        ));
        loop {
            match tokio::time::timeout(LONGEST_STALL, self.room.clone().acquire_owned()).await {
                Ok(room) => return room.ok(),
                Err(_) if pool.counts.has_job_in_sandbox() => {}
                Err(_) => return None,
            }
        }
    }

    /// Obeys a sub-make's options, or says why not. Looks at files.
    pub(super) fn settle(&self, pool: &Pool, terms: Terms, parent: JobId) -> Overrides {
        let top = &pool.options.terms;
        let of_parent = lock(&self.overrides).get(&parent).copied().unwrap_or_default();
        let (overrides, mut warnings) = terms.settle(top, of_parent);
        let shared = top.paths("share");
        for dir in terms.paths("share").into_iter().filter(|dir| !shared.contains(dir)) {
            match dir.canonicalize() {
                Ok(dir) => pool.tree.change_policy(|policy| policy.share(dir)),
                Err(error) => warnings.push(format!(
                    "cannot share {}: {}; check a sub-make's --share",
                    dir.display(),
                    cause(&error)
                )),
            }
        }
        for path in terms.secrets.paths.iter().filter(|_| !pool.options.addresses.is_empty()) {
            if !pool.tree.policy().names_as_private(path) && pool.tree.last_status(path).is_some() {
                let path = path.display();
                warnings.push(format!(
                    "a worker may have {path} from an earlier job; give --private to the top make"
                ));
            }
        }
        pool.private.add(terms.secrets, &pool.tree, &pool.notices);
        for warning in warnings {
            pool.notices.say_once(printable(&format!("warning: {warning}")));
        }
        overrides
    }

    /// Lets the sub-makes of a local job have the overrides of its make, until `forget`.
    pub(super) fn pass_on(&self, job: JobId, overrides: Overrides) {
        if overrides != Overrides::default() {
            lock(&self.overrides).insert(job, overrides);
        }
    }

    pub fn forget(&self, job: JobId) {
        lock(&self.overrides).remove(&job);
    }

    pub(super) fn joined(&self, process: u32) {
        lock(&self.processes).insert(process);
    }

    pub(super) fn left(&self, process: u32) {
        lock(&self.processes).remove(&process);
    }

    /// Whether the scripts that started them are doing nothing else. Looks at processes.
    pub fn are_only_waited_for(&self, pool: &Pool) -> bool {
        let makes = lock(&self.processes);
        let workers = Vec::from_iter(lock(&pool.children).iter().map(std::process::Child::id));
        makes.is_empty() || scripts::are_waiting(&makes, &workers)
    }
}
