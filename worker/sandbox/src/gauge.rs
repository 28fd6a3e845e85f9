//! Counting what a slot has on disk, from any thread and while a job runs in it.
//!
//! It counts as `du` does, and so as a kubelet does: whole blocks, and a file with several names once.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::fs::{self, AtFlags, Mode, OFlags};
use rustix::io::Errno;

use crate::sys::layout;
use crate::sys::rights::act_as;

/// Each level takes a descriptor.
const DEEPEST: u32 = 256;

pub struct Gauge {
    pub(crate) directory: File,
    /// Whose files they are, where the worker is root.
    pub(crate) id: Option<u32>,
}

impl Gauge {
    /// Fails if the job has closed a directory to its owner, or nested them too deeply.
    pub fn bytes(&self) -> io::Result<u64> {
        let _job = act_as(self.id);
        Ok(bytes_in(self.directory.as_fd(), c".", DEEPEST)?)
    }
}

fn bytes_in(parent: BorrowedFd<'_>, name: &std::ffi::CStr, levels: u32) -> Result<u64, Errno> {
    let levels = levels.checked_sub(1).ok_or(Errno::NAMETOOLONG)?;
    let Some(directory) = unless_gone(open(parent, name))? else { return Ok(0) };
    let mut directory = fs::Dir::new(directory)?;
    let mut bytes = 0;
    while let Some(entry) = unless_gone(directory.read().transpose())?.flatten() {
        let name = entry.file_name();
        if name == c"." || name == c".." {
            continue;
        }
        let here = directory.fd()?;
        let Some(status) = unless_gone(fs::statat(here, name, AtFlags::SYMLINK_NOFOLLOW))? else { continue };
        let status = layout::status(status);
        bytes += match status.is_directory() {
            true => status.blocks * 512 + bytes_in(here, name, levels)?,
            // All its names are in the slot.
            false => status.blocks * 512 / status.links.max(1),
        };
    }
    Ok(bytes)
}

/// The job must not see a new access time. Only a directory's owner may ask for that, and the slot's own is the worker's.
fn open(parent: BorrowedFd<'_>, name: &std::ffi::CStr) -> Result<OwnedFd, Errno> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    match fs::openat(parent, name, flags | OFlags::NOATIME, Mode::empty()) {
        Err(Errno::PERM) => fs::openat(parent, name, flags, Mode::empty()),
        opened => opened,
    }
}

/// The job goes on removing and replacing names.
fn unless_gone<T>(result: Result<T, Errno>) -> Result<Option<T>, Errno> {
    match result {
        Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => Ok(None),
        result => result.map(Some),
    }
}
