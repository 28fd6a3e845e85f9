//! The tree as one attempt of a guess sees it: under what the guesses before it hold.
//!
//! Nothing here need be exact: what the attempt has read is compared with the real tree before it counts.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use ferry_model::{Content, Kind, Listing, Name, Snapshot, State, Status, Want, Zone};
use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};

use crate::held::{Entry, Held, invent};
use crate::spool::Spool;
use crate::tree::Tree;

/// Before a guess's number, as the reason why its target is withheld. A worker sends it back as it ends the attempt.
const AWAITS: &str = "needs the file of guess ";

/// The default is that of a real job, and changes nothing.
#[derive(Default)]
pub struct Overlay {
    /// With the guess's own number.
    held: Option<(Arc<RwLock<Held>>, u64)>,
    /// The snapshots that are not the tree's, by their ids.
    shown: Mutex<HashMap<u64, Shown>>,
}

#[derive(Default)]
struct Shown {
    maker: Option<u64>,
    bytes: Option<(Arc<Spool>, Content)>,
}

impl Overlay {
    pub(crate) fn new(held: Arc<RwLock<Held>>, guess: u64) -> Self {
        Self { held: Some((held, guess)), shown: Mutex::default() }
    }

    /// Another view for the same guess, which has shown nothing yet.
    pub(crate) fn afresh(&self) -> Self {
        Self { held: self.held.clone(), shown: Mutex::default() }
    }

    pub fn shapes(&self, snapshot: &Snapshot) -> bool {
        self.held.is_some() && self.shown.lock().contains_key(&snapshot.id)
    }

    /// The guess of whose result a snapshot is.
    pub(crate) fn maker_of(&self, snapshot: &Snapshot) -> Option<u64> {
        self.shown.lock().get(&snapshot.id)?.maker
    }

    /// The guess whose target an attempt has come upon, if that is the reason why it ended.
    pub fn awaited(&self, reason: &str) -> Option<u64> {
        self.held.as_ref().and(reason.strip_prefix(AWAITS)?.parse().ok())
    }

    /// Where the bytes of one of its files are.
    pub fn bytes_of(&self, snapshot: &Snapshot) -> Option<(Arc<Spool>, Content)> {
        self.shown.lock().get(&snapshot.id)?.bytes.clone()
    }

    /// Corrects the tree's answers about `wanted`, and adds those that lie in directories which it lacks.
    pub fn cover<'w>(
        &self,
        tree: &Tree,
        snapshots: &mut Vec<Arc<Snapshot>>,
        wanted: impl Iterator<Item = (&'w Path, Want)>,
    ) {
        let Some((held, guess)) = &self.held else { return };
        let mut view = View { tree, held: &held.read(), guess: *guess, shown: &mut self.shown.lock() };
        for snapshot in snapshots.iter_mut().filter(|snapshot| snapshot.zone == Zone::Project) {
            let over = match &snapshot.state.kind {
                Kind::Listing(listing) if view.has_names_in(&snapshot.path) => {
                    Some(view.listing(snapshot, listing.names.clone()))
                }
                Kind::Listing(_) => None,
                // Many jobs make one directory, and a target that is named after one seldom replaces it.
                Kind::Directory if !view.is_replaced(&snapshot.path) => None,
                _ => view.entry(&snapshot.path, snapshot),
            };
            *snapshot = over.unwrap_or_else(|| snapshot.clone());
        }
        for (path, want) in wanted {
            let is_listing = want == Want::Listing;
            let Some(dir) = view.directory(if is_listing { path } else { path.parent().unwrap_or(path) })
            else {
                continue;
            };
            if snapshots.iter().any(|answer| *answer.path == *path && answer.is_listing() == is_listing) {
                continue;
            }
            let inode = dir.state.status.inode;
            let dot = |name: &[u8]| Name { name: name.into(), inode, file_type: libc::DT_DIR };
            snapshots.push(match is_listing {
                true => view.listing(&dir, vec![dot(b"."), dot(b"..")]),
                false => view.entry(path, &dir).unwrap_or_else(|| view.invent(&dir, path, Kind::Absent)),
            });
        }
    }
}

struct View<'a> {
    tree: &'a Tree,
    held: &'a Held,
    guess: u64,
    shown: &'a mut HashMap<u64, Shown>,
}

impl View<'_> {
    fn made(&self, path: &Path) -> Option<&Arc<Snapshot>> {
        match self.held.before(self.guess, path)? {
            (_, Entry::Made(snapshot, _)) => Some(snapshot),
            (_, Entry::Awaited) => None,
        }
    }

    fn directory(&self, path: &Path) -> Option<Arc<Snapshot>> {
        self.made(path).filter(|it| it.state.kind == Kind::Directory).cloned()
    }

    fn is_replaced(&self, directory: &Path) -> bool {
        self.made(directory).is_some_and(|it| it.state.kind != Kind::Directory)
    }

    fn has_names_in(&self, dir: &Path) -> bool {
        self.held.names_in(dir).any(|path| self.held.before(self.guess, path).is_some())
    }

    fn invent(&mut self, model: &Snapshot, path: &Path, kind: Kind) -> Arc<Snapshot> {
        let snapshot = invent(self.tree, model, path, Status::default(), kind);
        self.shown.insert(snapshot.id, Shown::default());
        snapshot
    }

    fn entry(&mut self, path: &Path, model: &Snapshot) -> Option<Arc<Snapshot>> {
        Some(match self.held.before(self.guess, path)? {
            (maker, Entry::Awaited) => self.invent(model, path, Kind::Withheld(format!("{AWAITS}{maker}"))),
            (maker, Entry::Made(snapshot, bytes)) => {
                self.shown.insert(snapshot.id, Shown { maker: Some(maker), bytes: bytes.clone() });
                snapshot.clone()
            }
        })
    }

    fn listing(&mut self, dir: &Snapshot, mut names: Vec<Name>) -> Arc<Snapshot> {
        let entry_at = |path: &Path| self.held.before(self.guess, path).map(|(_, entry)| entry);
        let is_covered =
            |name: &[u8]| name != b"." && entry_at(&dir.path.join(OsStr::from_bytes(name))).is_some();
        names.retain(|name| !is_covered(&name.name));
        names.extend(self.held.names_in(&dir.path).filter_map(|path| {
            let (inode, file_type) = match entry_at(path)? {
                Entry::Awaited => (dir.state.status.inode, libc::DT_UNKNOWN),
                Entry::Made(it, _) if it.state.kind == Kind::Absent => return None,
                Entry::Made(it, _) => (it.state.status.inode, (it.state.status.mode >> 12) as u8),
            };
            Some(Name { name: path.file_name()?.as_bytes().into(), inode, file_type })
        }));
        let state = State { kind: Kind::Listing(Listing::new(names, false, false)), ..dir.state.clone() };
        let id = self.tree.new_id();
        self.shown.insert(id, Shown::default());
        Arc::new(Snapshot { id, state, ..dir.clone() })
    }
}
