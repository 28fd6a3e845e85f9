//! The tree, as cache entries are checked against it and derived from it.

use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use ferry_cache::{Blobs, CacheEntry, Dependency, Depth, World};
use ferry_model::{Content, Kind, Reads, Snapshot, State, is_clean, path_of};
use foldhash::HashMap;

use crate::delivery::Delivery;
use crate::file_system::Reader;
use crate::spool::Spool;
use crate::tree::Tree;

/// The tree as one entry is checked against it. What the build may change is looked at by way of snapshots, so that
/// the commit can validate it; the system's files are looked at directly, which is several times faster.
pub struct Present<'t> {
    tree: &'t Tree,
    snapshots: [HashMap<Arc<Path>, Arc<Snapshot>>; 2],
    pub reads: Reads,
}

fn is_by_snapshot(dependency: &Dependency) -> bool {
    dependency.is_own || dependency.depth() == Depth::Listing
}

impl<'t> Present<'t> {
    pub fn new(tree: &'t Tree, entry: &CacheEntry) -> Self {
        let wanted = entry
            .dependencies
            .iter()
            .filter(|dependency| is_by_snapshot(dependency) && is_clean(path_of(&dependency.path)));
        let wanted: Vec<_> =
            wanted.map(|dependency| (path_of(&dependency.path).to_owned(), dependency.want())).collect();
        let mut snapshots: [HashMap<_, _>; 2] = Default::default();
        for snapshot in tree.describe(&wanted) {
            snapshots[usize::from(snapshot.is_listing())].insert(snapshot.path.clone(), snapshot);
        }
        Self { tree, snapshots, reads: Reads::default() }
    }
}

impl World for Present<'_> {
    fn state(&mut self, dependency: &Dependency) -> Option<State> {
        let path = path_of(&dependency.path);
        if !is_by_snapshot(dependency) {
            return self.tree.digests.state_of(path, dependency.aspects()).ok();
        }
        if dependency.depth() == Depth::Ensured {
            self.reads.ensured_directories.insert(path.to_owned());
        }
        let Some(snapshot) = self.snapshots[usize::from(dependency.depth() == Depth::Listing)].get(path)
        else {
            // Its directory is not there, or is yet to be made.
            self.reads.assumed_absent.push(path.to_owned());
            return self.tree.file_system().status_of(path).ok()?.is_none().then(State::default);
        };
        let state = &self.reads.add(snapshot.clone(), dependency.how()).snapshot.state;
        let is_whole =
            !matches!(state.kind, Kind::Withheld(_)) && state.listing().is_none_or(|it| !it.is_partial);
        is_whole.then(|| state.clone())
    }

    fn bytes(&mut self, dependency: &Dependency) -> Option<Box<dyn Read>> {
        open(self.tree, path_of(&dependency.path))
    }
}

fn open(tree: &Tree, path: &Path) -> Option<Box<dyn Read>> {
    let fs = tree.file_system();
    let status = fs.likely_status(path).filter(|status| status.is_file())?;
    Some(Box::new(Reader { file: fs.open_same(path, &status).ok()?, offset: 0 }))
}

/// What a result's job read, from the tree, and what it wrote.
pub struct HomeBlobs<'a> {
    tree: &'a Tree,
    data: &'a Spool,
}

impl<'a> HomeBlobs<'a> {
    pub fn new(tree: &'a Tree, delivery: &'a Delivery) -> Self {
        Self { tree, data: &delivery.data }
    }
}

impl Blobs for HomeBlobs<'_> {
    fn input(&self, snapshot: &Snapshot) -> Option<Box<dyn Read + '_>> {
        open(self.tree, &snapshot.path)
    }

    fn output(&self, content: Content) -> Option<Box<dyn Read + '_>> {
        Some(Box::new(Unread { spool: self.data, offset: content.offset, left: content.size }))
    }
}

struct Unread<'a> {
    spool: &'a Spool,
    offset: u64,
    left: u64,
}

impl Read for Unread<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.left.min(buffer.len() as u64) as usize;
        buffer[..length].copy_from_slice(&self.spool.read(self.offset, length)?);
        self.offset += length as u64;
        self.left -= length as u64;
        Ok(length)
    }
}
