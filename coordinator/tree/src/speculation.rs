//! Runs that come before their make has asked for them, under `--repair`. Such a result is held, and counts only if all
//! that it read is exactly so at its confirmation, when every job before it in serial order has been committed.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};

use ferry_cache::{Dependence, Ignored, Run, Scanner};
use ferry_model::programs::is_progress_counter;
use ferry_model::{Aspects, Kind, Reads, Use, Zone, bytes_of};
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;

use crate::delivery::Delivery;
use crate::overlay::{Layer, Overlay};
use crate::tree::Tree;
use crate::validate::Meanwhile;
use crate::world::HomeBlobs;

/// What all of a build's speculative runs share. Jobs are known here by number.
pub struct Speculations {
    held: Mutex<HashMap<u64, Arc<Layer>>>,
    /// None in a build that does not speculate.
    log: Option<Mutex<Vec<Change>>>,
    scanner: Scanner,
}

enum Change {
    /// The names that a commit has changed, and how speculative runs knew its result beforehand.
    Commit(Vec<PathBuf>, Weak<Layer>),
    /// An untraced job has ended.
    Anything,
}

/// What one speculative run goes by, from its start.
pub struct Preview {
    pub overlay: Arc<Overlay>,
    /// How much of the log it has been checked against.
    checked: AtomicUsize,
    watched: OnceLock<Watched>,
}

/// What a held result rests on.
struct Watched {
    /// Those outside the system's.
    names: HashSet<PathBuf>,
    listed: HashSet<PathBuf>,
    /// The reads that the tree answered, and that may change.
    real: Reads,
}

impl Speculations {
    pub fn new(is_on: bool) -> Self {
        Self {
            held: Mutex::default(),
            log: is_on.then(Mutex::default),
            scanner: Scanner::new(Ignored::default()),
        }
    }

    /// For a run that is to see the held results of these jobs.
    pub fn preview(&self, upon: &[u64]) -> Preview {
        let checked = self.log.as_ref().map_or(0, |log| log.lock().len());
        let held = self.held.lock();
        let overlay = Overlay::of(upon.iter().filter_map(|job| held.get(job).cloned()));
        Preview { overlay: Arc::new(overlay), checked: checked.into(), watched: OnceLock::new() }
    }

    /// Shows a result to later runs. False if it cannot be shown.
    pub fn hold(&self, tree: &Tree, job: u64, delivery: &Delivery) -> bool {
        let Some(layer) = Layer::of(tree, delivery) else { return false };
        self.held.lock().insert(job, Arc::new(layer));
        true
    }

    pub fn release(&self, job: u64) {
        self.held.lock().remove(&job);
    }

    pub fn note_commit(&self, job: u64, delivery: &Delivery) {
        if let Some(log) = &self.log {
            let mut log = log.lock();
            let layer = self.held.lock().remove(&job).as_ref().map(Arc::downgrade).unwrap_or_default();
            log.push(Change::Commit(delivery.changes.paths().map(Path::to_owned).collect(), layer));
        }
    }

    pub fn note_local_job(&self) {
        if let Some(log) = &self.log {
            log.lock().push(Change::Anything);
        }
    }

    /// Whether a change since the last such call makes [`Preview::check`] worth its cost. Fails with a path at which the
    /// result is sure to be spoilt.
    pub fn may_be_spoilt(&self, tree: &Tree, preview: &Preview) -> Result<bool, PathBuf> {
        let Some((log, watched)) = self.log.as_ref().zip(preview.watched.get()) else { return Ok(false) };
        let log = log.lock();
        let mut may_be = false;
        for change in log.iter().skip(preview.checked.swap(log.len(), Relaxed)) {
            let Change::Commit(paths, committed) = change else {
                may_be = true;
                continue;
            };
            for path in paths.iter().filter(|path| watched.concerns(path)) {
                match preview.overlay.layer_of(path) {
                    Some(seen) if Arc::as_ptr(seen) == committed.as_ptr() => {}
                    // The result that the run saw there is still to come.
                    Some(seen) if self.held.lock().values().any(|held| Arc::ptr_eq(held, seen)) => {}
                    Some(_) if !tree.is_dir(path) => return Err(path.clone()),
                    _ => may_be = true,
                }
            }
        }
        Ok(may_be)
    }

    /// The result of a confirmed job, with the tree's own snapshots in the place of those that it read. Each is held to
    /// all that the job may have used of it, as a cache would hold it. Fails with a path that it read too early.
    pub fn realise(
        &self,
        tree: &Tree,
        preview: &Preview,
        argv: &[OsString],
        delivery: &Delivery,
    ) -> Result<Delivery, PathBuf> {
        let argv: Vec<Vec<u8>> = argv.iter().map(|word| word.as_encoded_bytes().to_vec()).collect();
        let Delivery { reads, changes, trace, .. } = delivery;
        let run = trace.as_ref().map(|trace| Run { argv: &argv, reads, changes, trace });
        let dependence =
            run.and_then(|run| Dependence::of(run, &self.scanner, &HomeBlobs::new(tree, delivery)));
        let changing: Vec<_> = (reads.snapshots.values())
            .filter(|read| !read.snapshot.is_stable() && !read.snapshot.is_listing())
            .filter(|read| read.snapshot.state.kind != Kind::Absent || preview.overlay.shapes(&read.snapshot))
            .collect();
        let wanted: Vec<_> =
            changing.iter().map(|read| (read.snapshot.path.to_path_buf(), read.want())).collect();
        let present: HashMap<_, _> =
            tree.describe(&wanted).into_iter().map(|snapshot| (snapshot.path.clone(), snapshot)).collect();
        let mut real = delivery.clone();
        // No check that came before the confirmation can speak for it.
        real.reads.as_of = None;
        if trace.as_ref().is_none_or(|trace| trace.listed_own) {
            real.reads.ensured_directories.clear();
        }
        for read in changing {
            let then = &read.snapshot;
            let aspects = match &dependence {
                Some(dependence) => dependence.on(read).unwrap_or_default(),
                None if read.how == Use::Exists => Aspects::MODE,
                None if read.how == Use::Content => Aspects::all(),
                None => Aspects::all() - Aspects::CONTENT,
            };
            let now =
                present.get(&then.path).filter(|now| then.state.difference(&now.state, aspects).is_none());
            let now = now.ok_or_else(|| then.path.to_path_buf())?;
            real.reads.snapshots.remove(&then.id);
            real.reads.add(now.clone(), read.how);
        }
        check_exactly(tree, &real.reads)?;
        Ok(real)
    }
}

impl Preview {
    /// Takes in what the run has read, once it has ended.
    pub fn watch(&self, delivery: &Delivery) {
        let mut real = delivery.reads.clone();
        let mut names = HashSet::from_iter(real.assumed_absent.iter().cloned());
        let mut listed = HashSet::default();
        for read in real.snapshots.values().filter(|read| read.snapshot.zone != Zone::System) {
            names.extend(read.missed_paths());
            names.insert(read.snapshot.path.to_path_buf());
            listed.extend((read.how >= Use::Listed).then(|| read.snapshot.path.to_path_buf()));
        }
        real.as_of = None;
        real.snapshots.retain(|_, read| !read.snapshot.is_stable() && !self.overlay.shapes(&read.snapshot));
        let _ = self.watched.set(Watched { names, listed, real });
    }

    /// Fails with a path that has changed since the run read it.
    pub fn check(&self, tree: &Tree) -> Result<(), PathBuf> {
        self.watched.get().map_or(Ok(()), |watched| check_exactly(tree, &watched.real))
    }
}

impl Watched {
    fn concerns(&self, path: &Path) -> bool {
        self.names.contains(path) || path.parent().is_some_and(|dir| self.listed.contains(dir))
    }
}

/// Stricter than a commit, which allows for whatever a parallel run could have seen.
fn check_exactly(tree: &Tree, reads: &Reads) -> Result<(), PathBuf> {
    let is_exempt = |path: &Path| path.parent().is_some_and(|dir| is_progress_counter(bytes_of(dir)));
    let meanwhile = Meanwhile { untraced: false, is_interim: false, committed: &is_exempt };
    tree.validate(reads, &meanwhile).map_err(|stale| stale.0)
}
