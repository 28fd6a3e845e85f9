//! The names and files that a job has made its own, from which its changes are worked out at the end.

use std::collections::{HashMap, HashSet};

use ferry_model::{Status, Time};

use crate::root::{Identity, NodeId, Root};

/// Set in the inode numbers of the job's own files, to keep them apart from home's.
pub const OWN_INODE: u64 = 1 << 47;

/// What the job is about to do to a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Alteration {
    /// Rename or link it.
    Name,
    /// Change its mode or times.
    Status,
    Write,
    /// Throw its bytes away, which then need not be fetched.
    Truncate,
}

pub struct Kept {
    pub node: NodeId,
    /// The file on disk, as it was handed over.
    pub before: Status,
    /// The most that the job has set out to do to it.
    pub alteration: Alteration,
}

#[derive(Default)]
pub struct Owned {
    /// The nodes that became owned while their parent was not.
    pub(super) taken: Vec<NodeId>,
    /// Home's files that are now the job's, by their identity on disk.
    pub(super) kept: HashMap<Identity, Kept>,
    /// The size and time of each of its own files, when a program that may record them last looked.
    pub inspected: HashMap<Identity, (u64, Time)>,
    /// The modification times that were set rather than written.
    pub chosen_times: HashSet<Time>,
}

impl Owned {
    /// The owned names in one of home's directories.
    pub fn taken_in(&self, root: &Root, directory: NodeId) -> impl Iterator<Item = NodeId> {
        self.taken.iter().copied().filter(move |&node| root[node].parent == directory)
    }

    /// The owned names whose parents are not owned.
    pub fn tops(&self, root: &Root) -> Vec<NodeId> {
        self.taken.iter().copied().filter(|&node| !root[root[node].parent].seen.owned).collect()
    }

    /// All owned names.
    pub fn all(&self, root: &Root) -> impl Iterator<Item = NodeId> {
        self.tops(root).into_iter().flat_map(|top| root.subtree(top))
    }

    /// The bytes on disk of all that the job has written.
    pub fn bytes_written(&self, root: &Root) -> u64 {
        let files = self.all(root).filter_map(|node| root.disk.status(root.path(node)).ok()?);
        files.map(|status| status.blocks * 512).sum()
    }
}
