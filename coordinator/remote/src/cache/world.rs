//! The tree, as entries are checked against it and derived from it.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use ferry_cache::{Blobs, CacheEntry, Dependency, Depth, World};
use ferry_model::{Content, Kind, Reads, Snapshot, State, is_clean, path_of};
use ferry_tree::{Delivery, Digests, Spool, Tree, likely_status, state_of, status_of};
use foldhash::HashMap;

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
            return state_of(path, dependency.aspects(), &self.tree.digests).ok();
        }
        if dependency.depth() == Depth::Ensured {
            self.reads.ensured_directories.insert(path.to_owned());
        }
        let Some(snapshot) = self.snapshots[usize::from(dependency.depth() == Depth::Listing)].get(path)
        else {
            // Its directory is not there, or is yet to be made.
            self.reads.assumed_absent.push(path.to_owned());
            return status_of(path).ok()?.is_none().then(State::default);
        };
        let state = &self.reads.add(snapshot.clone(), dependency.how()).snapshot.state;
        let is_whole =
            !matches!(state.kind, Kind::Withheld(_)) && state.listing().is_none_or(|it| !it.is_partial);
        is_whole.then(|| state.clone())
    }

    fn bytes(&mut self, dependency: &Dependency) -> Option<Box<dyn Read>> {
        open(path_of(&dependency.path))
    }
}

fn open(path: &Path) -> Option<Box<dyn Read>> {
    let file: File = Digests::open(path, &likely_status(path).filter(|status| status.is_file())?).ok()?;
    Some(Box::new(file))
}

/// What a result's job read, from the tree, and what it wrote.
pub struct HomeBlobs<'a>(pub &'a Delivery);

impl Blobs for HomeBlobs<'_> {
    fn input(&self, snapshot: &Snapshot) -> Option<Box<dyn Read + '_>> {
        open(&snapshot.path)
    }

    fn output(&self, content: Content) -> Option<Box<dyn Read + '_>> {
        Some(Box::new(Unread { spool: &self.0.data, offset: content.offset, left: content.size }))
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
