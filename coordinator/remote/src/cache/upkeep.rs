//! Going through the whole cache: to count it, trim it or verify it.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::disk::{Disk, PARTS, is_anothers_secret, is_damaged, last_use, room_for};

/// A file that has not grown for this long was left by a build that was killed.
const LONGEST_WRITE: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, Default)]
pub struct Census {
    pub results: u64,
    pub files: u64,
    pub bytes: u64,
    /// The last use of what was used longest ago.
    pub oldest: Option<SystemTime>,
}

struct Item {
    part: &'static str,
    path: PathBuf,
    bytes: u64,
    used: SystemTime,
}

fn children(dir: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path())
}

impl Item {
    fn remove(&self) -> bool {
        let removed = fs::remove_file(&self.path).is_ok();
        if let Some(key) = self.path.parent().filter(|_| self.part == "memos") {
            let _ = fs::remove_dir(key);
        }
        removed
    }
}

impl Disk {
    /// The one used longest ago comes first.
    fn items(&self) -> Vec<Item> {
        let mut items = Vec::new();
        for part in PARTS {
            let found = children(&self.top.join(part));
            let is_nested = part == "memos";
            let found: Vec<_> =
                if is_nested { found.flat_map(|key| children(&key)).collect() } else { found.collect() };
            items.extend(found.into_iter().filter_map(|path| {
                let meta = path.symlink_metadata().ok()?;
                let bytes = room_for(meta.len(), is_nested || part == "incoming");
                Some(Item { part, path, bytes, used: last_use(&meta) })
            }));
        }
        items.sort_by_key(|item| item.used);
        items
    }

    pub(super) fn files(&self) -> impl Iterator<Item = PathBuf> {
        self.items().into_iter().map(|item| item.path)
    }

    fn census_of(&self, items: &[Item]) -> Census {
        let count = |part| items.iter().filter(|item| item.part == part).count() as u64;
        let directories = PARTS.iter().flat_map(|part| self.top.join(part).metadata()).map(|meta| meta.len());
        Census {
            results: count("memos"),
            files: count("blobs"),
            bytes: items.iter().map(|item| item.bytes).chain(directories).sum(),
            oldest: items.first().map(|item| item.used),
        }
    }

    pub fn census(&self) -> Census {
        self.census_of(&self.items())
    }

    /// Removes what was used longest ago, until at most `bytes` are left.
    pub fn trim(&self, bytes: u64) -> io::Result<Census> {
        let ledger = self.lock()?;
        let left = self.trim_locked(bytes);
        ledger.set(left.bytes).map(|()| left)
    }

    pub(super) fn trim_locked(&self, bytes: u64) -> Census {
        let mut items = self.items();
        let mut total = self.census_of(&items).bytes;
        items.retain(|item| {
            let goes = match item.part {
                "incoming" => item.used.elapsed().is_ok_and(|idle| idle > LONGEST_WRITE),
                _ => total > bytes,
            };
            let gone = goes && item.remove();
            total -= if gone { item.bytes } else { 0 };
            !gone
        });
        self.census_of(&items)
    }

    /// Reads everything, and removes and names what is damaged. A result whose files have been trimmed away
    /// is not damaged, and goes without a word.
    pub fn verify(&self) -> Vec<PathBuf> {
        let (entries, others): (Vec<_>, Vec<_>) =
            self.items().into_iter().partition(|item| item.part == "memos");
        let mut damaged = Vec::new();
        for item in others.into_iter().filter(|item| item.part == "blobs").chain(entries) {
            if is_damaged(&item.path) {
                item.remove();
                damaged.push(item.path);
            } else if item.part == "memos"
                && !is_anothers_secret(&item.path)
                && self
                    .load(&item.path)
                    .is_none_or(|entry| entry.blobs().any(|(blob, _)| self.blob(&blob).is_err()))
            {
                item.remove();
            }
        }
        damaged
    }
}
