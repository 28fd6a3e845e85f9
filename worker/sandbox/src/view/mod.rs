//! The file system as one job sees it: home's files, under the job's own changes.
//!
//! Each name is a node. Until the job sets out to change a name, home is the authority for it, and the disk
//! holds only what the kernel has needed. From then on the node is *owned*: the disk is the authority for it
//! and for all that is under it, and the kernel carries out the job's calls. At the end the owned names
//! are compared with home's and cleared away; the rest stays on disk for the next job.

mod capture;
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

pub use self::nodes::{NodeId, Root};
pub use self::own::Need;
pub use self::resolve::{Found, Lookup, Place, State};
use crate::conduct::{Conduct, Diary};
use crate::job::Account;
use crate::origin::{Entry, Meta, Name, Origin, Time, Use};
use crate::outcome::Stop;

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
    diary: Option<Diary>,
    started: Instant,
    started_at: Time,
    /// The device and group that the job's own files appear to have.
    device: u64,
    group: u32,
    /// The nodes that this job has looked up.
    visited: Vec<NodeId>,
    /// The nodes that became owned while their parent was not.
    taken: Vec<NodeId>,
    /// Home's files that are now the job's, by their identity on disk.
    kept: HashMap<Identity, Kept>,
    /// Changes to home's directories themselves, which are never carried out on disk.
    redressed: HashMap<NodeId, Redress>,
    /// The modification times that were set rather than written.
    chosen_times: HashSet<Time>,
    listings: HashMap<NodeId, Listed>,
    answered: HashSet<&'static str>,
    sleeps: u32,
    /// A missing name that the job keeps asking for.
    awaited: Option<NodeId>,
}

struct Kept {
    node: NodeId,
    /// The file on disk, as it was handed over.
    before: Meta,
    /// Whether it was opened for writing, or truncated.
    written: bool,
}

#[derive(Clone, Copy, Default)]
struct Redress {
    mode: Option<u32>,
    modified: Option<Time>,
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
            diary: origin.wants_conduct().then(Diary::new),
            root,
            origin,
            account,
            started: Instant::now(),
            started_at: Time::now(),
            device: 0,
            group: account.gid,
            visited: Vec::new(),
            taken: Vec::new(),
            kept: HashMap::new(),
            redressed: HashMap::new(),
            chosen_times: HashSet::new(),
            listings: HashMap::new(),
            answered: HashSet::new(),
            sleeps: 0,
            awaited: None,
        }
    }

    /// Puts the job's working directory in place.
    pub fn enter(&mut self, dir: &[u8]) -> Result<(), Stop> {
        let top = self.origin.entry(b"/", dir)?;
        self.first_visit(NodeId::ROOT, top);
        match self.resolve(dir, Lookup::FOLLOW, None) {
            Ok(Found { place: Place::Node(_, State::Home(entry)), .. }) if entry.meta.is(libc::S_IFDIR) => {
                self.device = entry.meta.device;
                if entry.meta.mode & libc::S_ISGID != 0 {
                    self.group = entry.meta.gid;
                }
                Ok(())
            }
            Err(Refusal::Stop(stop)) => Err(stop),
            _ => Err(Stop::home("cannot enter", dir)),
        }
    }

    pub fn path(&self, node: NodeId) -> &[u8] {
        &self.root[node].path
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
    pub fn home_meta(&mut self, node: NodeId, entry: &Arc<Entry>) -> Meta {
        self.depend(node, Use::Metadata);
        let mut meta = entry.meta;
        if let Some(redress) = self.redressed.get(&node) {
            meta.mode = redress.mode.map_or(meta.mode, |mode| libc::S_IFDIR | mode);
            meta.modified = redress.modified.unwrap_or(meta.modified);
        }
        meta
    }

    /// What `stat` says of the file, pipe or socket that this machine describes as `actual`.
    pub fn disguise(&mut self, actual: Meta) -> Meta {
        if let Some(kept) = self.kept.get(&actual.identity())
            && let Some(entry) = &self.root[kept.node].seen.home
        {
            // The link that keeps the inode stands in for one of home's.
            let links = (entry.meta.links + actual.links).saturating_sub(2);
            let Meta { uid, gid, device, inode, .. } = entry.meta;
            return Meta { uid, gid, device, inode, links, ..actual };
        }
        if let Some((node, entry)) = self.root.unchanged(actual.identity()) {
            return self.home_meta(node, &entry);
        }
        if actual.is(libc::S_IFCHR) {
            return actual;
        }
        Meta {
            uid: self.account.uid,
            gid: self.group,
            device: self.device,
            inode: actual.inode | OWN_INODE,
            ..actual
        }
    }

    /// Writes in the diary, if one is kept.
    pub fn note<R>(&mut self, write: impl FnOnce(&mut Diary) -> R) -> Option<R> {
        self.diary.as_mut().map(write)
    }

    /// Notes that a call has ended its walk at `node`, and so may depend on what home has there.
    fn note_probe(&mut self, node: NodeId) {
        if let Some(diary) = &mut self.diary
            && !self.root[node].seen.owned
            && self.root[self.root[node].parent].seen.home.as_ref().is_some_and(|dir| dir.takes_names())
        {
            diary.probed(node);
        }
    }

    pub fn take_conduct(&mut self) -> Option<Conduct> {
        self.diary.take()?.close(self.taken.iter().map(|&node| (node, self.path(node))))
    }

    pub fn note_sleep(&mut self) {
        self.sleeps = self.sleeps.saturating_add(1);
    }
}
