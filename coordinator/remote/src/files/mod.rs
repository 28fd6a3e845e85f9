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

use ferry_model::{Fact, Status, Want, Zone};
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

/// The latest fact about a path.
#[derive(Clone)]
struct Latest {
    fact: Arc<Fact>,
    /// While the path's status is the fact's, so is all else, as long as these are the same: the edition of the
    /// policy, and the zone of the directory. None where the status cannot vouch for the rest.
    lasts: Option<(u64, Zone)>,
}

pub struct Tree {
    pub digests: Digests,
    policy: RwLock<Policy>,
    /// The latest facts, by path: entries, and listings.
    latest: Mutex<[ByPath<Latest>; 2]>,
    /// The policy's, to be read without its lock.
    edition: AtomicU64,
    /// What the last check of each standing fact showed.
    proofs: Mutex<HashMap<u64, Proof>>,
    last_id: AtomicU64,
    epoch: AtomicU64,
    /// Held while a path is followed, so that no commit can turn one of its directories into a link meanwhile.
    shape: RwLock<()>,
}

impl Tree {
    pub fn new(policy: Policy, digests: Digests) -> Self {
        let (last_id, epoch) = (AtomicU64::new(0), AtomicU64::new(0));
        Self {
            digests,
            policy: RwLock::new(policy),
            latest: Mutex::default(),
            edition: AtomicU64::new(0),
            proofs: Mutex::default(),
            last_id,
            epoch,
            shape: RwLock::new(()),
        }
    }

    pub fn policy(&self) -> std::sync::RwLockReadGuard<'_, Policy> {
        self.policy.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// Facts say which zone their path is in, and are made anew where that has changed.
    pub fn change_policy<R>(&self, change: impl FnOnce(&mut Policy) -> R) -> R {
        let mut policy = self.policy.write().unwrap_or_else(PoisonError::into_inner);
        let result = change(&mut policy);
        self.edition.store(policy.edition(), Ordering::Relaxed);
        result
    }

    /// Takes in one make's directories, and gives the top of its project. Workers may have taken some of them for
    /// directories that no job can change, so a wider project starts a new epoch.
    pub fn admit(&self, layout: &ferry_build::executor::Layout) -> Option<PathBuf> {
        self.change_policy(|policy| {
            let (before, top) = (policy.widenings, policy.admit(layout));
            self.epoch.fetch_add((policy.widenings != before).into(), Ordering::Relaxed);
            top
        })
    }

    pub fn hold_shape(&self) -> RwLockWriteGuard<'_, ()> {
        self.shape.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// The facts about each of `wanted` and the directories that lead to it, as they are now.
    pub fn describe(&self, wanted: &[(PathBuf, Want)]) -> Vec<Arc<Fact>> {
        let _shape = self.shape.read().unwrap_or_else(PoisonError::into_inner);
        let mut survey = Survey::new(self);
        wanted.iter().for_each(|(path, want)| survey.add(path, *want));
        survey.facts()
    }

    /// Answers a worker's question, and as many of its next ones as `ahead` lets it foresee.
    pub fn look(&self, path: &Path, want: Want, ahead: &[u8]) -> Vec<Arc<Fact>> {
        let _shape = self.shape.read().unwrap_or_else(PoisonError::into_inner);
        let mut survey = Survey::new(self);
        match want {
            Want::Entry => survey.follow(path, ahead),
            _ => survey.add(path, want),
        }
        survey.facts()
    }

    /// What a file was when it was last looked at, which is good enough for a guess.
    pub fn last_status(&self, path: &Path) -> Option<Status> {
        self.latest(path, false).map(|latest| latest.fact.state.status).filter(Status::is_file)
    }

    /// Workers rely on standing facts for as long as this stays the same.
    pub fn epoch(&self) -> u64 {
        self.epoch.load(Ordering::Relaxed)
    }

    pub fn new_id(&self) -> u64 {
        self.last_id.fetch_add(1, Ordering::Relaxed) + 1
    }

    /// The latest fact about its path, if that says the same as `fact`; else `fact`, with an id of its own.
    fn intern(&self, mut fact: Fact, lasts: Option<(u64, Zone)>) -> Arc<Fact> {
        let mut latest = lock(&self.latest);
        let table = &mut latest[usize::from(fact.is_listing())];
        let fact = match table.get(&fact.path).filter(|known| known.fact.says_the_same_as(&fact)) {
            Some(known) => known.fact.clone(),
            None => {
                fact.id = self.new_id();
                Arc::new(fact)
            }
        };
        table.insert(fact.path.clone(), Latest { fact: fact.clone(), lasts });
        fact
    }

    fn latest(&self, path: &Path, listing: bool) -> Option<Latest> {
        lock(&self.latest)[usize::from(listing)].get(path).cloned()
    }
}
