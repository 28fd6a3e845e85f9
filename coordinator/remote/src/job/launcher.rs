//! Sending an attempt to its worker, with the snapshots that it will probably need.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use ferry_cache::CacheEntry;
use ferry_exec::printable;
use ferry_model::{Want, is_clean};
use ferry_pool::{AttemptId, Ending, JobId, Site, WorkerId};
use ferry_tree::{Delivery, Tree};
use parking_lot::Mutex;

use super::work::Work;
use crate::blocking::{SlowLane, blocking};
use crate::cache::Cache;
use crate::connection::{Attempt, Connection, Fleet, Inbox, LocalSandbox, Request};
use crate::history::Wanted;

/// Sources beyond these are asked for when they are needed, if they ever are.
const MOST_SOURCES: usize = 5000;
const MOST_SOURCE_BYTES: u64 = 32 << 20;

/// An attempt, with what its tasks leave for one another. Dropping it cancels the attempt.
pub struct Flight {
    pub attempt: Attempt,
    pub site: Site,
    /// For an attempt that began before its job's turn: the guess.
    pub guess: Option<JobId>,
    pub delivery: Mutex<Option<Arc<Delivery>>>,
    /// What is to be stored once the result is committed.
    pub entry: Mutex<Option<CacheEntry>>,
}

impl Flight {
    pub fn inbox(&self) -> &Arc<Inbox> {
        &self.attempt.inbox
    }

    /// Once it has ended.
    pub fn delivery(&self) -> Arc<Delivery> {
        let worker = match self.site {
            Site::Worker(worker) => worker,
            Site::LocalSandbox => WorkerId::LOCAL_SANDBOX,
        };
        self.delivery.lock().get_or_insert_with(|| Arc::new(self.inbox().take_delivery(worker))).clone()
    }
}

pub struct Launcher {
    pub fleet: Arc<Fleet>,
    pub slow_lane: SlowLane,
    cache: Option<Arc<Cache>>,
    local_sandbox: LocalSandbox,
}

impl Launcher {
    pub fn new(fleet: Arc<Fleet>, cache: Option<Arc<Cache>>) -> Self {
        Self { fleet, slow_lane: SlowLane::default(), cache, local_sandbox: LocalSandbox::default() }
    }

    /// `stale` are the paths that spoilt earlier attempts.
    pub fn start(
        self: &Arc<Self>,
        work: Arc<Work>,
        id: AttemptId,
        site: Site,
        staged: bool,
        is_guess: bool,
        stale: Vec<PathBuf>,
    ) -> Arc<Flight> {
        let guess = is_guess.then_some(work.id);
        let overlay = guess.map(|guess| self.fleet.workspace.guesses.overlay(guess.0)).unwrap_or_default();
        let attempt = Attempt::new(self.fleet.open_inbox(work.id, id, overlay));
        let flight =
            Arc::new(Flight { attempt, site, guess, delivery: Mutex::default(), entry: Mutex::default() });
        let launcher = self.clone();
        let inbox = flight.inbox().clone();
        let unless_dropped = Arc::downgrade(&flight);
        tokio::spawn(async move {
            let connection = match launcher.connection(site).await {
                Ok(connection) => connection,
                Err(ending) => return inbox.end(ending),
            };
            // The worker starts staged jobs in the order in which they come, which must be the placer's.
            let _turn = if staged { Some(connection.staging.clone().lock_owned().await) } else { None };
            let slow_lane = launcher.slow_lane.clone();
            let send = move || {
                if let Some(flight) = unless_dropped.upgrade() {
                    let request = launcher.request(&work, &connection, staged, stale);
                    flight.attempt.send(&launcher.fleet, connection, request);
                }
            };
            if is_guess { slow_lane.run(send).await } else { blocking(send).await }
        });
        flight
    }

    async fn connection(&self, site: Site) -> Result<Arc<Connection>, Ending> {
        match site {
            Site::Worker(worker) => self.fleet.connection(worker).ok_or(Ending::Returned),
            Site::LocalSandbox => self.local_sandbox.connection(&self.fleet).await.map_err(|why| {
                let line = format!("local jobs can be neither cached nor run ahead: {why}");
                self.fleet.workspace.notices.say_once(printable(&line));
                Ending::NoSandbox
            }),
        }
    }

    /// Looks at files, and so may block.
    fn request<'a>(
        &self,
        work: &'a Work,
        connection: &Connection,
        staged: bool,
        stale: Vec<PathBuf>,
    ) -> Request<'a> {
        let workspace = &*self.fleet.workspace;
        let tree = &workspace.tree;
        // The local sandbox is on this machine, so a job has its private variables there.
        let job = work.withheld.as_ref().filter(|_| connection.is_local).map_or(&work.job, |it| &it.whole);
        workspace.admit_variables(job);
        for dir in work.presumed.iter().flatten() {
            workspace.guesses.presume(tree, dir, 0o777 & !job.umask);
        }
        let is_guess = work.is_guess();
        let target = job.file.as_deref().and_then(|file| tree.real_name(file));
        let cache = self.cache.as_ref().filter(|_| !job.uncached && !connection.is_local);
        let keeping = cache.and_then(|cache| cache.keeping(target.as_deref()));
        let dir = tree.canonical(&job.dir).unwrap_or_else(|| job.dir.clone());
        let mut expected =
            workspace.with_history(|history| history.reads.changing(&work.like)).unwrap_or_default();
        let named = [dir.clone()].into_iter().chain(target).chain(stale);
        expected.extend(named.filter(|path| is_clean(path)).map(|path| (path, Want::Entry)));
        expected
            .extend(job.sources.iter().take(MOST_SOURCES).filter_map(|path| source(tree, path, is_guess)));
        let wants_trace = is_guess || workspace.options.observes(job) || workspace.private.has_variables();
        let has_loopback = workspace.listeners.lock().contains(&work.like.shape);
        Request { job, has_loopback, dir, like: &work.like, expected, wants_trace, keeping, staged }
    }
}

/// That of a guess may be held, and not in the tree.
fn source(tree: &Tree, path: &Path, is_guess: bool) -> Option<Wanted> {
    let path = if is_clean(path) { path.to_owned() } else { tree.real_name(path)? };
    let status = tree.last_status(&path).or_else(|| tree.file_system().likely_status(&path));
    let size = status.map(|status| status.size).or(is_guess.then_some(0))?;
    Some((path, if size <= MOST_SOURCE_BYTES { Want::Digest } else { Want::Entry }))
}
