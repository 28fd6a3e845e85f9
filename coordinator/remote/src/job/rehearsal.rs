//! A job that runs before its make has come to it, under `--repair`. Its result is held, and counts only if all
//! that it read is exactly so at its cue, when every job before it in serial order has been committed.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ferry_cache::{Dependence, Ignored, Run, Scanner};
use ferry_exec::{Event, Exit, Job};
use ferry_model::programs::is_progress_counter;
use ferry_model::{Aspects, Kind, Reads, Use, Zone, bytes_of};
use ferry_tree::{Delivery, HomeBlobs, Layer, Meanwhile, Overlay, Tree};
use tokio::sync::broadcast::{self, error::RecvError};
use tokio::sync::oneshot;

use super::Driver;
use crate::place::{JobId, Seat};
use crate::pool::Pool;
use crate::{blocking, lock};

/// After this many rehearsals that came too early, a job waits for its cue.
const MOST_EARLY: u32 = 3;
/// A rehearsal may be waiting for the file of the very job that it keeps from a seat, so it gives way at last.
const LONGEST_WAIT_FOR_SEAT: Duration = Duration::from_secs(10);
const MOST_UNHEARD: usize = 1024;

/// What all of a build's rehearsals share.
pub struct Rehearsals {
    held: Mutex<HashMap<JobId, Arc<Layer>>>,
    news: broadcast::Sender<News>,
    scanner: Scanner,
    /// Set by the job whose turn it is, when it finds no seat.
    pub(super) must_make_room: AtomicBool,
}

impl Default for Rehearsals {
    fn default() -> Self {
        let news = broadcast::Sender::new(MOST_UNHEARD);
        Self {
            held: Mutex::default(),
            news,
            scanner: Scanner::new(Ignored::default()),
            must_make_room: AtomicBool::new(false),
        }
    }
}

#[derive(Clone)]
enum News {
    /// The names that a commit has changed, and how rehearsals knew its result beforehand.
    Commit(Arc<[PathBuf]>, Option<Arc<Layer>>),
    /// An untraced job has ended.
    Anything,
}

/// What one attempt goes by, from its start.
pub(super) struct Preview {
    pub overlay: Arc<Overlay>,
    news: broadcast::Receiver<News>,
}

impl Driver {
    /// Only for an attempt that starts before the cue.
    pub(super) fn preview(&self) -> Option<Preview> {
        let upon = &self.make.cue.as_ref().filter(|_| self.make.is_rehearsing())?.upon;
        let Rehearsals { held, news, .. } = &self.pool.rehearsals;
        let held = lock(held);
        let overlay = Overlay::of(upon.iter().filter_map(|job| held.get(job).cloned()));
        Some(Preview { overlay: Arc::new(overlay), news: news.subscribe() })
    }

    /// A job that cannot be taken back, or that keeps coming too early, joins the queue only at its cue.
    pub(super) async fn join_queue(&mut self) -> oneshot::Receiver<Seat> {
        if self.make.is_rehearsing() && (!self.wish.traced || self.early >= MOST_EARLY) {
            self.make.turn.pass();
            self.pool.finish(self.id);
            self.make.cued().await;
        }
        self.wish.urgent = self.pool.options.repair && !self.make.is_rehearsing();
        self.pool.ask(self.id, self.wish.clone())
    }

    /// Waits for a seat. At its cue a job goes to the front of the queue.
    pub(super) async fn wait_for_seat(
        &mut self,
        mut seat: oneshot::Receiver<Seat>,
    ) -> Result<Seat, oneshot::error::RecvError> {
        if !self.pool.options.repair {
            return self.wait_for(seat).await;
        }
        if self.make.is_rehearsing() {
            let cued = self.make.cued();
            tokio::select! {
                seat = self.wait_for(seat) => return seat,
                () = cued => self.staged = None,
            }
            self.pool.finish(self.id);
            seat = self.join_queue().await;
        }
        let pool = self.pool.clone();
        let insist = async {
            loop {
                tokio::time::sleep(LONGEST_WAIT_FOR_SEAT).await;
                pool.rehearsals.must_make_room.store(true, Relaxed);
            }
        };
        let seat = tokio::select! {
            seat = self.wait_for(seat) => seat,
            never = insist => never,
        };
        pool.rehearsals.must_make_room.store(false, Relaxed);
        seat
    }

    /// The job is not to be rehearsed again.
    pub(super) fn stop_rehearsing(&mut self) {
        self.early = MOST_EARLY;
    }

    /// Holds a rehearsal's result until its cue. Fails with the path that it read too early.
    pub(super) async fn hold(
        &mut self,
        mut preview: Preview,
        mut delivery: Delivery,
        exit: Exit,
    ) -> Result<Delivery, PathBuf> {
        self.pool.finish(self.id);
        // No check that comes before the cue can speak for it.
        delivery.reads.as_of = None;
        if let Some(layer) = Layer::of(&self.pool.tree, &delivery).filter(|_| exit == Exit::Code(0)) {
            lock(&self.pool.rehearsals.held).insert(self.id, Arc::new(layer));
            self.make.tell(Event::Speculated(self.make.ticket)).await;
        }
        let held = self.wait_for_cue(&mut preview, &delivery).await;
        let (pool, job) = (self.pool.clone(), self.job.clone());
        let checked = blocking(move || {
            held?;
            let reads = realise(&pool, &preview.overlay, &job, &delivery)?;
            check(&pool.tree, &reads)?;
            Ok(Delivery { reads, ..delivery })
        });
        checked.await.inspect_err(|_| self.forget_held())
    }

    /// Ends early if the result is spoilt, so that the job can be rehearsed again while others have their turns.
    async fn wait_for_cue(&self, preview: &mut Preview, delivery: &Delivery) -> Result<(), PathBuf> {
        let (names, listed) = names_of(&delivery.reads);
        let mut real = delivery.reads.clone();
        real.snapshots
            .retain(|_, read| !read.snapshot.is_stable() && !preview.overlay.shapes(&read.snapshot));
        let real = Arc::new(real);
        loop {
            let news = tokio::select! {
                biased;
                () = self.make.cued() => return Ok(()),
                news = preview.news.recv() => news,
            };
            let concerns = |path: &&PathBuf| {
                names.contains(*path) || path.parent().is_some_and(|dir| listed.contains(dir))
            };
            if let Ok(News::Commit(paths, layer)) = &news {
                let mut unforeseen = paths.iter().filter(concerns).filter(|path| {
                    !preview
                        .overlay
                        .layer_of(path)
                        .zip(layer.as_ref())
                        .is_some_and(|(seen, its)| Arc::ptr_eq(seen, its))
                });
                let is_held_elsewhere = |path: &Path| {
                    let seen = preview.overlay.layer_of(path);
                    seen.is_some_and(|seen| {
                        lock(&self.pool.rehearsals.held).values().any(|held| Arc::ptr_eq(held, seen))
                    })
                };
                match unforeseen.find(|path| !is_held_elsewhere(path)) {
                    None => continue,
                    Some(path) if preview.overlay.layer_of(path).is_some() && !path.is_dir() => {
                        return Err(path.clone());
                    }
                    Some(_) => {}
                }
            } else if let Err(RecvError::Closed) = news {
                return Ok(());
            }
            let (pool, real) = (self.pool.clone(), real.clone());
            blocking(move || check(&pool.tree, &real)).await?;
        }
    }

    pub(super) fn forget_held(&self) {
        lock(&self.pool.rehearsals.held).remove(&self.id);
    }

    /// Tells the rehearsals that this job has changed the tree: by this result, or else in any way.
    pub(super) fn tell_rehearsals(&self, delivery: Option<&Delivery>) {
        let Rehearsals { held, news, .. } = &self.pool.rehearsals;
        if news.receiver_count() > 0 {
            let layer = lock(held).remove(&self.id);
            let commit = |delivery: &Delivery| {
                News::Commit(delivery.changes.paths().map(Path::to_owned).collect(), layer)
            };
            let _ = news.send(delivery.map_or(News::Anything, commit));
        }
    }
}

/// The names outside the system's that a job depends on, and the directories that it listed.
fn names_of(reads: &Reads) -> (HashSet<PathBuf>, HashSet<&Path>) {
    let (mut names, mut listed) = (HashSet::from_iter(reads.assumed_absent.iter().cloned()), HashSet::new());
    for read in reads.snapshots.values().filter(|read| read.snapshot.zone != Zone::System) {
        names.extend(read.missed_paths());
        names.insert(read.snapshot.path.to_path_buf());
        listed.extend((read.how >= Use::Listed).then_some(&*read.snapshot.path));
    }
    (names, listed)
}

/// The reads, with the tree's own snapshots in the place of those that the overlay stood in for. Each is held to all that
/// the job may have used of it, as a cache would hold it.
fn realise(pool: &Pool, overlay: &Overlay, job: &Job, delivery: &Delivery) -> Result<Reads, PathBuf> {
    let argv: Vec<Vec<u8>> = job.argv.iter().map(|word| word.as_encoded_bytes().to_vec()).collect();
    let Delivery { reads, changes, trace, .. } = delivery;
    let run = trace.as_ref().map(|trace| Run { argv: &argv, reads, changes, trace });
    let dependence = run
        .and_then(|run| Dependence::of(run, &pool.rehearsals.scanner, &HomeBlobs::new(&pool.tree, delivery)));
    let changing =
        reads.snapshots.values().filter(|read| !read.snapshot.is_stable() && !read.snapshot.is_listing());
    let changing: Vec<_> = changing
        .filter(|read| read.snapshot.state.kind != Kind::Absent || overlay.shapes(&read.snapshot))
        .collect();
    let wanted: Vec<_> =
        changing.iter().map(|read| (read.snapshot.path.to_path_buf(), read.want())).collect();
    let real: HashMap<_, _> =
        pool.tree.describe(&wanted).into_iter().map(|snapshot| (snapshot.path.clone(), snapshot)).collect();
    let mut reads = reads.clone();
    if trace.as_ref().is_none_or(|trace| trace.listed_own) {
        reads.ensured_directories.clear();
    }
    for read in changing {
        let then = &read.snapshot;
        let aspects = match &dependence {
            Some(dependence) => dependence.on(read).unwrap_or_default(),
            None if read.how == Use::Exists => Aspects::MODE,
            None if read.how == Use::Content => Aspects::all(),
            None => Aspects::all() - Aspects::CONTENT,
        };
        let now = real.get(&then.path).filter(|now| then.state.difference(&now.state, aspects).is_none());
        let now = now.ok_or_else(|| then.path.to_path_buf())?;
        reads.snapshots.remove(&then.id);
        reads.add(now.clone(), read.how);
    }
    Ok(reads)
}

/// Stricter than a commit, which allows for whatever a parallel run could have seen.
fn check(tree: &Tree, reads: &Reads) -> Result<(), PathBuf> {
    let is_exempt = |path: &Path| path.parent().is_some_and(|dir| is_progress_counter(bytes_of(dir)));
    tree.validate(reads, &Meanwhile { untraced: false, is_interim: false, committed: &is_exempt })
        .map_err(|stale| stale.0)
}
