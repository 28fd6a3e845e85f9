//! Results that wait for their commits, shown to a speculative run as if they were in the tree.
//!
//! Nothing here need be exact: what a speculative run has read is compared with the real tree before it counts.

use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::sync::Arc;

use ferry_model::{Content, Kind, Listing, Name, Rights, Snapshot, Stamp, State, Status, Want, Zone};
use foldhash::HashMap;

use crate::delivery::Delivery;
use crate::spool::Spool;
use crate::tree::Tree;

/// Keeps invented inode numbers apart from real ones.
const INVENTED_INODE: u64 = 1 << 46;

/// One result, as snapshots.
pub struct Layer {
    snapshots: Vec<(Arc<Snapshot>, Option<Content>)>,
    data: Arc<Spool>,
}

#[derive(Default)]
pub struct Overlay {
    /// Each name's layer, and its place there.
    entries: HashMap<Arc<Path>, (Arc<Layer>, usize)>,
    children: HashMap<Arc<Path>, Vec<Arc<Path>>>,
}

/// A snapshot in the project that is like `model`, which is one of a real directory there.
fn invent(tree: &Tree, model: &Snapshot, path: &Path, status: Status, kind: Kind) -> Arc<Snapshot> {
    let id = tree.new_id();
    let Status { device, uid, gid, .. } = model.state.status;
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
    let attributes = model.state.attributes & ferry_model::Attributes::LABEL;
    let state = State { kind, status, rights, attributes, ..State::default() };
    Arc::new(Snapshot { id, path: path.into(), zone: Zone::Project, temporary: false, state })
}

impl Layer {
    /// None if its job has seen nothing of the project.
    pub fn of(tree: &Tree, delivery: &Delivery) -> Option<Self> {
        let mut read = delivery.reads.snapshots.values().map(|read| &*read.snapshot);
        let model =
            read.find(|snapshot| snapshot.zone == Zone::Project && snapshot.state.kind == Kind::Directory)?;
        let mut model = model.clone();
        model.state.status.uid = tree.file_system().user();
        let now = tree.file_system().now();
        let mut snapshots = Vec::new();
        let mut add = |path: &Path, mode, size, stamp, kind, content| {
            let modified = if let Stamp::Set { modified, .. } = stamp { modified } else { now };
            let status = Status { mode, size, modified, ..Status::default() };
            snapshots.push((invent(tree, &model, path, status, kind), content));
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
        for file in &changes.files {
            let withheld = |why: &str| (0, Kind::Withheld(why.to_owned()));
            for name in &file.names {
                let (size, kind) = match file.content {
                    Some(_) if !file.holes.is_empty() => {
                        withheld("needs a sparse file that another job makes")
                    }
                    Some(content) => (content.size, Kind::File(Some(content.digest))),
                    None => withheld("needs a file that another job moves"),
                };
                add(name, Status::FILE | file.mode, size, file.stamp, kind, file.content);
            }
        }
        Some(Self { snapshots, data: delivery.data.clone() })
    }
}

impl Overlay {
    /// A later layer covers an earlier one.
    pub fn of(layers: impl Iterator<Item = Arc<Layer>>) -> Self {
        let mut overlay = Self::default();
        for layer in layers {
            for (place, (snapshot, _)) in layer.snapshots.iter().enumerate() {
                if overlay.entries.insert(snapshot.path.clone(), (layer.clone(), place)).is_none() {
                    let dir = snapshot.path.parent().unwrap_or(&snapshot.path);
                    overlay.children.entry(dir.into()).or_default().push(snapshot.path.clone());
                }
            }
        }
        overlay
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn layer_of(&self, path: &Path) -> Option<&Arc<Layer>> {
        self.entries.get(path).map(|(layer, _)| layer)
    }

    fn snapshot(&self, path: &Path) -> Option<&Arc<Snapshot>> {
        self.entries.get(path).map(|(layer, place)| &layer.snapshots[*place].0)
    }

    /// Whether a snapshot may differ from the tree's because of this overlay.
    pub fn shapes(&self, snapshot: &Snapshot) -> bool {
        self.entries.contains_key(&snapshot.path)
            || (snapshot.is_listing() && self.children.contains_key(&snapshot.path))
    }

    /// Where the bytes of one of its files are.
    pub fn bytes_of(&self, snapshot: &Snapshot) -> Option<(Arc<Spool>, Content)> {
        let (layer, place) = self.entries.get(&snapshot.path)?;
        Some((layer.data.clone(), layer.snapshots[*place].1?))
    }

    /// Corrects the tree's answers about `wanted`, and adds those that lie in directories which it lacks.
    pub fn cover<'w>(
        &self,
        tree: &Tree,
        snapshots: &mut Vec<Arc<Snapshot>>,
        wanted: impl Iterator<Item = (&'w Path, Want)>,
    ) {
        if self.is_empty() {
            return;
        }
        for snapshot in snapshots.iter_mut().filter(|snapshot| self.shapes(snapshot)) {
            *snapshot = match &snapshot.state.kind {
                Kind::Listing(listing) => self.listing(tree, snapshot, listing.names.clone()),
                _ => self.snapshot(&snapshot.path).unwrap_or(snapshot).clone(),
            };
        }
        for (path, want) in wanted {
            let is_listing = want == Want::Listing;
            let dir = if is_listing { path } else { path.parent().unwrap_or(path) };
            let Some(dir) = self.snapshot(dir).filter(|dir| dir.state.kind == Kind::Directory) else {
                continue;
            };
            if snapshots.iter().any(|answer| *answer.path == *path && answer.is_listing() == is_listing) {
                continue;
            }
            let inode = dir.state.status.inode;
            let dot = |name: &[u8]| Name { name: name.into(), inode, file_type: libc::DT_DIR };
            snapshots.push(match self.snapshot(path) {
                _ if is_listing => self.listing(tree, dir, vec![dot(b"."), dot(b"..")]),
                Some(snapshot) => snapshot.clone(),
                None => invent(tree, dir, path, Status::default(), Kind::Absent),
            });
        }
    }

    fn listing(&self, tree: &Tree, dir: &Snapshot, mut names: Vec<Name>) -> Arc<Snapshot> {
        let is_covered =
            |name: &[u8]| name != b"." && self.entries.contains_key(&*dir.path.join(OsStr::from_bytes(name)));
        names.retain(|name| !is_covered(&name.name));
        let snapshots =
            self.children.get(&dir.path).into_iter().flatten().filter_map(|path| self.snapshot(path));
        names.extend(snapshots.filter(|snapshot| snapshot.state.kind != Kind::Absent).map(|snapshot| Name {
            name: snapshot.path.file_name().unwrap_or_default().as_bytes().into(),
            inode: snapshot.state.status.inode,
            file_type: (snapshot.state.status.mode >> 12) as u8,
        }));
        let state = State { kind: Kind::Listing(Listing::new(names, false, false)), ..dir.state.clone() };
        Arc::new(Snapshot { id: tree.new_id(), state, ..dir.clone() })
    }
}
