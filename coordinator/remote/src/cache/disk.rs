//! The cache's directory, which several builds may use at once.
//!
//! ```text
//! ferry-1/               the version is in the name
//!   memos/KEY/DIGEST     each file is named by its own SHA-256, so damage shows
//!   blobs/DIGEST
//!   jobs/DIGEST          how a target's job was last started, for --explain
//!   incoming/            files being written, which get their names by a rename
//!   size                 at least as much as is stored; locked while it changes and during a trim
//!   closed-UID           in a cache that others use: this user's files are no longer open to them by default
//! ```
//!
//! A file's time is that of its last use. Nothing is synced: what a crash has damaged is a miss.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use ferry_cache::{CacheEntry, Digest};
use ferry_model::copy_hashing;
use ferry_proto::hex;
use ferry_tree::{PRESENT, Spool};
use prost::Message;
use rustix::fs::{Access, AtFlags, CWD};
use sha2::{Digest as _, Sha256};

use super::audience::{self, Audience, open_unfollowed};
use super::ledger::{Ledger, Locked};

const TOP: &str = "ferry-1";
/// `incoming` is first, so that a count in this order cannot miss a file that is renamed meanwhile.
pub(super) const PARTS: [&str; 4] = ["incoming", "memos", "blobs", "jobs"];
/// A key keeps the entries that were used last.
const MOST_ENTRIES: usize = 32;
/// What a small file or a directory takes on most file systems.
const BLOCK: u64 = 4096;
/// Kept free for the top directories, and for the steps by which the others grow.
const RESERVE: u64 = 10 * BLOCK;

pub struct Disk {
    pub(super) top: PathBuf,
    pub(super) limit: u64,
    pub(super) audience: Audience,
    ledger: Ledger,
}

impl Disk {
    /// Makes the directory if it is absent.
    pub fn open(dir: &Path, limit: u64) -> io::Result<Self> {
        if !dir.exists() {
            make_new(dir)?;
        }
        let disk = Self::at(dir, limit);
        if disk.audience != Audience::Owner {
            disk.close_old_files();
        }
        disk.audience.make_directory(&disk.top)?;
        match disk.make_parts() {
            // Another user has closed it. The first result that cannot be stored says so.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(disk),
            made => made.map(|()| disk),
        }
    }

    fn at(dir: &Path, limit: u64) -> Self {
        let top = dir.join(TOP);
        Self { ledger: Ledger::at(top.join("size")), top, limit, audience: Audience::of(dir) }
    }

    fn make_parts(&self) -> io::Result<()> {
        PARTS.iter().try_for_each(|part| self.audience.make_directory(&self.top.join(part)))
    }

    /// The first release left every file as readable as the umask allowed. Each hit opens again what may be open.
    fn close_old_files(&self) {
        let mark = self.top.join(format!("closed-{}", rustix::process::geteuid().as_raw()));
        if mark.exists() {
            return;
        }
        for file in self.files() {
            audience::close_file(&file);
            if let Some(dir) = file.parent() {
                let _ = self.audience.make_directory(dir);
            }
        }
        let _ = self.audience.make_directory(&self.top).and_then(|()| File::create_new(mark));
        let _ = self.audience.open_file(&self.top.join("size"));
    }

    pub fn existing(dir: &Path, limit: u64) -> Option<Self> {
        Some(Self::at(dir, limit)).filter(|disk| disk.top.is_dir())
    }

    pub fn top(&self) -> &Path {
        &self.top
    }

    fn path(&self, part: &str, digest: &Digest) -> PathBuf {
        self.top.join(part).join(hex(digest))
    }

    /// The files of a key's entries, the one used last first.
    pub fn entries(&self, key: &Digest) -> Vec<PathBuf> {
        let mut files: Vec<PathBuf> = fs::read_dir(self.path("memos", key))
            .into_iter()
            .flatten()
            .flatten()
            .map(|file| file.path())
            .filter(|file| self.audience == Audience::Owner || !is_anothers_secret(file))
            .collect();
        if files.len() > 1 {
            files.sort_by_cached_key(|file| {
                std::cmp::Reverse(file.metadata().and_then(|it| it.modified()).ok())
            });
        }
        files
    }

    /// A damaged entry is removed.
    pub fn load(&self, file: &Path) -> Option<CacheEntry> {
        let bytes = read(file).ok()?;
        let is_sound = file.ends_with(hex(&Sha256::digest(&bytes)));
        let entry = is_sound.then(|| CacheEntry::decode(bytes.as_slice()).ok()).flatten();
        if entry.is_none() {
            let _ = fs::remove_file(file);
        }
        entry
    }

    /// Its bytes have not been checked.
    pub fn blob(&self, digest: &Digest) -> io::Result<File> {
        open_unfollowed(&self.path("blobs", digest))
    }

    /// Spares an entry and its blobs from the next trim.
    pub fn mark_used(&self, file: &Path, entry: &CacheEntry) {
        for (digest, _) in entry.blobs() {
            touch(&self.path("blobs", &digest));
        }
        touch(file);
    }

    /// Removes an entry that has turned out to be of no use, with whichever of its blobs are damaged.
    pub fn discard(&self, file: &Path, entry: &CacheEntry) {
        for path in entry.blobs().map(|(digest, _)| self.path("blobs", &digest)) {
            if is_damaged(&path) {
                let _ = fs::remove_file(path);
            }
        }
        let _ = fs::remove_file(file);
    }

    /// Whether a result of this size could be stored without pushing itself out.
    pub fn has_room_for(&self, bytes: u64) -> bool {
        bytes <= self.limit / 4 * 3
    }

    pub fn put_blob(&self, digest: &Digest, data: &Spool, offset: u64, size: u64) -> io::Result<()> {
        let path = self.path("blobs", digest);
        if is_sound(&path) && touch(&path) {
            return Ok(());
        }
        self.put(&path, size, |file| data.pieces(offset, size).try_for_each(|piece| file.write_all(&piece?)))
    }

    /// Its blobs must be here already.
    pub fn put_entry(&self, key: &Digest, entry: &CacheEntry) -> io::Result<()> {
        let bytes = entry.encode_to_vec();
        let path = self.entry_path(key, &bytes);
        self.put(&path, bytes.len() as u64, |file| file.write_all(&bytes))?;
        for oldest in self.entries(key).iter().skip(MOST_ENTRIES) {
            let _ = fs::remove_file(oldest);
        }
        Ok(())
    }

    fn entry_path(&self, key: &Digest, bytes: &[u8]) -> PathBuf {
        self.path("memos", key).join(hex(&Sha256::digest(bytes)))
    }

    /// Lets the cache's other users have a stored entry and its blobs, if `is_public`, which is asked only if need be.
    pub(super) fn open_to_others(
        &self,
        key: &Digest,
        entry: &CacheEntry,
        is_public: impl FnOnce(Audience) -> bool,
    ) {
        if self.audience == Audience::Owner {
            return;
        }
        let file = self.entry_path(key, &entry.encode_to_vec());
        if !self.audience.is_open(&file) && is_public(self.audience) {
            let blobs = entry.blobs().map(|(digest, _)| self.path("blobs", &digest));
            let _ = blobs.chain([file]).try_for_each(|file| self.audience.open_file(&file));
        }
    }

    pub(super) fn job<M: Message + Default>(&self, name: &Digest) -> Option<M> {
        M::decode(read(&self.path("jobs", name)).ok()?.as_slice()).ok()
    }

    pub(super) fn put_job(&self, name: &Digest, job: &impl Message) -> io::Result<()> {
        let path = self.path("jobs", name);
        let bytes = job.encode_to_vec();
        let is_there = read(&path).is_ok_and(|old| old == bytes) && touch(&path);
        if is_there { Ok(()) } else { self.put(&path, bytes.len() as u64, |file| file.write_all(&bytes)) }
    }

    /// The size is counted first, so that a kill can only make the count too high.
    fn put(&self, path: &Path, size: u64, write: impl FnOnce(&mut File) -> io::Result<()>) -> io::Result<()> {
        let incoming = self.top.join("incoming");
        // Only its owner can read it.
        let create = || tempfile::NamedTempFile::new_in(&incoming);
        let mut file = create().or_else(|_| self.restore_directory(&incoming).and_then(|()| create()))?;
        let ledger = self.lock()?;
        self.count(&ledger, room_for(size, path.starts_with(self.top.join("memos"))))?;
        // Another build's trim counts afresh, and must find the file at its full size.
        file.as_file().set_len(size)?;
        drop(ledger);
        write(file.as_file_mut())?;
        // A trim removes a key's directory with its last entry.
        self.restore_directory(path.parent().unwrap_or(path))?;
        match file.persist(path) {
            Err(refusal) if refusal.error.kind() != io::ErrorKind::NotFound => Err(refusal.error),
            _ => Ok(()),
        }
    }

    /// Makes one of the cache's directories, and those above it, which the user may have removed in mid-build.
    fn restore_directory(&self, dir: &Path) -> io::Result<()> {
        self.audience.make_directory(dir).or_else(|_| {
            DirBuilder::new().recursive(true).mode(0o700).create(&self.top)?;
            self.audience.make_directory(&self.top)?;
            self.make_parts()?;
            self.audience.make_directory(dir)
        })
    }

    fn count(&self, ledger: &Locked<'_>, more: u64) -> io::Result<()> {
        let most = self.limit.saturating_sub(RESERVE);
        let total = ledger.total().and_then(|total| total.checked_add(more)).filter(|&total| total <= most);
        ledger.set(match total {
            Some(total) => total,
            None => self.trim_locked((most - most / 8).saturating_sub(more)).bytes + more,
        })
    }

    pub(super) fn lock(&self) -> io::Result<Locked<'_>> {
        self.ledger.lock(self.audience)
    }
}

/// A directory that ferry makes is shared with nobody, whatever the umask, unless it takes after a group's.
fn make_new(dir: &Path) -> io::Result<()> {
    const GROUPS: u32 = 0o2020;
    DirBuilder::new().recursive(true).create(dir)?;
    let is_groups = dir.join("..").metadata()?.mode() & GROUPS == GROUPS;
    let audience = if is_groups { Audience::Group(dir.metadata()?.gid()) } else { Audience::Owner };
    audience.make_directory(dir)
}

/// What a file takes, with its name. An entry may need a directory for its key too.
pub(super) fn room_for(size: u64, may_be_entry: bool) -> u64 {
    const NAME: u64 = 256;
    size.next_multiple_of(BLOCK) + NAME + if may_be_entry { BLOCK } else { 0 }
}

fn touch(path: &Path) -> bool {
    rustix::fs::utimensat(CWD, path, &PRESENT, AtFlags::empty()).is_ok()
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    open_unfollowed(path)?.read_to_end(&mut bytes).map(|_| bytes)
}

pub(super) fn is_anothers_secret(path: &Path) -> bool {
    rustix::fs::access(path, Access::READ_OK) == Err(rustix::io::Errno::ACCESS)
}

/// Whether a file has the digest that it is named by.
fn is_sound(path: &Path) -> bool {
    open_unfollowed(path)
        .and_then(|file| copy_hashing(file, io::sink()))
        .is_ok_and(|(digest, _)| path.ends_with(hex(&digest)))
}

pub(super) fn is_damaged(path: &Path) -> bool {
    !is_sound(path) && !is_anothers_secret(path) && path.exists()
}

pub(super) fn last_use(meta: &fs::Metadata) -> SystemTime {
    meta.modified().unwrap_or(SystemTime::UNIX_EPOCH)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trim_keeps_the_count_of_a_file_that_is_being_written() {
        let dir = tempfile::tempdir().unwrap();
        let disk = Disk::open(dir.path(), 1 << 20).unwrap();
        let bytes = vec![7; 300_000];
        let write = |file: &mut File| disk.trim(1 << 20).and_then(|_| file.write_all(&bytes));
        disk.put(&disk.path("blobs", &Sha256::digest(&bytes).into()), 300_000, write).unwrap();
        assert_eq!(disk.verify(), Vec::<PathBuf>::new());
        assert!(disk.lock().unwrap().total().unwrap() >= disk.census().bytes);
    }
}
