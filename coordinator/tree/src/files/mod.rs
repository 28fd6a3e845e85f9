//! The coordinator's files, as workers are told about them.

mod by_path;
mod digests;
mod observe;
mod policy;
mod survey;
mod validate;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError, RwLock, RwLockWriteGuard};

use ferry_model::{Snapshot, Status, Want, Zone};
use foldhash::HashMap;

pub use self::by_path::ByPath;
pub use self::digests::Digests;
pub use self::observe::{attributes, is_settled, likely_status, listing_of, state_of, status_of};
pub use self::policy::Policy;
pub use self::survey::Survey;
use self::validate::Proof;
pub use self::validate::{Meanwhile, Staleness};
use crate::lock;

/// Names that a commit uses for a moment. No job sees them.
pub const TEMPORARY_PREFIX: &str = ".ferry-tmp-";

/// The latest snapshot about a path.
#[derive(Clone)]
struct Latest {
    snapshot: Arc<Snapshot>,
    /// While the path's status is the snapshot's, so is all else, as long as these are the same: the edition of the
    /// policy, and the zone of the directory. None where the status cannot vouch for the rest.
    lasts: Option<(u64, Zone)>,
}

pub struct Tree {
    pub digests: Digests,
    policy: RwLock<Policy>,
    /// The latest snapshots, by path: entries, and listings.
    latest: Mutex<[ByPath<Latest>; 2]>,
    /// The policy's, to be read without its lock.
    edition: AtomicU64,
    /// What the last check of each stable snapshot showed.
    proofs: Mutex<HashMap<u64, Proof>>,
    last_id: AtomicU64,
    generation: AtomicU64,
    /// Held while a path is followed, so that no commit can turn one of its directories into a link meanwhile.
    shape: RwLock<()>,
}

impl Tree {
    pub fn new(policy: Policy, digests: Digests) -> Self {
        let (last_id, generation) = (AtomicU64::new(0), AtomicU64::new(0));
        Self {
            digests,
            policy: RwLock::new(policy),
            latest: Mutex::default(),
            edition: AtomicU64::new(0),
            proofs: Mutex::default(),
            last_id,
            generation,
            shape: RwLock::new(()),
        }
    }

    pub fn policy(&self) -> std::sync::RwLockReadGuard<'_, Policy> {
        self.policy.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// Snapshots say which zone their path is in, and are made anew where that has changed.
    pub fn change_policy<R>(&self, change: impl FnOnce(&mut Policy) -> R) -> R {
        let mut policy = self.policy.write().unwrap_or_else(PoisonError::into_inner);
        let result = change(&mut policy);
        self.edition.store(policy.edition(), Ordering::Relaxed);
        result
    }

    /// Takes in one make's directories, and gives the top of its project. Workers may have taken some of them for
    /// directories that no job can change, so a wider project starts a new generation.
    pub fn admit(&self, layout: &ferry_exec::Layout) -> Option<PathBuf> {
        self.change_policy(|policy| {
            let (before, top) = (policy.widenings, policy.admit(layout));
            self.generation.fetch_add((policy.widenings != before).into(), Ordering::Relaxed);
            top
        })
    }

    pub fn hold_shape(&self) -> RwLockWriteGuard<'_, ()> {
        self.shape.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// The snapshots about each of `wanted` and the directories that lead to it, as they are now.
    pub fn describe(&self, wanted: &[(PathBuf, Want)]) -> Vec<Arc<Snapshot>> {
        let _shape = self.shape.read().unwrap_or_else(PoisonError::into_inner);
        let mut survey = Survey::new(self);
        wanted.iter().for_each(|(path, want)| survey.add(path, *want));
        survey.snapshots()
    }

    /// Answers a worker's question, and as many of its next ones as `ahead` lets it foresee.
    pub fn look(&self, path: &Path, want: Want, ahead: &[u8]) -> Vec<Arc<Snapshot>> {
        let _shape = self.shape.read().unwrap_or_else(PoisonError::into_inner);
        let mut survey = Survey::new(self);
        match want {
            Want::Entry => survey.follow(path, ahead),
            _ => survey.add(path, want),
        }
        survey.snapshots()
    }

    /// What a file was when it was last looked at, which is good enough for a guess.
    pub fn last_status(&self, path: &Path) -> Option<Status> {
        self.latest(path, false).map(|latest| latest.snapshot.state.status).filter(Status::is_file)
    }

    /// Workers rely on stable snapshots for as long as this stays the same.
    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Relaxed)
    }

    pub fn new_id(&self) -> u64 {
        self.last_id.fetch_add(1, Ordering::Relaxed) + 1
    }

    /// The latest snapshot about its path, if that says the same as `snapshot`; else `snapshot`, with an id of its own.
    fn intern(&self, mut snapshot: Snapshot, lasts: Option<(u64, Zone)>) -> Arc<Snapshot> {
        let mut latest = lock(&self.latest);
        let table = &mut latest[usize::from(snapshot.is_listing())];
        let snapshot =
            match table.get(&snapshot.path).filter(|known| known.snapshot.says_the_same_as(&snapshot)) {
                Some(known) => known.snapshot.clone(),
                None => {
                    snapshot.id = self.new_id();
                    Arc::new(snapshot)
                }
            };
        table.insert(snapshot.path.clone(), Latest { snapshot: snapshot.clone(), lasts });
        snapshot
    }

    fn latest(&self, path: &Path, listing: bool) -> Option<Latest> {
        lock(&self.latest)[usize::from(listing)].get(path).cloned()
    }
}
