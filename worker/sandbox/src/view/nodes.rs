//! The tree of names that a slot has met, and what its disk holds for each. It outlives a job.

use std::io;
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use foldhash::HashMap;

use super::Identity;
use crate::attic::Attic;
use crate::disk::Disk;
use crate::shortcut::Sheet;
use ferry_model::{Digest, Holes, Snapshot, Use};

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
    pub seen: Seen,
    /// The last edition of the sheet that lets jobs open this name, or one by way of it, unasked.
    pub promised: u64,
}

pub struct Root {
    pub disk: Disk,
    pub attic: Option<Attic>,
    /// Counts jobs, from 1.
    pub job: u64,
    /// The bytes of all files ever copied in.
    pub filled: u64,
    pub sheet: Option<Sheet>,
    /// A name that was cleared though the sheet relies on it.
    pub broken_promise: Option<NodeId>,
    nodes: Vec<Node>,
    by_identity: HashMap<Identity, NodeId>,
}

impl Root {
    pub fn new(disk: Disk, attic: Option<Attic>) -> io::Result<Self> {
        let identity = disk.status(b"/")?.map(|status| status.identity());
        let mut root = Self {
            disk,
            attic,
            job: 0,
            filled: 0,
            sheet: Sheet::new(),
            broken_promise: None,
            nodes: Vec::new(),
            by_identity: HashMap::default(),
        };
        root.add(NodeId::ROOT, b"/".to_vec());
        root.placed(NodeId::ROOT, OnDisk::Directory { sets_group: false }, identity);
        Ok(root)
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

    pub fn is_seen(&self, node: NodeId) -> bool {
        self[node].seen.job == self.job
    }

    fn add(&mut self, parent: NodeId, path: Vec<u8>) -> NodeId {
        let (children, seen) = (HashMap::default(), Seen::default());
        self.nodes.push(Node {
            parent,
            path: path.into(),
            children,
            on_disk: OnDisk::Nothing,
            identity: None,
            seen,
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
        self.by_identity.extend(identity.map(|identity| (identity, node)));
    }

    /// Removes from disk whatever an earlier job needed at `node`.
    pub fn clear(&mut self, node: NodeId) -> io::Result<()> {
        if self[node].on_disk == OnDisk::Nothing {
            return Ok(());
        }
        self.disk.remove(&self[node].path)?;
        for gone in self.subtree(node) {
            if self.sheet.as_ref().is_some_and(|sheet| sheet.edition == self[gone].promised) {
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
