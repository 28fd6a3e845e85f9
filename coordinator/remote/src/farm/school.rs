//! Who teaches whom: the first job of a kind runs at home, traced, and the others wait for what it reads.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ferry_build::executor::Job;
use ferry_reapi::Client;
use tokio::sync::watch;
use tokio::time::Instant;

use super::kind::{Kind, Programs, fingerprint};
use super::lessons::Lessons;
use super::rounds::MOST_ROUNDS;
use crate::files::{About, Reads, Use, Want};
use crate::history::Wanted;
use crate::place::WorkerId;
use crate::pool::Pool;
use crate::{Address, blocking, lock};

/// A teacher may be slow, or be waiting for a pupil's file. So after each such wait one more job joins it.
const PATIENCE: Duration = Duration::from_secs(20);

struct Class {
    since: Instant,
    /// Set when a teacher has ended, whether or not it taught anything.
    over: watch::Sender<bool>,
}

/// What the pool's farms share.
#[derive(Default)]
pub struct School {
    pub(super) programs: Programs,
    pub(super) farms: Mutex<HashMap<WorkerId, Client>>,
    /// None in a build without farms.
    lessons: Mutex<Option<Lessons>>,
    classes: Mutex<HashMap<Kind, Class>>,
    /// Targets that a farm has given up on, for all that they lacked.
    unforeseen: Mutex<HashSet<u64>>,
}

/// A job's turn to run at home, traced. Like jobs wait until it is dropped.
pub struct Teaching {
    pub reason: String,
    over: Option<watch::Sender<bool>>,
}

impl Drop for Teaching {
    fn drop(&mut self) {
        self.over.iter().for_each(|over| _ = over.send_replace(true));
    }
}

fn target(job: &Job) -> u64 {
    fingerprint(["target".as_ref(), job.dir.as_os_str(), &job.target])
}

impl School {
    /// The first call decides. It reads a file, and so may block.
    pub fn open(&self, pool: &Pool, project: Option<&Path>) {
        if pool.options.addresses.iter().any(|address| matches!(address, Address::Farm(_))) {
            let load = || Some(Lessons::load(pool.state.as_deref()?, project?));
            lock(&self.lessons).get_or_insert_with(|| load().unwrap_or_default());
        }
    }

    pub fn save(&self) {
        lock(&self.lessons).iter().for_each(Lessons::save);
    }

    /// Cancels the actions that are still running.
    pub async fn close(&self) {
        let farms = std::mem::take(&mut *lock(&self.farms));
        for client in farms.values() {
            client.cancel_all().await;
        }
    }

    /// Before `job` goes to `worker`. None if it may go, which can take a wait.
    pub async fn admit(pool: &Arc<Pool>, worker: WorkerId, job: &Arc<Job>) -> Option<Teaching> {
        let school = &pool.school;
        lock(&school.farms).get(&worker)?;
        if lock(&school.unforeseen).remove(&target(job)) {
            let reason = format!("it still lacked files on the farm after {MOST_ROUNDS} tries");
            return Some(Teaching { reason, over: None });
        }
        let (shared, job) = (pool.clone(), job.clone());
        let kind = blocking(move || shared.school.programs.kind(&job)).await;
        while !lock(&school.lessons).as_ref().is_some_and(|lessons| lessons.knows(kind)) {
            match school.enrol(kind) {
                Ok(teaching) => return Some(teaching),
                Err((mut over, until)) => {
                    if tokio::time::timeout_at(until, over.wait_for(|&over| over)).await.is_ok() {
                        break;
                    }
                }
            }
        }
        None
    }

    /// Makes the caller a teacher, or gives it the class to wait for and the time to wait until.
    fn enrol(&self, kind: Kind) -> Result<Teaching, (watch::Receiver<bool>, Instant)> {
        let (mut classes, now) = (lock(&self.classes), Instant::now());
        if let Some(class) =
            classes.get(&kind).filter(|class| *class.over.borrow() || now < class.since + PATIENCE)
        {
            return Err((class.over.subscribe(), class.since + PATIENCE));
        }
        let class =
            classes.entry(kind).or_insert_with(|| Class { since: now, over: watch::Sender::new(false) });
        class.since = now;
        let reason = "it is the first of its kind, and shows the farm what such jobs read".to_owned();
        Ok(Teaching { reason, over: Some(class.over.clone()) })
    }

    /// The job runs at home, traced, if it is next offered to a farm.
    pub(super) fn give_up(&self, job: &Job) {
        lock(&self.unforeseen).insert(target(job));
    }

    /// Looks at files, and so may block.
    pub(super) fn expected(&self, job: &Job) -> Vec<Wanted> {
        let kind = self.programs.kind(job);
        lock(&self.lessons).as_ref().map(|lessons| lessons.expected(kind, target(job))).unwrap_or_default()
    }

    /// Looks at files, and so may block.
    pub(super) fn hint(&self, job: &Job, lacked: &[Wanted]) {
        let kind = self.programs.kind(job);
        lock(&self.lessons).iter_mut().for_each(|lessons| lessons.hint(kind, lacked.iter().cloned()));
    }

    /// Takes in a committed job's reads, wherever it ran. Looks at files, and so may block.
    pub fn learn(&self, job: &Job, reads: &Reads) {
        if lock(&self.lessons).is_none() {
            return;
        }
        let read = reads.facts.values().map(|read| {
            let want = match read.fact.about {
                About::Listing { .. } => Want::Listing,
                _ if read.how == Use::Content => Want::Digest,
                _ => Want::Entry,
            };
            ((read.fact.path.to_path_buf(), want), read.fact.is_standing())
        });
        let (kind, read) = (self.programs.kind(job), read.collect());
        if let Some(lessons) = lock(&self.lessons).as_mut() {
            lessons.learn(kind, target(job), read);
        }
    }
}
