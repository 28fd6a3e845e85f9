//! The tree, as cache entries are checked against it and derived from it.

use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ferry_cache::{Blobs, CacheEntry, Dependency, Depth, World};
use ferry_model::{Content, Kind, Reads, Snapshot, State, bytes_of, is_clean, path_of};
use foldhash::HashMap;

use crate::delivery::Delivery;
use crate::file_system::Reader;
use crate::recent::Turn;
use crate::spool::Spool;
use crate::tree::Tree;

/// The tree as one entry is checked against it. What the build may change is looked at by way of snapshots, so that
/// the commit can validate it; the system's files are looked at directly, which is several times faster.
pub struct Present<'t> {
    tree: &'t Tree,
    began: Turn,
    /// For each dependency in turn, as far as that is known beforehand.
    found: std::vec::IntoIter<Found>,
    pub reads: Reads,
}

enum Found {
    Snapshot(Arc<Snapshot>),
    System(Box<State>),
    Nothing,
}

fn is_by_snapshot(dependency: &Dependency) -> bool {
    dependency.is_own || dependency.depth() == Depth::Listing
}

impl<'t> Present<'t> {
    pub fn new(tree: &'t Tree, entry: &CacheEntry) -> Self {
        let memory = tree.recall();
        let began = memory.turn;
        let recall = |dependency: &Dependency| {
            let path = path_of(&dependency.path);
            if !is_by_snapshot(dependency) {
                return memory.state(path, dependency.aspects()).map(|state| Found::System(state.into()));
            }
            let snapshot = memory.snapshot(path, dependency.depth() == Depth::Listing)?;
            let lacks_digest =
                dependency.depth() == Depth::Content && snapshot.state.kind == Kind::File(None);
            (!lacks_digest).then_some(Found::Snapshot(snapshot))
        };
        let mut found =
            Vec::from_iter(entry.dependencies.iter().map(|it| recall(it).unwrap_or(Found::Nothing)));

        let mut lacking =
            Vec::from_iter(entry.dependencies.iter().zip(&mut found).filter(|(dependency, found)| {
                matches!(found, Found::Nothing)
                    && is_by_snapshot(dependency)
                    && is_clean(path_of(&dependency.path))
            }));
        let wanted = Vec::from_iter(lacking.iter().map(|(it, _)| (path_of(&it.path).to_owned(), it.want())));
        let above =
            |(path, _): &(PathBuf, _)| path.ancestors().skip(1).find_map(|dir| memory.snapshot(dir, false));
        let known = Vec::from_iter(wanted.iter().filter_map(above));
        drop(memory);
        let snapshots = tree.describe_below(known, &wanted);
        let mut memory = tree.recall();
        let mut by_path = HashMap::default();
        for snapshot in &snapshots {
            memory.keep_snapshot(snapshot, began);
            by_path.insert((bytes_of(&snapshot.path), snapshot.is_listing()), snapshot);
        }
        for (dependency, found) in &mut lacking {
            if let Some(&snapshot) =
                by_path.get(&(&dependency.path[..], dependency.depth() == Depth::Listing))
            {
                **found = Found::Snapshot(snapshot.clone());
            }
        }
        let mut reads = Reads::default();
        reads.snapshots.reserve(found.len());
        Self { tree, began, found: found.into_iter(), reads }
    }

    /// A search along `PATH` passes over a directory that the user may not enter.
    fn searched(&mut self, dependency: &Dependency) -> Option<State> {
        let path = path_of(&dependency.path);
        match self.tree.file_system().status_of(path) {
            Ok(Some(_)) => return Some(State::of_kind(Kind::File(None))),
            Ok(None) if dependency.is_own => self.reads.assumed_absent.push(path.to_owned()),
            Ok(None) => {
                self.tree.recall().keep_state(path, dependency.aspects(), State::default(), self.began)
            }
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {}
            Err(_) => return None,
        }
        Some(State::default())
    }
}

impl World for Present<'_> {
    fn state(&mut self, dependency: &Dependency) -> Option<State> {
        let path = path_of(&dependency.path);
        let snapshot = match self.found.next()? {
            Found::Snapshot(snapshot) => Some(snapshot),
            Found::System(state) => return Some(*state),
            Found::Nothing if dependency.is_of_search && dependency.depth() == Depth::Absent => {
                return self.searched(dependency);
            }
            Found::Nothing if is_by_snapshot(dependency) => None,
            Found::Nothing => {
                let state = self.tree.digests.state_of(path, dependency.aspects()).ok()?;
                self.tree.recall().keep_state(path, dependency.aspects(), state.clone(), self.began);
                return Some(state);
            }
        };
        if dependency.depth() == Depth::Ensured {
            self.reads.ensured_directories.insert(path.to_owned());
        }
        let Some(snapshot) = snapshot else {
            // Its directory is not there, or is yet to be made.
            self.reads.assumed_absent.push(path.to_owned());
            return self.tree.file_system().status_of(path).ok()?.is_none().then(State::default);
        };
        let state = &self.reads.add(snapshot, dependency.how()).snapshot.state;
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
