//! A slot's root as a directory on this machine.
//!
//! The job can put links anywhere in it, so no operation here follows one.

use std::ffi::CString;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering};

use ferry_model::{Holes, Status, Time, split_path};
use rustix::fs::{self, AtFlags, Mode, OFlags, ResolveFlags, Timespec, Timestamps};
use rustix::io::Errno;

use crate::outcome::Stop;
use crate::sys::layout;
use crate::sys::nursery::hold_off_forks;

/// Writes are not traced, so a full disk is known only by looking. Each sighting, by any slot, spoils all
/// the jobs that are running: one of their writes may have failed unseen.
static TIMES_FULL: AtomicU64 = AtomicU64::new(0);
const NEARLY_FULL: u64 = 1 << 20;

/// The root, the files whose inodes are kept in use, and the stand-ins for programs.
pub const PARTS: [&[u8]; 3] = [b"root", b"kept", b"programs"];

pub struct Disk {
    /// Holds the [`PARTS`].
    slot: OwnedFd,
    root: OwnedFd,
    /// The root's name on this machine.
    prefix: Vec<u8>,
    kept: u64,
    times_full_at_start: u64,
}

impl Disk {
    /// Makes an empty root in `slot`, in the place of any old one.
    pub fn create(slot: BorrowedFd<'_>) -> io::Result<Self> {
        for name in PARTS {
            remove_tree(slot, name)?;
            make_directory(slot, name)?;
        }
        let root = open_directory(slot, b"root")?;
        let prefix = name_of(root.as_fd())?;
        Ok(Self { slot: slot.try_clone_to_owned()?, root, prefix, kept: 0, times_full_at_start: 0 })
    }

    pub fn root(&self) -> BorrowedFd<'_> {
        self.root.as_fd()
    }

    pub fn open_programs(&self) -> io::Result<OwnedFd> {
        Ok(open_directory(self.slot.as_fd(), b"programs")?)
    }

    /// This machine's name for one of the job's.
    pub fn outside(&self, path: &[u8]) -> Vec<u8> {
        [&self.prefix, path].concat()
    }

    /// The job's name for a name on this machine, if it lies in the root.
    pub fn inside<'a>(&self, outer: &'a [u8]) -> Option<&'a [u8]> {
        match outer.strip_prefix(self.prefix.as_slice())? {
            [] => Some(b"/"),
            inner => inner.starts_with(b"/").then_some(inner),
        }
    }

    /// Whether this machine's name for `path` is short enough for the kernel to take, and to show in `/proc`.
    pub fn can_name(&self, path: &[u8]) -> bool {
        self.prefix.len() + path.len() + " (deleted)".len() < libc::PATH_MAX as usize
    }

    fn open_at(&self, path: &[u8], flags: OFlags) -> Result<OwnedFd, Errno> {
        let relative = if path.len() > 1 { &path[1..] } else { b"." };
        let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let resolve = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS;
        fs::openat2(&self.root, relative, flags, Mode::empty(), resolve)
    }

    pub fn parent<'a>(&self, path: &'a [u8]) -> Result<(OwnedFd, &'a [u8]), Errno> {
        let (parent, name) = split_path(path);
        Ok((self.open_at(parent, OFlags::PATH | OFlags::DIRECTORY)?, name))
    }

    pub fn status(&self, path: &[u8]) -> Result<Option<Status>, Errno> {
        match self.open_at(path, OFlags::PATH) {
            Ok(fd) => Ok(Some(layout::status(fs::fstat(fd)?))),
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub fn open(&self, path: &[u8]) -> io::Result<File> {
        Ok(self.open_at(path, OFlags::RDONLY | OFlags::NONBLOCK)?.into())
    }

    pub fn link_target(&self, path: &[u8]) -> io::Result<Vec<u8>> {
        Ok(fs::readlinkat(self.open_at(path, OFlags::PATH)?, c"", Vec::new())?.into_bytes())
    }

    pub fn names(&self, path: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        Ok(names_in(&self.open_at(path, OFlags::RDONLY | OFlags::DIRECTORY)?)?)
    }

    /// With `sets_group` the kernel hands that bit down to the directories that the job makes in it.
    pub fn make_directory(&self, path: &[u8], sets_group: bool) -> io::Result<Status> {
        let (parent, name) = self.parent(path)?;
        make_directory(parent.as_fd(), name)?;
        if sets_group {
            fs::fchmod(open_directory(parent.as_fd(), name)?, Mode::from_raw_mode(0o2755))?;
        }
        Ok(layout::status(fs::statat(parent, name, AtFlags::SYMLINK_NOFOLLOW)?))
    }

    /// Gives a directory the present time, by the clock that stamps the job's files.
    pub fn touch(&self, path: &[u8]) -> io::Result<Time> {
        let now = Timespec { tv_sec: 0, tv_nsec: fs::UTIME_NOW };
        let directory = self.open(path)?;
        fs::futimens(&directory, &Timestamps { last_access: now, last_modification: now })?;
        Ok(layout::status(fs::fstat(directory)?).modified)
    }

    /// `text`, with the job's names in the place of this machine's.
    pub fn hide_prefix(&self, mut text: &[u8]) -> Vec<u8> {
        let mut shown = Vec::new();
        while let Some(start) = text.windows(self.prefix.len()).position(|window| window == self.prefix) {
            shown.extend_from_slice(&text[..start]);
            text = &text[start + self.prefix.len()..];
        }
        shown.extend_from_slice(text);
        shown
    }

    pub fn make_link(&self, path: &[u8], target: &[u8]) -> io::Result<()> {
        let (parent, name) = self.parent(path)?;
        Ok(fs::symlinkat(target, parent, name)?)
    }

    /// Makes a file of its own from `content`: jobs never share an inode with the store or with each other.
    pub fn make_file(
        &self,
        path: &[u8],
        content: &mut impl Read,
        holes: &Holes,
        executable: bool,
    ) -> io::Result<Status> {
        let (parent, name) = self.parent(path)?;
        let _no_forks = executable.then(hold_off_forks);
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let mut file = File::from(fs::openat(parent, name, flags, Mode::RUSR)?);
        for hole in holes.ranges() {
            let data = hole.start.saturating_sub(file.stream_position()?);
            io::copy(&mut content.take(data), &mut file)?;
            io::copy(&mut content.take(hole.end - hole.start), &mut io::sink())?;
            file.set_len(hole.end)?;
            file.seek(SeekFrom::End(0))?;
        }
        io::copy(content, &mut file)?;
        fs::fchmod(&file, Mode::from_raw_mode(if executable { 0o755 } else { 0o644 }))?;
        Ok(layout::status(fs::fstat(&file)?))
    }

    /// Gives a file, directory or link the mode and times that it has at home.
    pub fn set_mode_and_times(&self, path: &[u8], status: &Status) -> io::Result<()> {
        let spec = |time: Time| Timespec { tv_sec: time.seconds, tv_nsec: time.nanos.into() };
        let times =
            Timestamps { last_access: spec(status.accessed), last_modification: spec(status.modified) };
        self.set_times(path, &times)?;
        if !status.is(libc::S_IFLNK) {
            fs::fchmod(self.open(path)?, Mode::from_raw_mode(status.permissions()))?;
        }
        Ok(())
    }

    /// As the job's `chmod` would.
    pub fn set_mode(&self, path: &[u8], mode: u32) -> Result<(), Errno> {
        let pinned = self.open_at(path, OFlags::PATH)?;
        if layout::status(fs::fstat(&pinned)?).is(libc::S_IFLNK) {
            return Err(Errno::OPNOTSUPP);
        }
        fs::chmod(link_of(pinned.as_fd()), Mode::from_raw_mode(mode))
    }

    pub fn set_times(&self, path: &[u8], times: &Timestamps) -> Result<(), Errno> {
        let (parent, name) = self.parent(path)?;
        fs::utimensat(parent, name, times, AtFlags::SYMLINK_NOFOLLOW)
    }

    pub fn remove(&self, path: &[u8]) -> io::Result<()> {
        let (parent, name) = self.parent(path)?;
        Ok(remove_tree(parent.as_fd(), name)?)
    }

    /// Keeps a file's inode in use until [`Disk::release_kept`], so that no new file gets its number.
    pub fn keep(&mut self, path: &[u8]) -> io::Result<()> {
        let (parent, name) = self.parent(path)?;
        fs::linkat(parent, name, &self.slot, format!("kept/{}", self.kept), AtFlags::empty())?;
        self.kept += 1;
        Ok(())
    }

    pub fn release_kept(&mut self) -> io::Result<()> {
        for number in 0..std::mem::take(&mut self.kept) {
            fs::unlinkat(&self.slot, format!("kept/{number}"), AtFlags::empty())?;
        }
        Ok(())
    }

    pub fn start_watching_space(&mut self) -> Result<(), Stop> {
        self.times_full_at_start = TIMES_FULL.load(Ordering::Relaxed);
        self.check_space(0)
    }

    /// Fails if the disk lacks `wanted` bytes, or has been full at some time during this job.
    pub fn check_space(&self, wanted: u64) -> Result<(), Stop> {
        let space = fs::fstatvfs(&self.root).map_err(io::Error::from)?;
        let free = space.f_bavail.saturating_mul(space.f_frsize);
        if (space.f_blocks > 0 && free < NEARLY_FULL) || (space.f_files > 0 && space.f_favail == 0) {
            TIMES_FULL.fetch_add(1, Ordering::Relaxed);
        }
        if free < wanted || TIMES_FULL.load(Ordering::Relaxed) != self.times_full_at_start {
            return Err(Stop::Fault("its disk is full".to_owned()));
        }
        Ok(())
    }
}

fn link_of(fd: BorrowedFd<'_>) -> String {
    format!("/proc/self/fd/{}", fd.as_raw_fd())
}

/// An open file's name on this machine.
pub fn name_of(fd: BorrowedFd<'_>) -> io::Result<Vec<u8>> {
    Ok(fs::readlink(link_of(fd), Vec::new())?.into_bytes())
}

pub fn make_directory(parent: BorrowedFd<'_>, name: &[u8]) -> Result<(), Errno> {
    fs::mkdirat(parent, name, Mode::RWXU)?;
    fs::fchmod(open_directory(parent, name)?, Mode::from_raw_mode(0o755))
}

pub fn open_directory(parent: BorrowedFd<'_>, name: &[u8]) -> Result<OwnedFd, Errno> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    fs::openat(parent, name, flags, Mode::empty())
}

pub fn names_in(directory: &OwnedFd) -> Result<Vec<Vec<u8>>, Errno> {
    let names =
        fs::Dir::read_from(directory)?.map(|entry| Ok(CString::from(entry?.file_name()).into_bytes()));
    names.filter(|name| !matches!(name.as_deref(), Ok(b"." | b".."))).collect()
}

/// Removes whatever `name` is, however deep and whatever its modes, with one descriptor open at a time.
pub fn remove_tree(parent: BorrowedFd<'_>, name: &[u8]) -> Result<(), Errno> {
    let mut here = rustix::io::fcntl_dupfd_cloexec(parent, 0)?;
    // For each directory entered, the names that are left in it. The last one is the one in hand.
    let mut levels = vec![vec![name.to_vec()]];
    while let Some(names) = levels.last_mut() {
        let Some(name) = names.last() else {
            levels.pop();
            if let Some(emptied) = levels.last_mut().and_then(Vec::pop) {
                here = open_directory(here.as_fd(), b"..")?;
                fs::unlinkat(&here, emptied, AtFlags::REMOVEDIR)?;
            }
            continue;
        };
        match fs::unlinkat(&here, name.as_slice(), AtFlags::empty()) {
            Ok(()) | Err(Errno::NOENT) => {
                names.pop();
            }
            Err(Errno::ISDIR) => {
                let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
                let pinned = fs::openat(&here, name.as_slice(), flags, Mode::empty())?;
                // This fails for another user's directory, which root can enter all the same.
                let _ = fs::chmod(link_of(pinned.as_fd()), Mode::RWXU);
                here = open_directory(pinned.as_fd(), b".")?;
                levels.push(names_in(&here)?);
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
