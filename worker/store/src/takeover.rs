//! Clearing away a store that another user's worker left, as on a claim after its pod's user has changed.
//!
//! Nothing of it is used: that user could have planted results. Its parts are first renamed, which needs only the
//! right to write the top, so the new store opens even if they cannot be deleted.

use std::ffi::{CStr, OsStr};
use std::fs::{self, File, TryLockError};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, Dir, Mode, OFlags};
use rustix::io::Errno;
use rustix::process::{Uid, geteuid};

use crate::layout::{DISCARDED, MARKER, OpenError, PARTS};

/// Each level takes descriptors and stack.
const DEEPEST: u32 = 256;

/// What became of another user's store.
#[derive(Debug, Default)]
pub struct Takeover {
    /// The user whose store was there, if another's was.
    pub from: Option<u32>,
    /// What this user may not delete, of that store or of an earlier one.
    pub left: Vec<(PathBuf, io::Error)>,
}

/// Leaves `dir` ready for [`crate::Store::open`]. This user's own store, or what is no store, stays as it is.
pub fn take_over(dir: &Path) -> Result<Takeover, OpenError> {
    // The thread changes its user, where it is root's.
    let done = std::thread::scope(|threads| threads.spawn(|| clear(dir)).join());
    let lost = || OpenError::Io { dir: dir.to_owned(), source: io::Error::other("its thread was lost") };
    done.unwrap_or_else(|_| Err(lost()))
}

fn clear(dir: &Path) -> Result<Takeover, OpenError> {
    let failed = |source| OpenError::Io { dir: dir.to_owned(), source };
    let ours = geteuid().as_raw();
    let marker = fs::symlink_metadata(dir.join(MARKER)).ok().filter(fs::Metadata::is_file);
    let from = marker.map(|marker| marker.uid()).filter(|&owner| owner != ours);
    if let Some(owner) = from {
        become_user(owner);
        let marker = File::open(dir.join(MARKER));
        become_user(ours);
        if marker.as_ref().is_ok_and(|marker| matches!(marker.try_lock(), Err(TryLockError::WouldBlock))) {
            return Err(OpenError::InUse(dir.to_owned()));
        }
        // The marker goes last, so that a start which is cut short is taken up again.
        for name in PARTS.into_iter().chain([MARKER]) {
            set_aside(dir, name).map_err(failed)?;
        }
    }
    let mut left = Vec::new();
    let Ok(top) = File::open(dir) else { return Ok(Takeover { from, left }) };
    for name in names_in(top.as_fd()).map_err(|errno| failed(errno.into()))? {
        if name.to_bytes().starts_with(DISCARDED.as_bytes())
            && let Err(errno) = remove(top.as_fd(), ours, &name, DEEPEST)
        {
            left.push((dir.join(OsStr::new(&*name.to_string_lossy())), errno.into()));
        }
    }
    Ok(Takeover { from, left })
}

fn set_aside(dir: &Path, name: &str) -> io::Result<()> {
    let mut places = (1..u32::MAX).map(|number| dir.join(format!("{DISCARDED}{name}-{number}")));
    let free = places.find(|place| place.symlink_metadata().is_err()).ok_or(io::ErrorKind::AlreadyExists)?;
    match fs::rename(dir.join(name), free) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        renamed => renamed,
    }
}

/// A pod's root cannot override modes, but can become any owner. Anyone else stays who they are, and relies on
/// the rights that `fsGroup` gives.
fn become_user(id: u32) {
    for id in [Uid::ROOT, Uid::from_raw(id)] {
        let _ = rustix::thread::set_thread_res_uid(None, id, None);
    }
}

/// Follows no link. `user` can write `parent`, and is the thread's user before and after.
fn remove(parent: BorrowedFd<'_>, user: u32, name: &CStr, levels: u32) -> Result<(), Errno> {
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let pinned = match rustix::fs::openat(parent, name, flags, Mode::empty()) {
        Err(Errno::NOTDIR | Errno::LOOP) => return rustix::fs::unlinkat(parent, name, AtFlags::empty()),
        opened => opened?,
    };
    let levels = levels.checked_sub(1).ok_or(Errno::NAMETOOLONG)?;
    let owner = rustix::fs::fstat(&pinned)?.st_uid;
    become_user(owner);
    let _ = rustix::fs::chmod(format!("/proc/self/fd/{}", pinned.as_raw_fd()), Mode::RWXU);
    let emptied = names_in(pinned.as_fd()).and_then(|names| {
        let removed = names.iter().map(|name| remove(pinned.as_fd(), owner, name, levels));
        // One that stays is no reason to keep the rest.
        removed.collect::<Vec<_>>().into_iter().collect::<Result<(), _>>()
    });
    become_user(user);
    rustix::fs::unlinkat(parent, name, AtFlags::REMOVEDIR).map_err(|errno| emptied.err().unwrap_or(errno))
}

fn names_in(directory: BorrowedFd<'_>) -> Result<Vec<std::ffi::CString>, Errno> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let entries = Dir::new(rustix::fs::openat(directory, c".", flags, Mode::empty())?)?;
    let names = entries.map(|entry| Ok(entry?.file_name().to_owned()));
    names.filter(|name| !name.as_ref().is_ok_and(|name| matches!(name.to_bytes(), b"." | b".."))).collect()
}
