//! What a job looked at, and how closely.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use foldhash::fast::FixedState;

use crate::{Aspects, Kind, Snapshot, Want, path_of};

/// How much of a snapshot a job saw. Each includes those before it that apply to the snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Use {
    /// An entry's type and mode, and a link's target. Of a listing, only the names that were missed in it.
    Exists,
    /// All that `stat` says.
    Metadata,
    Content,
    Listed,
    /// Listed again and again by a job that sleeps in between: it waits for a name to come or go.
    Watched,
}

#[derive(Clone)]
pub struct Read {
    pub snapshot: Arc<Snapshot>,
    pub how: Use,
    /// Names that the job found not to be in this listing.
    pub missed: Vec<Missed>,
    /// Its place among the job's reads.
    pub order: usize,
}

#[derive(Clone)]
pub struct Missed {
    pub name: Vec<u8>,
    pub order: usize,
}

impl Read {
    /// What a like job should be sent.
    pub fn want(&self) -> Want {
        match self.how {
            _ if self.snapshot.is_listing() => Want::Listing,
            Use::Content => Want::Digest,
            _ => Want::Entry,
        }
    }

    pub fn missed_paths(&self) -> impl Iterator<Item = PathBuf> {
        self.missed.iter().map(|missed| self.snapshot.path.join(path_of(&missed.name)))
    }

    /// What must not have changed while the job ran, for its result to be committed.
    ///
    /// A local run could have come just before a `touch` of a file that it read, or before another job's change of a
    /// directory. But a stable snapshot may be older than the job.
    pub fn aspects_at_commit(&self) -> Aspects {
        let more = match (&self.snapshot.state.kind, self.how) {
            (Kind::File(_), Use::Exists) => Aspects::empty(),
            (Kind::File(Some(_)), Use::Content) if self.snapshot.is_stable() => {
                Aspects::CONTENT | Aspects::SIZE | Aspects::TIME
            }
            (Kind::File(Some(_)), Use::Content) => Aspects::CONTENT,
            (Kind::File(_), _) => Aspects::SIZE | Aspects::TIME,
            _ => Aspects::empty(),
        };
        Aspects::MODE | Aspects::OWNER | more
    }
}

#[derive(Clone, Default)]
pub struct Reads {
    /// By the ids of their snapshots. The coordinator chooses those, so the hash needs no key, and the order of
    /// validation is the same in every run.
    pub snapshots: HashMap<u64, Read, FixedState>,
    /// Paths that the job took to be absent without asking.
    pub assumed_absent: Vec<PathBuf>,
    /// Absent paths at which the job makes a directory, and would go on in the same way if one were there.
    pub ensured_directories: HashSet<PathBuf>,
    /// When the job was known to have ended. Any check that began later speaks for it too.
    pub as_of: Option<Instant>,
    count: usize,
}

impl Reads {
    pub fn add(&mut self, snapshot: Arc<Snapshot>, how: Use) -> &mut Read {
        self.count += 1;
        let new = Read { snapshot, how, missed: Vec::new(), order: self.count };
        let read = self.snapshots.entry(new.snapshot.id).or_insert(new);
        read.how = read.how.max(how);
        read
    }

    pub fn add_missed(&mut self, listing: Arc<Snapshot>, name: Vec<u8>) {
        let order = self.count + 1;
        self.add(listing, Use::Exists).missed.push(Missed { name, order });
    }

    /// The files whose bytes the job depends on.
    pub fn opened(&self) -> impl Iterator<Item = &Snapshot> {
        self.snapshots.values().filter(|read| read.how == Use::Content).map(|read| &*read.snapshot)
    }
}
