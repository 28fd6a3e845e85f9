//! Validating a result and moving it into the tree: one step, under one lock for all sub-makes.
//!
//! `plan` checks a result against the shared paths and the tree; `stage` writes its files out of sight;
//! the reads are validated; and `apply` gives the files their names, the target last.

mod apply;
mod change;
mod clock;
mod journal;
#[allow(unsafe_code)]
mod lease;
mod overlay;
mod plan;
mod stage;

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

pub use self::change::{Changes, Content, DirectoryChange, FileChange, LinkChange, Stamp};
pub use self::clock::PRESENT;
use self::journal::Journal;
pub use self::overlay::{Layer, Overlay};
use self::plan::Plan;
use crate::files::{Meanwhile, Reads, Staleness, Tree};
use crate::lock;
use crate::place::WorkerId;
use crate::spool::Spool;

/// All that an attempt brought back, but for its output.
pub struct Delivery {
    pub worker: WorkerId,
    pub reads: Reads,
    pub changes: Changes,
    pub data: std::sync::Arc<Spool>,
    pub conduct: Option<ferry_proto::Conduct>,
    /// Whether it is the result of an earlier run.
    pub kept: bool,
}

impl Delivery {
    /// A project file that the job read, and that something here has open for writing.
    pub fn unfinished_input(&self) -> Option<PathBuf> {
        self.reads
            .opened()
            .filter(|fact| !fact.is_standing() && fact.status.is_file())
            .find(|fact| lease::is_open_elsewhere(&fact.path, lease::OpenFor::Writing) == Some(true))
            .map(|fact| fact.path.to_path_buf())
    }
}

pub struct Occasion<'a> {
    /// The real name of the file that the job is to make.
    pub target: Option<&'a Path>,
    /// Whether a local job ran during the attempt.
    pub untraced: bool,
    /// Whether no local job is running, and none will start.
    pub quiet: bool,
    /// Set when the job's make wants no more results.
    pub closed: &'a AtomicBool,
}

/// Why a result was not committed.
#[derive(Debug)]
pub enum Rejection {
    Stale(PathBuf),
    /// It changes this file in place, which a local job may have open.
    NeedsQuiet(PathBuf),
    /// It does what only a local job may.
    Forbidden(String),
    /// It makes no sense, which is its worker's fault.
    Malformed(String),
    /// This machine could not write it.
    Failed(String),
    Closed,
}

impl From<Staleness> for Rejection {
    fn from(stale: Staleness) -> Self {
        Self::Stale(stale.0)
    }
}

fn failed(path: &Path) -> impl Fn(io::Error) -> Rejection {
    move |error| Rejection::Failed(format!("cannot write {}: {error}", path.display()))
}

pub struct Committer {
    /// The lock of commits.
    journal: Mutex<Journal>,
    /// Each name that a commit has touched, and the worker that it came from.
    committed: Mutex<HashMap<PathBuf, WorkerId>>,
    ended: AtomicBool,
}

impl Committer {
    /// Clears away what a coordinator that was killed in mid-commit has left.
    pub fn new(state: Option<&Path>) -> Self {
        Self {
            journal: Mutex::new(Journal::open(state)),
            committed: Mutex::default(),
            ended: AtomicBool::new(false),
        }
    }

    /// The worker that made most of these files, and so holds them.
    pub fn maker(&self, paths: &[PathBuf]) -> Option<WorkerId> {
        let committed = lock(&self.committed);
        let mut counts = HashMap::<WorkerId, usize>::new();
        paths
            .iter()
            .filter_map(|path| committed.get(path))
            .for_each(|&worker| *counts.entry(worker).or_default() += 1);
        counts.into_iter().max_by_key(|&(worker, count)| (count, worker)).map(|(worker, _)| worker)
    }

    /// Whether a commit of this build has touched `path`.
    pub fn has_touched(&self, path: &Path) -> bool {
        lock(&self.committed).contains_key(path)
    }

    pub fn validate(&self, tree: &Tree, reads: &Reads, untraced: bool) -> Result<(), Staleness> {
        let committed = |path: &Path| self.has_touched(path);
        tree.validate(reads, &Meanwhile { untraced, is_interim: false, committed: &committed })
    }

    /// As `validate`, for a job that is still running.
    pub fn check_so_far(&self, tree: &Tree, reads: &Reads, untraced: bool) -> Result<(), Staleness> {
        let committed = |path: &Path| self.has_touched(path);
        tree.validate(reads, &Meanwhile { untraced, is_interim: true, committed: &committed })
    }

    /// The top make has ended, and so no sub-make that outlives it gets a result.
    pub fn refuse_all(&self) {
        self.ended.store(true, Ordering::Relaxed);
    }

    /// Returns when no commit is under way.
    pub fn wait(&self) {
        drop(lock(&self.journal));
    }

    pub fn close(&self) {
        lock(&self.journal).close();
    }

    pub fn commit(&self, tree: &Tree, delivery: &Delivery, occasion: &Occasion<'_>) -> Result<(), Rejection> {
        let mut journal = lock(&self.journal);
        let Delivery { worker, reads, changes, data, .. } = delivery;
        let validate = || self.validate(tree, reads, occasion.untraced);
        // What looks like a bad result is most often a stale one.
        let prepared = Plan::new(tree, changes, reads, occasion)
            .and_then(|plan| Ok((stage::stage(&plan, data, &mut journal)?, plan)));
        let (staged, plan) = validate().map_err(Rejection::from).and(prepared)?;
        if occasion.closed.load(Ordering::Relaxed) || self.ended.load(Ordering::Relaxed) {
            return Err(Rejection::Closed);
        }
        lock(&self.committed).extend(changes.paths().map(|path| (path.to_owned(), *worker)));
        let _shape = (!changes.links.is_empty()).then(|| tree.hold_shape());
        apply::apply(&plan, staged, data, &mut journal)?;
        for leftover in plan.leftovers {
            tree.change_policy(|policy| policy.admit_leftover(leftover.to_owned()));
        }
        Ok(())
    }
}
