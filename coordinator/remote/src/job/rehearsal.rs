//! A job that runs before its make has come to it, under `--repair`. Its result is held, and counts only if all
//! that it read is exactly so at its cue, when every job before it in serial order has been committed.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ferry_build::executor::{Event, Exit, Job};
use ferry_memo::Memo;
use tokio::sync::broadcast::{self, error::RecvError};
use tokio::sync::oneshot;

use super::Driver;
use crate::commit::{Delivery, Layer, Overlay, Stamp};
use crate::files::{About, Meanwhile, Reads, Status, Tree, Use, Want, Zone};
use crate::place::{JobId, Seat};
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
    /// Set by the job whose turn it is, when it finds no seat.
    pub(super) must_make_room: AtomicBool,
}

impl Default for Rehearsals {
    fn default() -> Self {
        let news = broadcast::Sender::new(MOST_UNHEARD);
        Self { held: Mutex::default(), news, must_make_room: AtomicBool::new(false) }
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
            self.make.tell(Event::Rehearsed(self.make.ticket)).await;
        }
        let held = self.wait_for_cue(&mut preview, &delivery).await;
        let (pool, job) = (self.pool.clone(), self.job.clone());
        let checked = blocking(move || {
            held?;
            let reads = realise(&pool.tree, &preview.overlay, &job, &delivery)?;
            check(&pool.tree, &reads, is_tolerant(&delivery))?;
            Ok(Delivery { reads, ..delivery })
        });
        checked.await.inspect_err(|_| self.forget_held())
    }

    /// Ends early if the result is spoilt, so that the job can be rehearsed again while others have their turns.
    async fn wait_for_cue(&self, preview: &mut Preview, delivery: &Delivery) -> Result<(), PathBuf> {
        let (names, listed) = names_of(&delivery.reads);
        let mut real = delivery.reads.clone();
        real.facts.retain(|_, read| !read.fact.is_standing() && !preview.overlay.shapes(&read.fact));
        let real = Arc::new((real, is_tolerant(delivery)));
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
            blocking(move || check(&pool.tree, &real.0, real.1)).await?;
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
    for read in reads.facts.values().filter(|read| read.fact.zone != Zone::System) {
        names.extend(read.missed.iter().map(|name| read.fact.path.join(OsStr::from_bytes(name))));
        names.insert(read.fact.path.to_path_buf());
        listed.extend((read.how >= Use::Listed).then_some(&*read.fact.path));
    }
    (names, listed)
}

/// The reads, with the tree's own facts in the place of those that the overlay stood in for.
fn realise(tree: &Tree, overlay: &Overlay, job: &Job, delivery: &Delivery) -> Result<Reads, PathBuf> {
    let mut reads = delivery.reads.clone();
    let script = job.argv.last().map_or(&[][..], |script| script.as_bytes());
    let needs_times =
        delivery.conduct.as_ref().is_none_or(|conduct| ferry_memo::may_show_times(conduct, script))
            || delivery.changes.stamps().any(|stamp| matches!(stamp, Stamp::Set { .. }));
    let invented: Vec<_> =
        reads.facts.extract_if(|_, read| overlay.shapes(&read.fact) && !read.fact.is_listing()).collect();
    let want = |how| if how == Use::Content { Want::Digest } else { Want::Entry };
    let wanted: Vec<_> =
        invented.iter().map(|(_, read)| (read.fact.path.to_path_buf(), want(read.how))).collect();
    let real: HashMap<_, _> =
        tree.describe(&wanted).into_iter().map(|fact| (fact.path.clone(), fact)).collect();
    for (_, read) in invented {
        let (then, how) = (&read.fact, read.how);
        let is_same = |now: &&Arc<crate::files::Fact>| match (&then.about, &now.about) {
            (About::File(_), About::File(_)) if how == Use::Exists => then.status.mode == now.status.mode,
            (About::File(_), About::File(_)) => {
                (then.status.mode, then.status.size) == (now.status.mode, now.status.size)
                    && (how == Use::Metadata || then.about == now.about)
                    && (!needs_times || then.status.modified == now.status.modified)
            }
            (then, now) => then == now,
        };
        reads.add(real.get(&then.path).filter(is_same).ok_or_else(|| then.path.to_path_buf())?.clone(), how);
    }
    Ok(reads)
}

/// Whether a directory that the job made may be there by now. Not if the job has looked into it.
fn is_tolerant(delivery: &Delivery) -> bool {
    delivery.conduct.as_ref().is_some_and(|conduct| !conduct.listed_own)
}

/// Stricter than a commit, which allows for whatever a parallel run could have seen.
fn check(tree: &Tree, reads: &Reads, is_tolerant: bool) -> Result<(), PathBuf> {
    let is_exempt =
        |path: &Path| path.parent().is_some_and(|dir| Memo::ignores_listing(dir.as_os_str().as_bytes()));
    tree.validate(reads, &Meanwhile { untraced: false, is_interim: false, committed: &is_exempt })
        .map_err(|stale| stale.0)?;
    let files = reads
        .facts
        .values()
        .filter(|read| read.how > Use::Exists && matches!(read.fact.about, About::File(_)));
    let mut files = files.map(|read| &read.fact).filter(|fact| !fact.is_standing());
    let touched =
        files.find(|fact| Status::of(&fact.path).is_none_or(|now| now.modified != fact.status.modified));
    let made = reads.made_directories.iter().find(|dir| !is_tolerant && dir.exists());
    touched.map(|fact| fact.path.to_path_buf()).or(made.cloned()).map_or(Ok(()), Err)
}
