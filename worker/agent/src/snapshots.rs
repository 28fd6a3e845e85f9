//! What a coordinator has said about its files, and which of it each attempt may rely on.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use ferry_model::{Snapshot, bytes_of};
use ferry_proto::{self as proto, convert};
use foldhash::HashMap;

/// About half a gigabyte; a coordinator that sends more is not building anything.
const MOST_SNAPSHOTS: usize = 2_000_000;

/// Snapshots by their paths.
#[derive(Default)]
pub struct Index {
    entries: HashMap<Box<[u8]>, Arc<Snapshot>>,
    listings: HashMap<Box<[u8]>, Arc<Snapshot>>,
}

impl Index {
    pub fn add(&mut self, snapshot: Arc<Snapshot>) {
        let table = if snapshot.is_listing() { &mut self.listings } else { &mut self.entries };
        table.insert(bytes_of(&snapshot.path).into(), snapshot);
    }

    pub fn get(&self, path: &[u8], listing: bool) -> Option<Arc<Snapshot>> {
        if listing { &self.listings } else { &self.entries }.get(path).cloned()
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
        if std::mem::replace(&mut self.generation, generation) != generation
            || self.stable_generation.is_none()
        {
            self.stable = Index::default();
            self.stable_generation = next_generation();
        }
    }

    pub fn get(&self, id: u64) -> Option<&Arc<Snapshot>> {
        self.by_id.get(&id)
    }

    /// Takes in the snapshots of one message, which must happen in the order of the messages.
    pub fn learn(&mut self, snapshots: proto::Facts) -> Result<Vec<Arc<Snapshot>>, &'static str> {
        let known =
            snapshots.known.iter().map(|id| self.by_id.get(id).cloned().ok_or("it named an unknown fact"));
        let mut given = known.collect::<Result<Vec<_>, _>>()?;
        for snapshot in snapshots.new {
            if self.by_id.remove(&snapshot.replaces).is_some_and(|old| old.is_stable()) {
                self.stable_generation = next_generation();
            }
            let snapshot = Arc::new(convert::snapshot(snapshot).ok_or("it sent a malformed fact")?);
            self.by_id.insert(snapshot.id, snapshot.clone());
            given.push(snapshot);
        }
        for snapshot in given.iter().filter(|snapshot| snapshot.is_stable()) {
            self.stable.add(snapshot.clone());
        }
        if self.by_id.len() > MOST_SNAPSHOTS { Err("it sent too many facts") } else { Ok(given) }
    }
}
