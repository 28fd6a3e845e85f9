//! What is stored, what is held, and what was used longest ago. No I/O.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use ferry_model::Digest;
use parking_lot::Mutex;

use crate::seal::Seal;

/// Files take whole blocks, and 50,000 tiny ones must count for the room they use.
pub(crate) const BLOCK: u64 = 4096;

/// One client. Scopes share no files, so that none can learn what another has stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Scope(pub [u8; 32]);

/// What a blob is filed under.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    pub scope: Scope,
    pub digest: Digest,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// The sizes of all blobs, added up.
    pub bytes: u64,
    pub blobs: u64,
    /// Calls of `get` that gave a blob.
    pub hits: u64,
    pub misses: u64,
}

/// `None` until the file has been hashed. Its lock is held while the file is checked or replaced.
pub(crate) type SharedSeal = Arc<Mutex<Option<Seal>>>;

#[derive(Default)]
struct Entry {
    /// `None` while a held key has no file: it is being written, or was found damaged.
    size: Option<u64>,
    holds: usize,
    /// Its place in `idle`, while nothing holds it.
    released: u64,
    seal: SharedSeal,
}

#[derive(Default)]
pub(crate) struct Index {
    entries: HashMap<Key, Entry>,
    idle: BTreeMap<u64, Key>,
    releases: u64,
    pub limit: u64,
    /// The room that blobs take, and those being written.
    occupied: u64,
    /// The part of that which `idle` takes.
    evictable: u64,
    stats: Stats,
}

pub(crate) fn footprint(size: u64) -> u64 {
    size.max(1).next_multiple_of(BLOCK)
}

impl Index {
    /// `blobs` gives keys and sizes, oldest first.
    pub fn new(limit: u64, blobs: impl Iterator<Item = (Key, u64)>) -> Self {
        let mut index = Self { limit, ..Self::default() };
        for (key, size) in blobs {
            index.hold(key);
            index.set_size(&key, Some(size));
            index.release(&key);
        }
        index
    }

    pub fn contains(&self, key: &Key) -> bool {
        self.entries.get(key).is_some_and(|entry| entry.size.is_some())
    }

    pub fn stats(&self) -> Stats {
        self.stats
    }

    pub fn count_lookup(&mut self, hit: bool) {
        *if hit { &mut self.stats.hits } else { &mut self.stats.misses } += 1;
    }

    pub fn hold(&mut self, key: Key) -> SharedSeal {
        let entry = self.entries.entry(key).or_default();
        if let (0, Some(size)) = (entry.holds, entry.size) {
            self.idle.remove(&entry.released);
            self.evictable -= footprint(size);
        }
        entry.holds += 1;
        entry.seal.clone()
    }

    pub fn release(&mut self, key: &Key) {
        let Some(entry) = self.entries.get_mut(key) else { return };
        entry.holds -= 1;
        if let (0, Some(size)) = (entry.holds, entry.size) {
            self.evictable += footprint(size);
            self.releases += 1;
            entry.released = self.releases;
            self.idle.insert(self.releases, *key);
        } else if entry.holds == 0 {
            self.entries.remove(key);
        }
    }

    /// Records the file that a held key now has, or that it has none.
    pub fn set_size(&mut self, key: &Key, size: Option<u64>) {
        let Some(entry) = self.entries.get_mut(key) else { return };
        if let Some(old) = std::mem::replace(&mut entry.size, size) {
            self.occupied -= footprint(old);
            self.stats.bytes -= old;
            self.stats.blobs -= 1;
        }
        if let Some(new) = size {
            self.occupied += footprint(new);
            self.stats.bytes += new;
            self.stats.blobs += 1;
        }
    }

    /// A file being written, which took `old` bytes, now takes `new`.
    pub fn resize_incoming(&mut self, old: u64, new: u64) {
        self.occupied = self.occupied - old + new;
    }

    pub fn occupied(&self) -> u64 {
        self.occupied
    }

    pub fn in_use(&self) -> u64 {
        self.occupied - self.evictable
    }

    pub fn is_over_limit(&self) -> bool {
        self.occupied > self.limit
    }

    /// Forgets the blob that was released longest ago. The caller removes its file.
    pub fn take_oldest(&mut self) -> Option<Key> {
        let key = *self.idle.first_key_value()?.1;
        self.hold(key);
        self.set_size(&key, None);
        self.entries.remove(&key);
        Some(key)
    }
}
