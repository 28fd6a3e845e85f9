//! Validating a result and moving it into the tree: one step, under one lock for all sub-makes.
//!
//! `plan` finds out whatever could stop the commit, and `stage` writes its files out of sight. The reads are then
//! validated. `sequence` lists the steps that give the files their names, and `transaction` writes them in the
//! `journal` and does them. If one fails, or ferry is killed, all are undone.

mod clock;
mod journal;
#[allow(unsafe_code)]
mod lease;
mod overlay;
mod plan;
mod sequence;
mod stage;
mod step;
mod transaction;

use std::borrow::Cow;
use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use ferry_model::{Changes, Listing, Reads, Trace};

use self::clock::Clock;
pub use self::clock::PRESENT;
use self::journal::Journal;
pub use self::journal::recover;
pub use self::overlay::{Layer, Overlay};
use self::plan::Plan;
use self::stage::Stage;
use self::transaction::Transaction;
use crate::files::{Meanwhile, Staleness, TEMPORARY_PREFIX, Tree, likely_status, listing_of};
use crate::lock;
use crate::spool::Spool;

/// All that an attempt brought back, but for its output.
pub struct Delivery {
    pub worker: u32,
    pub reads: Reads,
    pub changes: Changes,
    pub data: std::sync::Arc<Spool>,
    pub trace: Option<Trace>,
    /// Whether it is the result of an earlier run.
    pub kept: bool,
}

impl Delivery {
    /// A project file that the job read, and that something here may have open for writing.
    pub fn unfinished_input(&self) -> Option<PathBuf> {
        self.reads
            .opened()
            .filter(|snapshot| !snapshot.is_stable() && snapshot.state.status.is_file())
            .find(|snapshot| lease::is_open_elsewhere(&snapshot.path, lease::OpenFor::Writing) != Some(false))
            .map(|snapshot| snapshot.path.to_path_buf())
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
    /// It does what only a local job may, or what a commit cannot do here.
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

/// What follows from an error in writing `path`. A local run would meet a full disk too.
fn unwritten(path: &Path) -> impl Fn(io::Error) -> Rejection {
    move |error| match error.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge => {
            Rejection::Failed(format!("cannot write {}: {error}", path.display()))
        }
        // A local job has just made or removed it.
        ErrorKind::AlreadyExists | ErrorKind::NotFound => Rejection::Stale(path.to_owned()),
        _ => Rejection::Forbidden(format!("could not be committed, at {}: {error}", path.display())),
    }
}

fn is_temporary(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(TEMPORARY_PREFIX.as_bytes()))
}

pub struct Committer {
    /// The lock of commits.
    journal: Mutex<Journal>,
    /// Each name that a commit has touched, and the worker that it came from.
    committed: Mutex<HashMap<PathBuf, u32>>,
    ended: AtomicBool,
}

impl Committer {
    pub fn new(state: Option<&Path>) -> Self {
        Self {
            journal: Mutex::new(Journal::open(state)),
            committed: Mutex::default(),
            ended: AtomicBool::new(false),
        }
    }

    /// The worker that made most of these files, and so holds them.
    pub fn maker(&self, paths: &[PathBuf]) -> Option<u32> {
        let committed = lock(&self.committed);
        let mut counts = HashMap::<u32, usize>::new();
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
        match self.try_commit(tree, delivery, occasion, &mut journal) {
            // A local job has made the directory in the middle of the commit.
            Err(Rejection::Stale(path)) if delivery.reads.ensured_directories.contains(&path) => {
                self.try_commit(tree, delivery, occasion, &mut journal)
            }
            result => result,
        }
    }

    fn try_commit(
        &self,
        tree: &Tree,
        delivery: &Delivery,
        occasion: &Occasion<'_>,
        journal: &mut Journal,
    ) -> Result<(), Rejection> {
        let validate = || self.validate(tree, &delivery.reads, occasion.untraced).map_err(Rejection::from);
        let changes = without_directories_that_are_there(&delivery.changes)?;
        // What looks like a bad result is most often a stale one.
        let plan =
            Plan::new(tree, &changes, &delivery.reads, occasion).or_else(|bad| validate().and(Err(bad)))?;
        let watched = if occasion.untraced { Watched::of(&plan) } else { Watched::default() };
        let mut transaction = Transaction::begin(journal);
        let staged = stage::stage(&plan, &delivery.data, &mut transaction);
        let is_wanted = !occasion.closed.load(Ordering::Relaxed) && !self.ended.load(Ordering::Relaxed);
        let stage = validate()
            .and(staged)
            .and_then(|stage| if is_wanted { Ok(stage) } else { Err(Rejection::Closed) });
        let _shape = (!changes.links.is_empty()).then(|| tree.hold_shape());
        let applied = stage.and_then(|stage| {
            lock(&self.committed).extend(changes.paths().map(|path| (path.to_owned(), delivery.worker)));
            stage.map(|stage| apply(&plan, stage, delivery, &mut transaction)).transpose()
        });
        match applied {
            Err(rejection) => return transaction.undo(!occasion.untraced).and(Err(rejection)),
            Ok(None) => {}
            Ok(Some(clock)) => {
                transaction.finish(|dir| watched.has_other_names(dir))?;
                clock.catch_up();
            }
        }
        for leftover in plan.leftovers {
            tree.change_policy(|policy| policy.admit_leftover(leftover.to_owned()));
        }
        Ok(())
    }
}

/// The directories whose times a commit moves and then sets back. That must not hide what a local job does in them.
#[derive(Default)]
struct Watched<'a>(HashMap<&'a Path, Option<Listing>>);

impl<'a> Watched<'a> {
    fn of(plan: &Plan<'a>) -> Self {
        let mut watched = HashMap::new();
        for dir in
            plan.rewrites.keys().map(|origin| plan.anchor(origin)).filter(|dir| !plan.touched.contains(dir))
        {
            watched.entry(dir).or_insert_with(|| listing_of(dir, usize::MAX));
        }
        Self(watched)
    }

    fn has_other_names(&self, dir: &Path) -> bool {
        self.0.get(dir).is_some_and(|then| match (then, listing_of(dir, usize::MAX)) {
            (Some(then), Some(now)) => !then.changed_names(&now).is_empty(),
            _ => true,
        })
    }
}

fn apply(
    plan: &Plan<'_>,
    Stage { clock, placements, alterations }: Stage<'_>,
    delivery: &Delivery,
    transaction: &mut Transaction<'_>,
) -> Result<Clock, Rejection> {
    // Staging takes time, in which a local job may have put something in a directory that is to go.
    plan.check_removals()?;
    let steps = sequence::steps(plan, &clock, placements, alterations, transaction)?;
    let dresses = sequence::dresses(plan, &clock, transaction);
    transaction.run(steps, dresses, &delivery.data)?;
    Ok(clock)
}

/// Another job may have made a directory that this one only ensured.
fn without_directories_that_are_there(changes: &Changes) -> Result<Cow<'_, Changes>, Rejection> {
    let mut fitted = Cow::Borrowed(changes);
    for directory in changes.directories.iter().filter(|directory| directory.is_ensured) {
        match likely_status(&directory.path) {
            None => {}
            Some(now) if now.is_directory() && Some(now.permissions()) == directory.mode => {
                fitted.to_mut().keep_directory(&directory.path);
            }
            Some(_) => return Err(Rejection::Stale(directory.path.clone())),
        }
    }
    Ok(fitted)
}
