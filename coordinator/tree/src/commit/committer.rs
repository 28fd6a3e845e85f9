//! The commits of one build, one at a time.

use std::borrow::Cow;
use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use ferry_model::{Changes, Listing, Reads, Rejection};
use parking_lot::Mutex;

use super::journal::Journal;
use super::plan::Plan;
use super::sequence;
use super::stage::Stage;
use super::stamper::Stamper;
use super::transaction::Transaction;
use crate::delivery::{Delivery, Occasion};
use crate::file_system::FileSystem;
use crate::real::REAL;
use crate::tree::Tree;
use crate::validate::{Meanwhile, Staleness};

pub struct Committer {
    /// The lock of commits.
    journal: Mutex<Journal>,
    /// Each name that a commit has touched, and the worker that it came from.
    committed: Mutex<HashMap<PathBuf, u32>>,
    ended: AtomicBool,
}

/// What a commit may have changed the status of.
enum Reach {
    /// Only its own names, and their directories.
    Names,
    Further,
}

impl Committer {
    pub fn new(state: Option<&Path>) -> Self {
        Self::on(REAL.clone(), state)
    }

    pub fn on(fs: Arc<dyn FileSystem>, state: Option<&Path>) -> Self {
        Self {
            journal: Mutex::new(Journal::open(fs, state)),
            committed: Mutex::default(),
            ended: AtomicBool::new(false),
        }
    }

    /// The worker that made most of these files, and so holds them.
    pub fn maker(&self, paths: &[PathBuf]) -> Option<u32> {
        let committed = self.committed.lock();
        let mut counts = HashMap::<u32, usize>::new();
        for &worker in paths.iter().filter_map(|path| committed.get(path)) {
            *counts.entry(worker).or_default() += 1;
        }
        counts.into_iter().max_by_key(|&(worker, count)| (count, worker)).map(|(worker, _)| worker)
    }

    /// Whether a commit of this build has touched `path`.
    pub fn has_touched(&self, path: &Path) -> bool {
        self.committed.lock().contains_key(path)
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
        drop(self.journal.lock());
    }

    pub fn close(&self) {
        self.journal.lock().close();
    }

    pub fn commit(&self, tree: &Tree, delivery: &Delivery, occasion: &Occasion<'_>) -> Result<(), Rejection> {
        let mut journal = self.journal.lock();
        let result = match self.try_commit(tree, delivery, occasion, &mut journal) {
            // A local job has made the directory in the middle of the commit.
            Err(Rejection::Stale(path)) if delivery.reads.ensured_directories.contains(&path) => {
                self.try_commit(tree, delivery, occasion, &mut journal)
            }
            result => result,
        };
        match result {
            Ok(Reach::Names) if delivery.kept => {
                let touched = delivery.changes.touches.iter().map(|touch| touch.path.as_path());
                tree.recent.forget(delivery.changes.paths().chain(touched));
            }
            _ => tree.recent.forget_all(),
        }
        result.map(drop)
    }

    fn try_commit(
        &self,
        tree: &Tree,
        delivery: &Delivery,
        occasion: &Occasion<'_>,
        journal: &mut Journal,
    ) -> Result<Reach, Rejection> {
        let fs = tree.file_system();
        let validate = || {
            self.validate(tree, &delivery.reads, occasion.untraced).map_err(|stale| Rejection::Stale(stale.0))
        };
        let changes = without_directories_that_are_there(fs, &delivery.changes)?;
        // What looks like a bad result is most often a stale one.
        let plan =
            Plan::new(tree, &changes, &delivery.reads, occasion).or_else(|bad| validate().and(Err(bad)))?;
        let watched = if occasion.untraced { Watched::of(&plan) } else { Watched::default() };
        let mut transaction = Transaction::begin(fs, journal);
        let staged = Stage::write(&plan, &delivery.data, &mut transaction);
        let is_wanted = !occasion.closed.load(Ordering::Relaxed) && !self.ended.load(Ordering::Relaxed);
        let stage = validate()
            .and(staged)
            .and_then(|stage| if is_wanted { Ok(stage) } else { Err(Rejection::Closed) });
        let _shape = (!changes.links.is_empty()).then(|| tree.hold_shape());
        let applied = stage.and_then(|stage| {
            self.committed.lock().extend(changes.paths().map(|path| (path.to_owned(), delivery.worker)));
            stage.map(|stage| apply(&plan, stage, delivery, &mut transaction)).transpose()
        });
        match applied {
            Err(rejection) => return transaction.undo(!occasion.untraced).and(Err(rejection)),
            Ok(None) => {}
            Ok(Some(stamper)) => {
                transaction.finish(|dir| watched.has_other_names(fs, dir))?;
                stamper.catch_up(fs);
            }
        }
        let has_other_names = |path| plan.status(path).is_some_and(|old| old.is_directory() || old.links > 1);
        let origins = changes.files.iter().filter_map(|file| file.origin.as_deref());
        let is_narrow = changes.files.iter().all(|file| file.names.len() == 1 && file.content.is_some())
            && !changes.paths().chain(origins).any(has_other_names);
        for leftover in plan.leftovers {
            tree.change_policy(|policy| policy.admit_writable(leftover.to_owned()));
        }
        Ok(if is_narrow { Reach::Names } else { Reach::Further })
    }
}

/// The directories whose times a commit moves and then sets back. That must not hide what a local job does in them.
#[derive(Default)]
struct Watched<'a>(HashMap<&'a Path, Option<Listing>>);

impl<'a> Watched<'a> {
    fn of(plan: &Plan<'a>) -> Self {
        let mut watched = HashMap::new();
        for dir in plan.rewritten().map(|origin| plan.anchor(origin)).filter(|dir| !plan.is_touched(dir)) {
            watched.entry(dir).or_insert_with(|| plan.fs.listing(dir, usize::MAX));
        }
        Self(watched)
    }

    fn has_other_names(&self, fs: &dyn FileSystem, dir: &Path) -> bool {
        self.0.get(dir).is_some_and(|then| match (then, fs.listing(dir, usize::MAX)) {
            (Some(then), Some(now)) => !then.changed_names(&now).is_empty(),
            _ => true,
        })
    }
}

fn apply(
    plan: &Plan<'_>,
    Stage { stamper, placements, alterations }: Stage<'_>,
    delivery: &Delivery,
    transaction: &mut Transaction<'_>,
) -> Result<Stamper, Rejection> {
    // Staging takes time, in which a local job may have put something in a directory that is to go.
    plan.check_removals()?;
    let steps = sequence::steps(plan, &stamper, placements, alterations, transaction)?;
    let after = sequence::directories_after(plan, &stamper, transaction);
    transaction.run(steps, after, &delivery.data)?;
    Ok(stamper)
}

/// Another job may have made a directory that this one only ensured.
fn without_directories_that_are_there<'c>(
    fs: &dyn FileSystem,
    changes: &'c Changes,
) -> Result<Cow<'c, Changes>, Rejection> {
    let mut fitted = Cow::Borrowed(changes);
    for directory in changes.directories.iter().filter(|directory| directory.is_ensured) {
        match fs.likely_status(&directory.path) {
            None => {}
            Some(now) if now.is_directory() && Some(now.permissions()) == directory.mode => {
                fitted.to_mut().keep_directory(&directory.path);
            }
            Some(_) => return Err(Rejection::Stale(directory.path.clone())),
        }
    }
    Ok(fitted)
}
