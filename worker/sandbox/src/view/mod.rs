//! The file system as one job sees it: home's files, under the job's own changes.
//!
//! Each name is a node. Until the job sets out to change a name, home is the authority for it, and the disk
//! holds only what the kernel has needed. From then on the node is *owned*: the disk is the authority for it
//! and for all that is under it, and the kernel carries out the job's calls. At the end the owned names
//! are compared with home's and cleared away; the rest stays on disk for the next job.

mod capture;
mod directories;
mod fill;
mod listing;
mod nodes;
mod own;
mod resolve;
mod settled;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use rustix::io::Errno;

use self::directories::Directories;
pub use self::nodes::{NodeId, Root};
pub use self::own::Dependency;
pub use self::resolve::{Found, Lookup, Place, State};
use crate::input::Baits;
use crate::job::Account;
use crate::origin::Origin;
use crate::outcome::Stop;
use crate::trace::Diary;
use ferry_model::{Name, Snapshot, Status, Time, Trace, Use};

/// Why a call does not go ahead.
#[derive(Debug)]
pub enum Refusal {
    /// The job gets this error, as it would at home.
    Errno(Errno),
    Stop(Stop),
}

impl From<Errno> for Refusal {
    fn from(errno: Errno) -> Self {
        Self::Errno(errno)
    }
}

impl From<Stop> for Refusal {
    fn from(stop: Stop) -> Self {
        Self::Stop(stop)
    }
}

impl From<std::io::Error> for Refusal {
    fn from(error: std::io::Error) -> Self {
        Self::Stop(error.into())
    }
}

/// Set in the inode numbers of the job's own files, to keep them apart from home's.
const OWN_INODE: u64 = 1 << 47;

type Identity = (u64, u64);

pub struct View<'a> {
    pub root: &'a mut Root,
    pub origin: &'a mut dyn Origin,
    pub account: &'a Account,
    pub diary: Diary,
    pub baits: Arc<Baits>,
    started: Instant,
    started_at: Time,
    /// The device that the job's own files appear to be on, and the group that its directory hands down to them.
    device: u64,
    inherited_group: Option<u32>,
    /// The nodes that this job has looked up.
    visited: Vec<NodeId>,
    /// The nodes that became owned while their parent was not.
    taken: Vec<NodeId>,
    /// Home's files that are now the job's, by their identity on disk.
    kept: HashMap<Identity, Kept>,
    pub directories: Directories,
    /// The size and time of each of its own files, when a program that may record them last looked.
    pub sighted: HashMap<Identity, (u64, Time)>,
    /// The modification times that were set rather than written.
    chosen_times: HashSet<Time>,
    listings: HashMap<NodeId, Listed>,
    has_texts: bool,
    sleeps: u32,
    /// A missing name that the job keeps asking for.
    awaited: Option<NodeId>,
}

struct Kept {
    node: NodeId,
    /// The file on disk, as it was handed over.
    before: Status,
    /// The most that the job has set out to do to it.
    need: Dependency,
}

/// What `stat` tells the job, and of what.
pub struct Shown {
    pub status: Status,
    /// The node whose entry at home some of it comes from.
    pub home: Option<NodeId>,
    /// The job's own file, as this machine describes it.
    pub own: Option<Status>,
}

struct Listed {
    id: u64,
    /// Only ever appended to, since a name's index is its position for `getdents`.
    names: Vec<Name>,
    rounds: u32,
}

impl<'a> View<'a> {
    pub fn new(root: &'a mut Root, origin: &'a mut dyn Origin, account: &'a Account) -> Self {
        root.job += 1;
        Self {
            diary: Diary::new(),
            baits: Arc::default(),
            root,
            origin,
            account,
            started: Instant::now(),
            started_at: Time::now(),
            device: 0,
            inherited_group: None,
            visited: Vec::new(),
            taken: Vec::new(),
            kept: HashMap::new(),
            directories: Directories::default(),
            sighted: HashMap::new(),
            chosen_times: HashSet::new(),
            listings: HashMap::new(),
            has_texts: false,
            sleeps: 0,
            awaited: None,
        }
    }

    /// Puts the job's working directory in place.
    pub fn enter(&mut self, dir: &[u8]) -> Result<(), Stop> {
        let top = self.origin.entry(b"/", dir)?;
        self.first_visit(NodeId::ROOT, top);
        match self.resolve(dir, Lookup::FOLLOW, None) {
            Ok(Found { place: Place::Node(_, State::Home(entry)), .. })
                if entry.state.status.is(libc::S_IFDIR) =>
            {
                self.device = entry.state.status.device;
                self.inherited_group = own::group_handed_down(&entry.state.status);
                Ok(())
            }
            Err(Refusal::Stop(stop)) => Err(stop),
            _ => Err(Stop::home("cannot enter", dir)),
        }
    }

    pub fn path(&self, node: NodeId) -> &[u8] {
        &self.root[node].path
    }

    fn group(&self) -> u32 {
        self.inherited_group.unwrap_or(self.account.gid)
    }

    pub fn is_stable(&self, node: NodeId) -> bool {
        self.root[node].seen.home.as_ref().is_some_and(|entry| entry.is_stable())
    }

    /// Whether it is the system's or a shared toolchain's.
    pub fn is_installed(&self, node: NodeId) -> bool {
        self.root[node].seen.home.as_ref().is_some_and(|entry| entry.zone.is_installed())
    }

    /// Raises the job's dependence on home's entry for `node` to at least `how`.
    pub fn depend(&mut self, node: NodeId, how: Use) {
        let seen = &mut self.root[node].seen;
        if let Some(entry) = &seen.home
            && seen.used < Some(how)
        {
            seen.used = Some(how);
            self.origin.used(entry.id, how);
        }
    }

    /// What `stat` says of home's entry for `node`.
    pub fn home_status(&mut self, node: NodeId, entry: &Arc<Snapshot>) -> Status {
        self.depend(node, Use::Metadata);
        let mut status = entry.state.status;
        self.directories.dress(node, &mut status);
        // On most file systems each directory in it counts as a link.
        if status.links > 1 && self.directories.has_new_time(node) {
            for &child in self.taken.iter().filter(|&&child| self.root[child].parent == node) {
                let was =
                    self.root[child].seen.home.as_ref().is_some_and(|home| home.state.status.is_directory());
                let is = self.state(child).is_ok_and(|now| now.is(libc::S_IFDIR));
                status.links = (status.links + u64::from(is)).saturating_sub(was.into());
            }
        }
        status
    }

    /// What `stat` says of the file, pipe or socket that this machine describes as `actual`.
    pub fn disguise(&mut self, actual: Status) -> Shown {
        if let Some(kept) = self.kept.get(&actual.identity())
            && let Some(entry) = &self.root[kept.node].seen.home
        {
            // The link that keeps the inode stands in for one of home's.
            let links = (entry.state.status.links + actual.links).saturating_sub(2);
            let Status { uid, gid, device, inode, .. } = entry.state.status;
            let status = Status { uid, gid, device, inode, links, ..actual };
            return Shown { status, home: Some(kept.node), own: Some(actual) };
        }
        if let Some((node, entry)) = self.root.unchanged(actual.identity()) {
            return Shown { status: self.home_status(node, &entry), home: Some(node), own: None };
        }
        if actual.is(libc::S_IFCHR) {
            return Shown { status: actual, home: None, own: None };
        }
        let (uid, gid) = (self.account.uid, self.group());
        let status = Status { uid, gid, device: self.device, inode: actual.inode | OWN_INODE, ..actual };
        Shown { status, home: None, own: Some(actual) }
    }

    /// Notes that a call has ended its walk at `node`, and so may depend on what was there before the job.
    fn note_probe(&mut self, node: NodeId, state: &State) {
        let seen = &self.root[node].seen;
        let parent = &self.root[self.root[node].parent].seen;
        let is_homes = !seen.owned && parent.home.as_ref().is_some_and(|dir| dir.takes_names());
        // Another job may have made the same directory, and this name in it.
        let may_be_anothers = parent.owned && seen.new && matches!(state, State::Absent);
        if is_homes || may_be_anothers {
            self.diary.probed(node);
        }
    }

    pub fn take_trace(&mut self) -> Option<Trace> {
        let root = &*self.root;
        let changed =
            self.tops().into_iter().flat_map(|top| root.subtree(top)).filter(|&node| root.is_seen(node));
        let snapshot = |node: NodeId| root[node].seen.home.as_ref().map(|entry| entry.id);
        let wanted = self.origin.wants_trace();
        wanted.then(|| self.diary.close(changed.map(|node| (node, &*root[node].path)), snapshot))?
    }

    pub fn note_sleep(&mut self) {
        self.sleeps = self.sleeps.saturating_add(1);
    }
}
