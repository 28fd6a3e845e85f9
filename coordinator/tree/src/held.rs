//! What the tree will hold if the guesses are right: the files of their results, and the targets that are still awaited.
//!
//! Guesses are known by numbers that rise in the order in which their makes will come to them.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use std::sync::Arc;

use ferry_model::{Attributes, Content, Kind, Rights, Snapshot, Stamp, State, Status, Zone};
use foldhash::HashMap;

use crate::delivery::Delivery;
use crate::spool::Spool;
use crate::tree::Tree;

/// Keeps invented inode numbers apart from real ones.
const INVENTED_INODE: u64 = 1 << 46;

/// What one guess puts at one name.
#[derive(Clone)]
pub enum Entry {
    /// It is the guess's target, and there is no result yet.
    Awaited,
    /// With a file's bytes.
    Made(Arc<Snapshot>, Option<(Arc<Spool>, Content)>),
}

#[derive(Default)]
pub struct Held {
    entries: HashMap<Arc<Path>, BTreeMap<u64, Entry>>,
    children: HashMap<Arc<Path>, BTreeSet<Arc<Path>>>,
    names: HashMap<u64, Vec<Arc<Path>>>,
}

impl Held {
    /// What the last guess before `guess` has at `path`, with that one's number.
    pub fn before(&self, guess: u64, path: &Path) -> Option<(u64, &Entry)> {
        self.entries.get(path)?.range(..guess).next_back().map(|(&maker, entry)| (maker, entry))
    }

    pub fn names_in(&self, dir: &Path) -> impl Iterator<Item = &Arc<Path>> {
        self.children.get(dir).into_iter().flatten()
    }

    pub fn add(&mut self, guess: u64, path: Arc<Path>, entry: Entry) {
        if let Some(dir) = path.parent() {
            self.children.entry(dir.into()).or_default().insert(path.clone());
        }
        self.entries.entry(path.clone()).or_default().insert(guess, entry);
        self.names.entry(guess).or_default().push(path);
    }

    /// Gives the names that it had.
    pub fn remove(&mut self, guess: u64) -> Vec<Arc<Path>> {
        let names = self.names.remove(&guess).unwrap_or_default();
        for path in &names {
            let Some(entries) = self.entries.get_mut(path) else { continue };
            entries.remove(&guess);
            if entries.is_empty() {
                self.entries.remove(path);
                path.parent().and_then(|dir| self.children.get_mut(dir)).map(|names| names.remove(path));
            }
        }
        names
    }
}

/// A snapshot in the project that is like `model`, which is one of a directory there.
pub fn invent(tree: &Tree, model: &Snapshot, path: &Path, status: Status, kind: Kind) -> Arc<Snapshot> {
    let id = tree.new_id();
    let Status { device, gid, .. } = model.state.status;
    let uid = tree.file_system().user();
    let status = Status {
        device,
        uid,
        gid,
        links: 1,
        inode: INVENTED_INODE | id,
        blocks: status.size.div_ceil(512),
        accessed: status.modified,
        changed: status.modified,
        ..status
    };
    let mut rights = Rights::from_bits(status.mode >> 6);
    rights.write |= uid == 0;
    let attributes = model.state.attributes & Attributes::LABEL;
    let state = State { kind, status, rights, attributes, ..State::default() };
    Arc::new(Snapshot { id, path: path.into(), zone: Zone::Project, temporary: false, state })
}

/// A result as entries. It has none if its job has seen nothing of the project.
pub fn entries_of(tree: &Tree, delivery: &Delivery) -> Vec<(Arc<Path>, Entry)> {
    let read = || delivery.reads.snapshots.values().map(|read| &*read.snapshot);
    let directories = read().filter(|it| it.zone == Zone::Project && it.state.kind == Kind::Directory);
    let Some(model) = directories.min_by_key(|it| it.id) else { return Vec::new() };
    let now = tree.file_system().now();
    let mut entries = Vec::new();
    let mut add = |path: &Path, mode, size, stamp, kind, content: Option<Content>| {
        let modified = if let Stamp::Set { modified, .. } = stamp { modified } else { now };
        let snapshot = invent(tree, model, path, Status { mode, size, modified, ..Status::default() }, kind);
        let bytes = content.map(|content| (delivery.data.clone(), content));
        entries.push((snapshot.path.clone(), Entry::Made(snapshot, bytes)));
    };
    let changes = &delivery.changes;
    for path in &changes.removals {
        add(path, 0, 0, Stamp::Kept, Kind::Absent, None);
    }
    for (directory, mode) in changes.directories.iter().filter_map(|it| Some((it, it.mode?))) {
        add(&directory.path, Status::DIRECTORY | mode, 0, directory.stamp, Kind::Directory, None);
    }
    for link in &changes.links {
        let target = link.target.clone().into_os_string().into_vec();
        add(&link.path, Status::LINK | 0o777, target.len() as u64, link.stamp, Kind::Link(target), None);
    }
    let mut unshown = Vec::new();
    for file in &changes.files {
        for name in &file.names {
            match file.content.filter(|_| file.holes.is_empty()) {
                Some(content) => {
                    let kind = Kind::File(Some(content.digest));
                    add(name, Status::FILE | file.mode, content.size, file.stamp, kind, Some(content));
                }
                // Its bytes stay where they are.
                None if file.content.is_none() && file.origin.as_ref() == Some(name) => {}
                // A file that is sparse or only moved is there for others once it is in the tree.
                None => unshown.push((name.as_path().into(), Entry::Awaited)),
            }
        }
    }
    entries.extend(unshown);
    entries
}
