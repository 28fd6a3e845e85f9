//! A second name for each toolchain file in a slot's root, under which it outlasts the root and the worker.
//!
//! A worker that is started for one build would otherwise check the compiler against its digest, and copy it
//! into every slot, each time. The files are not checked again, so they are trusted as a living root's are, and
//! no further: for one client, and until the machine restarts, since nothing is synced.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use data_encoding::HEXLOWER;
use rustix::fs::{self, AtFlags, Timespec, Timestamps};

use crate::disk::{Disk, make_directory, names_in, open_directory, remove_tree};
use crate::origin::{Digest, Meta, Time};

const NAME: &[u8] = b"attic-1";
/// An attic that has grown past either of these is emptied.
const MOST_BYTES: u64 = 1 << 30;
const MOST_FILES: usize = 20_000;
/// The modification time of a whole file. No write can leave it so.
const SEALED: Time = Time { seconds: 1_000_000_000, nanos: 0 };

pub struct Attic(OwnedFd);

fn name_of(digest: &Digest, executable: bool) -> String {
    HEXLOWER.encode(digest) + if executable { "x" } else { "" }
}

impl Attic {
    /// Opens this client's attic in `slot`, and removes any other.
    pub fn open(slot: BorrowedFd<'_>, client: &[u8; 32]) -> Option<Self> {
        let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let ours = format!("{}-{}", HEXLOWER.encode(client), boot.trim());
        let find = || open_directory(open_directory(slot, NAME)?.as_fd(), ours.as_bytes()).map(Self);
        if let Some(attic) = find().ok().filter(Self::has_room) {
            return Some(attic);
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
        let size = |name: &Vec<u8>| self.meta(name).map_or(0, |meta| meta.size);
        names_in(&self.0)
            .is_ok_and(|names| names.len() < MOST_FILES && names.iter().map(size).sum::<u64>() < MOST_BYTES)
    }

    fn meta(&self, name: &[u8]) -> Option<Meta> {
        fs::statat(&self.0, name, AtFlags::SYMLINK_NOFOLLOW).ok().map(Meta::from)
    }

    /// Puts the file at `path`, if it is here and has no name in the root yet: two files never share an inode.
    pub fn bring(
        &self,
        disk: &Disk,
        path: &[u8],
        digest: &Digest,
        executable: bool,
        size: u64,
    ) -> Option<Meta> {
        let name = name_of(digest, executable);
        let meta = self.meta(name.as_bytes()).filter(|meta| meta.links == 1)?;
        if !meta.is(libc::S_IFREG) || (meta.size, meta.modified) != (size, SEALED) {
            self.forget(digest, executable);
            return None;
        }
        let (parent, last) = disk.parent(path).ok()?;
        fs::linkat(&self.0, name, parent, last, AtFlags::empty()).ok().map(|()| meta)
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
