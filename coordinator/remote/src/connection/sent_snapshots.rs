//! Which snapshots one worker has been sent, so that each crosses the connection once.

use std::ffi::OsString;
use std::sync::Arc;

use ferry_model::Snapshot;
use ferry_proto as proto;
use ferry_tree::ByPath;
use foldhash::{HashMap, HashSet};

#[derive(Default)]
pub struct SentSnapshots {
    /// The id last sent for each path: of its entry, and of its listing.
    latest: [ByPath<u64>; 2],
    /// Those snapshots, and every stable one, which any attempt may still be using.
    by_id: HashMap<u64, Arc<Snapshot>>,
    pub reads: proto::KnownReads,
    generation: u64,
    /// For each suffix, how many of the toolchain files that such jobs read have been sent in this generation.
    foretold: HashMap<OsString, usize>,
}

impl SentSnapshots {
    pub fn snapshot(&self, id: u64) -> Option<&Arc<Snapshot>> {
        self.by_id.get(&id)
    }

    pub fn foretold(&self, suffix: &OsString, generation: u64) -> usize {
        self.foretold.get(suffix).copied().filter(|_| generation == self.generation).unwrap_or(0)
    }

    /// Gives the epoch to name, which never goes back.
    pub fn foretell(&mut self, suffix: &OsString, count: usize, generation: u64) -> u64 {
        if generation > self.generation {
            self.generation = generation;
            self.foretold.clear();
        }
        if generation == self.generation {
            let known = self.foretold.entry(suffix.clone()).or_default();
            *known = count.max(*known);
        }
        self.generation
    }

    /// The message must be queued before the next call.
    pub fn tell(&mut self, snapshots: &[Arc<Snapshot>]) -> proto::Facts {
        let mut message = proto::Facts::default();
        let mut seen = HashSet::with_capacity_and_hasher(snapshots.len(), Default::default());
        for snapshot in snapshots
            .iter()
            .filter(|snapshot| seen.insert((snapshot.path.as_os_str(), snapshot.is_listing())))
        {
            let replaces = self.latest[usize::from(snapshot.is_listing())]
                .insert(snapshot.path.clone(), snapshot.id)
                .unwrap_or(0);
            if replaces == snapshot.id {
                message.known.push(snapshot.id);
                continue;
            }
            if self.by_id.get(&replaces).is_some_and(|old| !old.is_stable()) {
                self.by_id.remove(&replaces);
            }
            self.by_id.insert(snapshot.id, snapshot.clone());
            message.new.push(proto::convert::pack_snapshot(snapshot, replaces));
        }
        message
    }
}
