//! The tree of names that a slot has met, and what its disk holds for each. It outlives a job.

use std::fs::File;
use std::io;
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use ferry_model::{Digest, Holes, Kind, Snapshot, Status, Use};
use foldhash::HashMap;
use rustix::io::Errno;

use crate::disk::Disk;
use crate::file_cache::FileCache;
use crate::outcome::Stop;
use crate::stand_ins::StandIns;
use crate::sys::landlock::Landlock;
use crate::syscall_cache::{Habits, SyscallCache, Wrappers};

/// Where the files of `/proc` and `/sys` are put. The job cannot name it, since the tracer answers for all of it.
const TEXTS: &[u8] = b"/proc";

/// A device and an inode.
pub type Identity = (u64, u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NodeId(u32);

impl NodeId {
    pub const ROOT: Self = Self(0);
}

/// What the disk holds at a name that is not owned.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum OnDisk {
    #[default]
    Nothing,
    Directory {
        sets_group: bool,
    },
    Link(Vec<u8>),
    File {
        digest: Digest,
        executable: bool,
        holes: Holes,
    },
}

impl OnDisk {
    /// A copy of home's file.
    pub fn file(digest: Digest, home: &ferry_model::State) -> Self {
        Self::File { digest, executable: home.status.mode & 0o111 != 0, holes: home.holes.clone() }
    }
}

/// What is at a name, as the job sees it.
#[derive(Clone, Debug)]
pub enum State {
    Absent,
    Home(Arc<Snapshot>),
    /// The job's own, as this machine describes it.
    Own(Status),
}

impl State {
    pub fn status(&self) -> Option<&Status> {
        match self {
            Self::Absent => None,
            Self::Home(entry) => Some(&entry.state.status),
            Self::Own(status) => Some(status),
        }
    }

    pub fn is(&self, file_type: u32) -> bool {
        self.status().is_some_and(|status| status.is(file_type))
    }
}

/// What one job has learnt of a name.
#[derive(Debug, Default)]
pub struct Seen {
    /// The job that this is about. For any other, the name is yet to be looked up.
    pub job: u64,
    pub home: Option<Arc<Snapshot>>,
    pub used: Option<Use>,
    pub owned: bool,
    /// Whether this name, or the owned directory that it lies in, is absent at home.
    pub new: bool,
    /// Whether the job has made a directory of it.
    pub was_made: bool,
    pub misses: u32,
}

#[derive(Debug)]
pub struct Node {
    pub parent: NodeId,
    pub path: Box<[u8]>,
    pub children: HashMap<Box<[u8]>, NodeId>,
    pub on_disk: OnDisk,
    /// The identity on disk of the file or directory.
    pub identity: Option<Identity>,
    /// How often something was put on disk for it, or taken away.
    pub placings: u32,
    pub seen: Seen,
    /// What a job would find if it looked the name up, and which job.
    expected: (u64, Option<Arc<Snapshot>>),
    /// The last generation of the system call cache that lets jobs open this name, or one by way of it, unasked.
    pub promised: u64,
}

pub struct Root {
    pub disk: Disk,
    /// Set if the kernel does not take the disk for the job's root, so that paths must be rewritten for it.
    pub landlock: Option<Landlock>,
    pub stand_ins: StandIns,
    pub file_cache: Option<FileCache>,
    /// Counts jobs, from 1.
    pub job: u64,
    /// The bytes of all files ever copied in.
    filled: u64,
    pub syscall_cache: Option<SyscallCache>,
    pub habits: Habits,
    pub wrappers: Wrappers,
    /// A name that was cleared though the system call cache relies on it.
    pub broken_promise: Option<NodeId>,
    has_texts: bool,
    nodes: Vec<Node>,
    by_identity: HashMap<Identity, NodeId>,
}

impl Root {
    pub fn new(disk: Disk, landlock: Option<Landlock>, file_cache: Option<FileCache>) -> io::Result<Self> {
        let identity = disk.status(b"/")?.map(|status| status.identity());
        let mut root = Self {
            stand_ins: StandIns::new(disk.open_programs()?)?,
            disk,
            landlock,
            file_cache,
            job: 0,
            filled: 0,
            syscall_cache: None,
            habits: Habits::default(),
            wrappers: Wrappers::default(),
            broken_promise: None,
            has_texts: false,
            nodes: Vec::new(),
            by_identity: HashMap::default(),
        };
        root.add(NodeId::ROOT, b"/".to_vec());
        root.placed(NodeId::ROOT, OnDisk::Directory { sets_group: false }, identity);
        Ok(root)
    }

    /// The bytes of all files ever copied in, and of the stand-ins for home's programs.
    pub fn copied_bytes(&self) -> u64 {
        self.filled + self.stand_ins.home_bytes
    }

    pub fn names_met(&self) -> usize {
        self.nodes.len()
    }

    pub fn child(&mut self, parent: NodeId, name: &[u8]) -> NodeId {
        if let Some(&child) = self[parent].children.get(name) {
            return child;
        }
        let child = self.add(parent, join(&self[parent].path, name));
        self[parent].children.insert(name.into(), child);
        child
    }

    /// The child, if the current job has looked it up.
    pub fn seen_child(&self, parent: NodeId, name: &[u8]) -> Option<NodeId> {
        self[parent].children.get(name).copied().filter(|&child| self.is_seen(child))
    }

    /// The child, with [`Root::foreseen`] ready for it, unless it is the job's own or `in_hand` cannot tell.
    pub fn peek(
        &mut self,
        parent: NodeId,
        name: &[u8],
        in_hand: impl FnOnce(&[u8]) -> Option<Option<Arc<Snapshot>>>,
    ) -> Option<NodeId> {
        let node = self.child(parent, name);
        if self.is_seen(node) {
            return (!self[node].seen.owned).then_some(node);
        }
        if self[node].expected.0 != self.job {
            self[node].expected = (self.job, in_hand(&self[node].path)?);
        }
        Some(node)
    }

    /// Home's entry for a name that the job has looked up, or that has been peeked at.
    pub fn foreseen(&self, node: NodeId) -> Option<&Snapshot> {
        if self.is_seen(node) { self.home(node) } else { self[node].expected.1.as_deref() }
    }

    pub fn is_seen(&self, node: NodeId) -> bool {
        self[node].seen.job == self.job
    }

    fn add(&mut self, parent: NodeId, path: Vec<u8>) -> NodeId {
        self.nodes.push(Node {
            parent,
            path: path.into(),
            children: HashMap::default(),
            on_disk: OnDisk::Nothing,
            identity: None,
            placings: 0,
            seen: Seen::default(),
            expected: (0, None),
            promised: 0,
        });
        NodeId(self.nodes.len() as u32 - 1)
    }

    /// Records what was put on disk for `node`.
    pub fn placed(&mut self, node: NodeId, on_disk: OnDisk, identity: Option<Identity>) {
        if let Some(old) = std::mem::replace(&mut self[node].identity, identity) {
            self.by_identity.remove(&old);
        }
        self[node].on_disk = on_disk;
        self[node].placings = self[node].placings.wrapping_add(1);
        self.by_identity.extend(identity.map(|identity| (identity, node)));
    }

    /// Removes from disk whatever an earlier job needed at `node`.
    pub fn clear(&mut self, node: NodeId) -> io::Result<()> {
        if self[node].on_disk == OnDisk::Nothing {
            return Ok(());
        }
        self.disk.remove(&self[node].path)?;
        for gone in self.subtree(node) {
            if self.syscall_cache.as_ref().is_some_and(|cache| cache.generation == self[gone].promised) {
                self.broken_promise = Some(gone);
            }
            self.placed(gone, OnDisk::Nothing, None);
        }
        Ok(())
    }

    /// `top` and all nodes under it, each directory before what it holds.
    pub fn subtree(&self, top: NodeId) -> Vec<NodeId> {
        let mut all = vec![top];
        let mut next = 0;
        while let Some(&node) = all.get(next) {
            all.extend(self[node].children.values());
            next += 1;
        }
        all
    }

    /// The file or directory of home's that has this identity on disk.
    pub fn unchanged(&self, identity: Identity) -> Option<(NodeId, Arc<Snapshot>)> {
        let node = self.by_identity.get(&identity).copied().filter(|&node| self.is_seen(node))?;
        Some((node, self[node].seen.home.clone()?))
    }

    pub fn path(&self, node: NodeId) -> &[u8] {
        &self[node].path
    }

    /// The name by which the kernel finds `path` for the job.
    pub fn kernel_name(&self, path: &[u8]) -> Vec<u8> {
        if self.landlock.is_some() { self.disk.outside(path) } else { path.to_vec() }
    }

    /// A file of `/proc`, with the job's names in the place of this machine's.
    pub fn disguise_text(&self, text: &[u8]) -> Vec<u8> {
        let shown = text.split_inclusive(|&byte| byte == b'\n').flat_map(|line| {
            let (start, name) = line.split_at(line.iter().position(|&byte| byte == b'/').unwrap_or(0));
            self.stand_ins.original(name).map_or_else(|| line.to_vec(), |path| [start, path, b"\n"].concat())
        });
        self.disk.hide_prefix(&Vec::from_iter(shown))
    }

    pub fn is_stable(&self, node: NodeId) -> bool {
        self.home(node).is_some_and(|entry| entry.is_stable())
    }

    /// Whether it is the system's or a shared toolchain's.
    pub fn is_installed(&self, node: NodeId) -> bool {
        self.home(node).is_some_and(|entry| entry.zone.is_installed())
    }

    pub fn home(&self, node: NodeId) -> Option<&Snapshot> {
        self[node].seen.home.as_deref()
    }

    /// The job's name for what a link in `/proc` leads to, if it still has one.
    pub fn named<'p>(&self, outer: &'p [u8]) -> Option<&'p [u8]> {
        let removed =
            |inner: &[u8]| inner.ends_with(b" (deleted)") && !matches!(self.disk.status(inner), Ok(Some(_)));
        self.disk.inside(outer).filter(|inner| !removed(inner))
    }

    pub fn link_target(&self, node: NodeId, state: &State) -> Result<Vec<u8>, Errno> {
        match state {
            State::Home(entry) if let Kind::Link(target) = &entry.state.kind => Ok(target.clone()),
            State::Own(status) if status.is(libc::S_IFLNK) => {
                self.disk.link_target(self.path(node)).map_err(|_| Errno::NOENT)
            }
            State::Absent => Err(Errno::NOENT),
            _ => Err(Errno::INVAL),
        }
    }

    /// Directories and links cost nothing to fetch, so each is placed as soon as a path meets it.
    pub fn place_unless_file(&mut self, node: NodeId) -> io::Result<()> {
        let Some(entry) = self[node].seen.home.clone() else { return Ok(()) };
        let sets_group = entry.state.status.mode & Status::SET_GROUP != 0;
        match (&entry.state.kind, &self[node].on_disk) {
            (Kind::Directory, OnDisk::Directory { sets_group: placed }) if sets_group == *placed => {}
            (Kind::Link(target), OnDisk::Link(placed)) if target == placed => {}
            (Kind::Directory, _) => {
                self.clear(node)?;
                let made = self.disk.make_directory(self.path(node), sets_group)?;
                self.placed(node, OnDisk::Directory { sets_group }, Some(made.identity()));
            }
            (Kind::Link(target), _) => {
                self.clear(node)?;
                self.disk.make_link(self.path(node), target)?;
                self.placed(node, OnDisk::Link(target.clone()), None);
            }
            _ => {}
        }
        Ok(())
    }

    /// Puts home's file `entry` at `node`, unless the disk has it from an earlier job. `open` gives its bytes.
    pub fn place_file(
        &mut self,
        node: NodeId,
        entry: &Snapshot,
        digest: Digest,
        open: impl FnOnce() -> Result<File, Stop>,
    ) -> Result<(), Stop> {
        let ferry_model::State { status, holes, .. } = &entry.state;
        let executable = status.mode & 0o111 != 0;
        let wanted = OnDisk::file(digest, &entry.state);
        if self[node].on_disk == wanted {
            return Ok(());
        }
        self.clear(node)?;
        let path = self.path(node);
        let cache = self.file_cache.as_ref().filter(|_| entry.is_stable() && holes.is_empty());
        let made =
            match cache.and_then(|cache| cache.bring(&self.disk, path, &digest, executable, status.size)) {
                Some(made) => made,
                None => {
                    let made = self.disk.make_file(path, &mut open()?, holes, executable)?;
                    if let Some(cache) = cache {
                        cache.store(&self.disk, path, &digest, executable);
                    }
                    made
                }
            };
        self.filled += made.size;
        self.placed(node, wanted, Some(made.identity()));
        Ok(())
    }

    /// Puts a file of `/proc` or `/sys` where the thread `tid` can open it, and gives its path.
    pub fn place_text(&mut self, tid: i32, mut text: &[u8]) -> io::Result<Vec<u8>> {
        let path = self.clear_text(tid)?;
        self.disk.make_file(&path, &mut text, &Holes::default(), false).map(|_| path)
    }

    /// Likewise a directory of links, of which only the names can be read.
    pub fn place_names(&mut self, tid: i32, names: &[String]) -> io::Result<Vec<u8>> {
        let path = self.clear_text(tid)?;
        self.disk.make_directory(&path, false)?;
        for name in names {
            self.disk.make_link(&join(&path, name.as_bytes()), b"nowhere")?;
        }
        Ok(path)
    }

    fn clear_text(&mut self, tid: i32) -> io::Result<Vec<u8>> {
        let disk = &self.disk;
        if !std::mem::replace(&mut self.has_texts, true) {
            disk.remove(TEXTS)?;
            disk.make_directory(TEXTS, false)?;
        }
        let path = join(TEXTS, format!("text-{tid}").as_bytes());
        disk.remove(&path).map(|()| path)
    }

    pub fn remove_texts(&mut self) -> io::Result<()> {
        if std::mem::take(&mut self.has_texts) { self.disk.remove(TEXTS) } else { Ok(()) }
    }
}

pub fn join(directory: &[u8], name: &[u8]) -> Vec<u8> {
    [if directory == b"/" { b"" } else { directory }, b"/", name].concat()
}

impl Index<NodeId> for Root {
    type Output = Node;

    fn index(&self, id: NodeId) -> &Node {
        &self.nodes[id.0 as usize]
    }
}

impl IndexMut<NodeId> for Root {
    fn index_mut(&mut self, id: NodeId) -> &mut Node {
        &mut self.nodes[id.0 as usize]
    }
}
