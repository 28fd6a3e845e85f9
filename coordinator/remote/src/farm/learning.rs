//! Learning what to send a farm: the first job of a kind runs at home, traced, and the others wait for what it reads.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ferry_exec::Job;
use ferry_model::Reads;
use ferry_reapi::Client;
use ferry_tree::state::{self, StateFile};
use tokio::sync::watch;
use tokio::time::Instant;

use super::kind::{Kind, Programs};
use super::reads::KindReads;
use super::rounds::MOST_ROUNDS;
use crate::history::{Wanted, key_of};
use crate::place::WorkerId;
use crate::pool::Pool;
use crate::{Address, blocking, lock};

/// The first job may be slow, or be waiting for a like job's file. So after each such wait one more job joins it.
const PATIENCE: Duration = Duration::from_secs(20);

struct FirstRun {
    since: Instant,
    /// Set when such a job has ended, whether or not anything was learnt from it.
    over: watch::Sender<bool>,
}

/// What the pool's farms share.
#[derive(Default)]
pub struct Learning {
    pub(super) programs: Programs,
    pub(super) farms: Mutex<HashMap<WorkerId, Client>>,
    /// None in a build without farms.
    reads: Mutex<Option<KindReads>>,
    first_runs: Mutex<HashMap<Kind, FirstRun>>,
    /// Targets that a farm has given up on, for all that they lacked.
    unforeseen: Mutex<HashSet<u64>>,
}

/// A job's turn to run at home, traced. Like jobs wait until it is dropped.
pub struct TracedRun {
    pub reason: String,
    over: Option<watch::Sender<bool>>,
}

impl Drop for TracedRun {
    fn drop(&mut self) {
        self.over.iter().for_each(|over| _ = over.send_replace(true));
    }
}

fn target(job: &Job) -> u64 {
    key_of(["target".as_ref(), job.dir.as_os_str(), &job.target])
}

impl Learning {
    /// The first call decides. It reads a file, and so may block.
    pub fn open(&self, pool: &Pool, project: Option<&Path>) {
        if pool.options.addresses.iter().any(|address| matches!(address, Address::Farm(_))) {
            let file = StateFile::of_project(pool.state.as_deref(), state::FARM, project);
            lock(&self.reads).get_or_insert_with(|| KindReads::load(file));
        }
    }

    pub fn save(&self) {
        lock(&self.reads).iter().for_each(KindReads::save);
    }

    /// Cancels the actions that are still running.
    pub async fn close(&self) {
        let farms = std::mem::take(&mut *lock(&self.farms));
        for client in farms.values() {
            client.cancel_all().await;
        }
    }

    /// Before `job` goes to `worker`. None if it may go, which can take a wait.
    pub async fn admit(pool: &Arc<Pool>, worker: WorkerId, job: &Arc<Job>) -> Option<TracedRun> {
        let learning = &pool.learning;
        lock(&learning.farms).get(&worker)?;
        if lock(&learning.unforeseen).remove(&target(job)) {
            let reason = format!("it still lacked files on the farm after {MOST_ROUNDS} tries");
            return Some(TracedRun { reason, over: None });
        }
        let (shared, job) = (pool.clone(), job.clone());
        let kind = blocking(move || shared.learning.programs.kind(&job)).await;
        while !lock(&learning.reads).as_ref().is_some_and(|reads| reads.knows(kind)) {
            match learning.claim(kind) {
                Ok(run) => return Some(run),
                Err((mut over, until)) => {
                    if tokio::time::timeout_at(until, over.wait_for(|&over| over)).await.is_ok() {
                        break;
                    }
                }
            }
        }
        None
    }

    /// Lets the caller run traced, or gives it another's end to wait for and the time to wait until.
    fn claim(&self, kind: Kind) -> Result<TracedRun, (watch::Receiver<bool>, Instant)> {
        let (mut first_runs, now) = (lock(&self.first_runs), Instant::now());
        if let Some(first) =
            first_runs.get(&kind).filter(|first| *first.over.borrow() || now < first.since + PATIENCE)
        {
            return Err((first.over.subscribe(), first.since + PATIENCE));
        }
        let first = first_runs
            .entry(kind)
            .or_insert_with(|| FirstRun { since: now, over: watch::Sender::new(false) });
        first.since = now;
        let reason = "it is the first of its kind, and shows the farm what such jobs read".to_owned();
        Ok(TracedRun { reason, over: Some(first.over.clone()) })
    }

    /// The job runs at home, traced, if it is next offered to a farm.
    pub(super) fn give_up(&self, job: &Job) {
        lock(&self.unforeseen).insert(target(job));
    }

    /// Looks at files, and so may block.
    pub(super) fn expected(&self, job: &Job) -> Vec<Wanted> {
        let kind = self.programs.kind(job);
        lock(&self.reads).as_ref().map(|reads| reads.expected(kind, target(job))).unwrap_or_default()
    }

    /// Looks at files, and so may block.
    pub(super) fn hint(&self, job: &Job, lacked: &[Wanted]) {
        let kind = self.programs.kind(job);
        lock(&self.reads).iter_mut().for_each(|reads| reads.hint(kind, lacked.iter().cloned()));
    }

    /// Takes in a committed job's reads, wherever it ran. Looks at files, and so may block.
    pub fn learn(&self, job: &Job, reads: &Reads) {
        if lock(&self.reads).is_none() {
            return;
        }
        let read = reads
            .snapshots
            .values()
            .map(|read| ((read.snapshot.path.to_path_buf(), read.want()), read.snapshot.is_stable()));
        let (kind, read) = (self.programs.kind(job), read.collect());
        if let Some(reads) = lock(&self.reads).as_mut() {
            reads.learn(kind, target(job), read);
        }
    }
}

#[cfg(test)]
mod tests {
    use ferry_model::Want;

    use super::*;
    use crate::fixtures;

    #[test]
    fn the_recorded_reads_foresee_a_recorded_jobs_inputs() {
        let file = StateFile::of_project(
            Some(&fixtures::path("state")),
            state::FARM,
            Some(fixtures::PROJECT.as_ref()),
        );
        let learning = Learning { reads: Mutex::new(Some(KindReads::load(file))), ..Learning::default() };
        let [(first, _), _] = fixtures::jobs();
        let count = |job: &Job, path: &str| {
            learning.expected(job).iter().filter(|it| **it == (path.into(), Want::Digest)).count()
        };
        let like = Job { target: "third.out".into(), ..first.clone() };
        assert_eq!(count(&like, "/srv/bin/job"), 1, "by its kind");
        assert!(count(&first, "/srv/project/in.txt") > count(&like, "/srv/project/in.txt"), "by its target");
    }
}
