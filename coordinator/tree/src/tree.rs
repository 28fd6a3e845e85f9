//! The coordinator's files, as workers are told about them.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use ferry_model::{Reads, Snapshot, Status, Want};
use parking_lot::{MutexGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};

use crate::digests::Digests;
use crate::file_system::FileSystem;
use crate::policy::{Inode, Policy, SharedPolicy};
use crate::recent::{Memory, Recent};
use crate::validate::{Meanwhile, Staleness, Validator};
use crate::walk::{Latest, Walk};

pub struct Tree {
    pub digests: Digests,
    pub recent: Recent,
    policy: SharedPolicy,
    latest: Latest,
    validator: Validator,
    generation: AtomicU64,
    /// Held while a path is followed, so that no commit can turn one of its directories into a link meanwhile.
    shape: RwLock<()>,
}

impl Tree {
    pub fn new(policy: Policy, digests: Digests) -> Self {
        Self {
            digests,
            recent: Recent::default(),
            policy: SharedPolicy::new(policy),
            latest: Latest::default(),
            validator: Validator::default(),
            generation: AtomicU64::new(0),
            shape: RwLock::new(()),
        }
    }

    /// A tree on another file system than the real one. The rest is as for [`Policy::new`].
    pub fn on(fs: Arc<dyn FileSystem>, home: Option<&Path>, share: &[PathBuf], own: &[PathBuf]) -> Self {
        Self::new(Policy::on(fs.clone(), home, share, own), Digests::on(fs))
    }

    pub fn file_system(&self) -> &dyn FileSystem {
        self.digests.file_system()
    }

    pub fn canonical(&self, path: &Path) -> Option<PathBuf> {
        self.file_system().canonical(path).ok()
    }

    /// The real name of a file that may not exist, nor its directory.
    pub fn real_name(&self, path: &Path) -> Option<PathBuf> {
        let name = path.file_name()?;
        let dir = path.parent()?;
        Some(self.canonical(dir).or_else(|| self.real_name(dir))?.join(name))
    }

    /// Follows a link.
    pub fn is_dir(&self, path: &Path) -> bool {
        self.file_system().status(&path.join("")).is_ok_and(|status| status.is_directory())
    }

    pub fn policy(&self) -> RwLockReadGuard<'_, Policy> {
        self.policy.read()
    }

    /// Snapshots say which zone their path is in, and are made anew where that has changed.
    pub fn change_policy<R>(&self, change: impl FnOnce(&mut Policy) -> R) -> R {
        self.policy.change(change)
    }

    /// Takes in one make's directories, and gives the top of its project. Workers may have taken some of them for
    /// directories that no job can change, so a wider project starts a new generation.
    pub fn admit(&self, layout: &ferry_exec::Layout) -> Option<PathBuf> {
        self.change_policy(|policy| {
            let before = policy.widenings();
            let top = policy.admit(layout);
            if policy.widenings() != before {
                self.start_generation();
            }
            top
        })
    }

    /// Workers may hold stable snapshots of a name that was not private before, so a new name starts a new generation.
    pub fn keep_private(&self, names: Vec<PathBuf>, files: Vec<Inode>) {
        if names.is_empty() && files.is_empty() {
            return;
        }
        self.change_policy(|policy| {
            if !names.is_empty() {
                self.start_generation();
            }
            policy.keep_private(names, files);
        });
    }

    pub(crate) fn hold_shape(&self) -> RwLockWriteGuard<'_, ()> {
        self.shape.write()
    }

    /// The snapshots of each of `wanted` and the directories that lead to it, as they are now.
    pub fn describe(&self, wanted: &[(PathBuf, Want)]) -> Vec<Arc<Snapshot>> {
        self.describe_below(Vec::new(), wanted)
    }

    /// The same, where some of those directories are known already.
    pub(crate) fn describe_below(
        &self,
        known: Vec<Arc<Snapshot>>,
        wanted: &[(PathBuf, Want)],
    ) -> Vec<Arc<Snapshot>> {
        let _shape = self.shape.read();
        let mut walk = Walk::new(&self.digests, &self.policy, &self.latest);
        for snapshot in known {
            walk.keep(snapshot);
        }
        for (path, want) in wanted {
            walk.add(path, *want);
        }
        walk.snapshots()
    }

    pub(crate) fn recall(&self) -> MutexGuard<'_, Memory> {
        self.recent.as_of(self.file_system().instant(), self.policy.generation())
    }

    /// Answers a worker's question, and as many of its next ones as `ahead` lets it foresee.
    pub fn look(&self, path: &Path, want: Want, ahead: &[u8]) -> Vec<Arc<Snapshot>> {
        let _shape = self.shape.read();
        let mut walk = Walk::new(&self.digests, &self.policy, &self.latest);
        match want {
            Want::Entry => walk.follow(path, ahead),
            _ => walk.add(path, want),
        }
        walk.snapshots()
    }

    /// What a file was when it was last looked at, which is good enough for a guess.
    pub fn last_status(&self, path: &Path) -> Option<Status> {
        self.latest.status(path).filter(Status::is_file)
    }

    /// A stable snapshot that no longer stands starts a new generation.
    pub fn validate(&self, reads: &Reads, meanwhile: &Meanwhile<'_>) -> Result<(), Staleness> {
        self.validator.validate(&self.digests, reads, meanwhile, || self.start_generation())
    }

    /// Workers rely on stable snapshots for as long as this stays the same.
    pub fn generation(&self) -> u64 {
        self.generation.load(Ordering::Relaxed)
    }

    fn start_generation(&self) {
        self.generation.fetch_add(1, Ordering::Relaxed);
    }

    pub fn new_id(&self) -> u64 {
        self.latest.new_id()
    }
}
