//! A second name for each toolchain file in a slot's root, under which it outlasts the root and the worker.
//!
//! A worker that is started for one build would otherwise copy the compiler into every slot each time. Anything may
//! have happened to a file while no worker ran, so each is checked against its digest as it comes back.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use ferry_model::{Digest, Status, Time, copy_hashing, hex};
use rustix::fs::{self, AtFlags, Mode, OFlags, Timespec, Timestamps};

use crate::disk::{Disk, make_directory, names_in, open_directory, remove_tree};

pub const NAME: &[u8] = b"attic-1";
/// A cache that has grown past either of these is emptied.
const MOST_BYTES: u64 = 1 << 30;
const MOST_FILES: usize = 20_000;
/// The modification time of a whole file. No write can leave it so.
const SEALED: Time = Time { seconds: 1_000_000_000, nanos: 0 };

pub struct FileCache(OwnedFd);

fn name_of(digest: &Digest, executable: bool) -> String {
    hex(digest) + if executable { "x" } else { "" }
}

impl FileCache {
    /// Opens this client's file cache in `slot`, and removes any other.
    pub fn open(slot: BorrowedFd<'_>, client: &[u8; 32]) -> Option<Self> {
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let ours = format!("{}-{}", hex(client), boot.trim());
        let find = || open_directory(open_directory(slot, NAME)?.as_fd(), ours.as_bytes()).map(Self);
        if let Some(file_cache) = find().ok().filter(Self::has_room) {
            return Some(file_cache);
        }
        Self::clear(slot);
        make_directory(slot, NAME).ok().filter(|()| !boot.is_empty())?;
        make_directory(open_directory(slot, NAME).ok()?.as_fd(), ours.as_bytes()).ok()?;
        find().ok()
    }

    pub fn clear(slot: BorrowedFd<'_>) {
        let _ = remove_tree(slot, NAME);
    }

    fn has_room(&self) -> bool {
        let size = |name: &Vec<u8>| self.status(name).map_or(0, |status| status.size);
        names_in(&self.0)
            .is_ok_and(|names| names.len() < MOST_FILES && names.iter().map(size).sum::<u64>() < MOST_BYTES)
    }

    fn status(&self, name: &[u8]) -> Option<Status> {
        fs::statat(&self.0, name, AtFlags::SYMLINK_NOFOLLOW).ok().map(crate::sys::layout::status)
    }

    fn digest(&self, name: &str) -> Option<Digest> {
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let file = File::from(fs::openat(&self.0, name, flags, Mode::empty()).ok()?);
        Some(copy_hashing(file, io::sink()).ok()?.0)
    }

    /// Puts the file at `path`, if it is here and has no name in the root yet: two files never share an inode.
    pub fn bring(
        &self,
        disk: &Disk,
        path: &[u8],
        digest: &Digest,
        executable: bool,
        size: u64,
    ) -> Option<Status> {
        let name = name_of(digest, executable);
        let status = self.status(name.as_bytes()).filter(|status| status.links == 1)?;
        if !status.is(libc::S_IFREG)
            || (status.size, status.modified) != (size, SEALED)
            || self.digest(&name) != Some(*digest)
        {
            self.forget(digest, executable);
            return None;
        }
        let (parent, last) = disk.parent(path).ok()?;
        fs::linkat(&self.0, name, parent, last, AtFlags::empty()).ok().map(|()| status)
    }

    /// Keeps the file that has just been copied to `path`, if that can be done.
    pub fn store(&self, disk: &Disk, path: &[u8], digest: &Digest, executable: bool) {
        let time = Timespec { tv_sec: SEALED.seconds, tv_nsec: 0 };
        let times = Timestamps { last_access: time, last_modification: time };
        let _ = disk.parent(path).and_then(|(parent, last)| {
            fs::utimensat(&parent, last, &times, AtFlags::SYMLINK_NOFOLLOW)?;
            fs::linkat(&parent, last, &self.0, name_of(digest, executable), AtFlags::empty())
        });
    }

    /// Must come before a job is allowed to change a file with these bytes.
    pub fn forget(&self, digest: &Digest, executable: bool) {
        let _ = fs::unlinkat(&self.0, name_of(digest, executable), AtFlags::empty());
    }
}
