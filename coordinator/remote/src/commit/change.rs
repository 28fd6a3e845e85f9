//! What a job changed, as its worker reports it. Nothing here has been checked against the tree.

use std::path::{Path, PathBuf};

use crate::files::{Digest, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stamp {
    Kept,
    /// The present time here. The value is the worker's, and only puts outputs in order.
    Written(Time),
    Set {
        accessed: Time,
        modified: Time,
    },
}

/// Where a file's bytes are in the attempt's spool.
#[derive(Clone, Copy, Debug)]
pub struct Content {
    pub digest: Digest,
    pub offset: u64,
    pub size: u64,
}

/// One inode, with all the names under which the job left it.
#[derive(Clone, Debug)]
pub struct FileChange {
    /// At least one.
    pub names: Vec<PathBuf>,
    /// The name that the inode has here, unless the job made it.
    pub origin: Option<PathBuf>,
    /// None only if there is an origin, whose bytes are unchanged.
    pub content: Option<Content>,
    pub mode: u32,
    pub stamp: Stamp,
}

#[derive(Clone, Debug)]
pub struct DirectoryChange {
    pub path: PathBuf,
    pub mode: Option<u32>,
    pub stamp: Stamp,
}

#[derive(Clone, Debug)]
pub struct LinkChange {
    pub path: PathBuf,
    pub target: PathBuf,
    pub stamp: Stamp,
}

#[derive(Clone, Debug, Default)]
pub struct Changes {
    /// Innermost first.
    pub removals: Vec<PathBuf>,
    /// Outermost first.
    pub directories: Vec<DirectoryChange>,
    pub links: Vec<LinkChange>,
    pub files: Vec<FileChange>,
    /// The sum of the files' sizes.
    pub bytes: u64,
}

impl Changes {
    /// The names of the files and links that are to be there afterwards.
    pub fn leaves(&self) -> impl Iterator<Item = &Path> {
        let files = self.files.iter().flat_map(|file| &file.names);
        files.chain(self.links.iter().map(|link| &link.path)).map(PathBuf::as_path)
    }

    /// Every name that is added, changed or removed.
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        let others = self.removals.iter().chain(self.directories.iter().map(|directory| &directory.path));
        others.map(PathBuf::as_path).chain(self.leaves())
    }

    pub fn stamps(&self) -> impl Iterator<Item = Stamp> {
        let stamps = self.files.iter().map(|file| file.stamp).chain(self.links.iter().map(|link| link.stamp));
        stamps.chain(self.directories.iter().map(|directory| directory.stamp))
    }
}
