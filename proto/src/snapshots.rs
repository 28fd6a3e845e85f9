//! What a coordinator has said about its files, and which of it each attempt may rely on.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use ferry_model::{Kind, Snapshot, bytes_of, split_path};
use foldhash::HashMap;

use crate::{self as proto, Read, Use, convert};

/// About half a gigabyte; a coordinator that sends more is not building anything.
const MOST_SNAPSHOTS: usize = 2_000_000;

/// Snapshots by their paths.
#[derive(Default)]
pub struct Index {
    entries: HashMap<Box<[u8]>, Arc<Snapshot>>,
    listings: HashMap<Box<[u8]>, Arc<Snapshot>>,
}

impl Index {
    pub fn get(&self, path: &[u8], listing: bool) -> Option<Arc<Snapshot>> {
        if listing { &self.listings } else { &self.entries }.get(path).cloned()
    }
}

impl Extend<Arc<Snapshot>> for Index {
    fn extend<T: IntoIterator<Item = Arc<Snapshot>>>(&mut self, snapshots: T) {
        for snapshot in snapshots {
            let table = if snapshot.is_listing() { &mut self.listings } else { &mut self.entries };
            table.insert(bytes_of(&snapshot.path).into(), snapshot);
        }
    }
}

/// What the snapshots in hand say of a path.
pub enum Known {
    Present(Arc<Snapshot>),
    /// With the read that shows it.
    Absent(Read),
    Withheld(String),
    /// It is not among the shared names of a directory that has others too.
    NotShared,
    Nothing,
}

/// `in_hand` is as [`Index::get`].
pub fn look_up(path: &[u8], in_hand: impl Fn(&[u8], bool) -> Option<Arc<Snapshot>>) -> Known {
    if let Some(snapshot) = in_hand(path, false) {
        return match &snapshot.state.kind {
            Kind::File(_) | Kind::Directory | Kind::Link(_) => Known::Present(snapshot),
            Kind::Withheld(reason) => Known::Withheld(reason.clone()),
            _ => Known::Absent(Read::new(snapshot.id, Use::Exists, b"")),
        };
    }
    let (directory, name) = split_path(path);
    let Some(directory) = in_hand(directory, true) else { return Known::Nothing };
    match directory.state.listing().filter(|names| !name.is_empty() && !names.has(name)) {
        Some(names) if names.is_partial => Known::NotShared,
        Some(_) => Known::Absent(Read::new(directory.id, Use::Absent, name)),
        None => Known::Nothing,
    }
}

impl Read {
    pub fn new(snapshot: u64, how: Use, name: &[u8]) -> Self {
        Self { fact: snapshot, how: how.into(), name: name.to_vec() }
    }

    pub fn add_to(self, reads: &mut Vec<Self>) {
        match reads.last_mut() {
            // Most files are looked up and then opened, and the second use includes the first.
            Some(last) if last.fact == self.fact && last.name.is_empty() && self.name.is_empty() => {
                *last = self
            }
            _ => reads.push(self),
        }
    }
}

/// All that one session has been told.
#[derive(Default)]
pub struct Snapshots {
    by_id: HashMap<u64, Arc<Snapshot>>,
    pub stable: Index,
    generation: u64,
    /// Unlike that of any other session, and new whenever a stable snapshot ends. None before the first job.
    pub stable_generation: Option<u64>,
}

fn next_generation() -> Option<u64> {
    static LAST: AtomicU64 = AtomicU64::new(0);
    Some(LAST.fetch_add(1, Ordering::Relaxed))
}

impl Snapshots {
    pub fn enter_generation(&mut self, generation: u64) {
        let is_new = std::mem::replace(&mut self.generation, generation) != generation;
        if is_new || self.stable_generation.is_none() {
            self.stable = Index::default();
            self.stable_generation = next_generation();
        }
    }

    pub fn get(&self, id: u64) -> Option<&Arc<Snapshot>> {
        self.by_id.get(&id)
    }

    pub fn is_stable(&self, id: u64) -> bool {
        self.get(id).is_some_and(|snapshot| snapshot.is_stable())
    }

    /// Takes in the snapshots of one message, which must happen in the order of the messages.
    pub fn learn(&mut self, snapshots: proto::Facts) -> Result<Vec<Arc<Snapshot>>, &'static str> {
        let known = snapshots
            .known
            .iter()
            .map(|id| self.by_id.get(id).cloned().ok_or("it named an unknown snapshot"));
        let mut given = known.collect::<Result<Vec<_>, _>>()?;
        for snapshot in snapshots.new {
            if self.by_id.remove(&snapshot.replaces).is_some_and(|old| old.is_stable()) {
                self.stable_generation = next_generation();
            }
            let snapshot = Arc::new(convert::snapshot(snapshot).ok_or("it sent a malformed snapshot")?);
            self.by_id.insert(snapshot.id, snapshot.clone());
            given.push(snapshot);
        }
        self.stable.extend(given.iter().filter(|snapshot| snapshot.is_stable()).cloned());
        if self.by_id.len() > MOST_SNAPSHOTS { Err("it sent too many snapshots") } else { Ok(given) }
    }
}
