//! All that the tree asks of the system, as traits that a simulation can implement, and what follows from the answers.
//!
//! No call follows a link at the end of its path, unless it says so or the path ends in a slash. An error is never
//! taken for "absent".

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use ferry_model::{Attributes, Holes, Listing, Name, Rights, Status, Time};
use rustix::fs::Access;

/// Names that a commit uses for a moment. No job sees them.
pub const TEMPORARY_PREFIX: &str = ".ferry-tmp-";

/// How far a server's clock is allowed to lag this machine's. Past that, no make works.
const MOST_SKEW: Duration = Duration::from_secs(600);

pub fn is_temporary(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(TEMPORARY_PREFIX.as_bytes()))
}

pub trait Clock: Send + Sync {
    fn instant(&self) -> Instant;
    fn now(&self) -> Time;
    fn sleep(&self, duration: Duration);
}

pub trait FileSystem: Clock {
    fn status(&self, path: &Path) -> io::Result<Status>;
    /// When the inode was made, where the file system keeps that.
    fn birth(&self, path: &Path) -> io::Result<Option<SystemTime>>;
    fn read_link(&self, path: &Path) -> io::Result<PathBuf>;
    /// With every link followed.
    fn canonical(&self, path: &Path) -> io::Result<PathBuf>;
    /// With `.` and `..`. Fails if there are more than `most`.
    fn names(&self, dir: &Path, most: usize) -> io::Result<Vec<Name>>;
    /// Follows a link. Access lists, read-only mounts and immutable files do not show in the mode.
    fn allows(&self, path: &Path, access: Access) -> bool;
    /// All of them, if that cannot be told.
    fn attributes(&self, path: &Path) -> Attributes;
    /// Whether this machine's kernel stamps the files on `device`, one of which is at `path`.
    fn has_our_clock(&self, path: &Path, device: u64) -> bool;
    /// Whether any process has the file open. None if that cannot be told.
    fn is_open(&self, path: &Path, purpose: OpenFor) -> Option<bool>;
    /// The bytes that this user may still write beside `path`.
    fn room(&self, path: &Path) -> io::Result<u64>;
    fn user(&self) -> u32;
    /// A number that no other build is likely to get.
    fn random(&self) -> u64;

    fn open(&self, path: &Path, how: Open) -> io::Result<Box<dyn OpenFile>>;
    fn make_directory(&self, path: &Path, mode: u32) -> io::Result<()>;
    fn symlink(&self, target: &Path, path: &Path) -> io::Result<()>;
    fn hard_link(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Fails if `to` exists.
    fn rename_new(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove_file(&self, path: &Path) -> io::Result<()>;
    fn remove_directory(&self, path: &Path) -> io::Result<()>;
    /// Removes a directory with all that it holds, even directories that their owner may not write.
    fn remove_tree(&self, path: &Path) -> io::Result<()>;
    /// Follows a link.
    fn set_mode(&self, path: &Path, mode: u32) -> io::Result<()>;
    fn set_times(&self, path: &Path, times: Times) -> io::Result<()>;
}

pub trait OpenFile: Send + Sync {
    fn status(&self) -> io::Result<Status>;
    /// None if there are too many.
    fn holes(&self) -> io::Result<Option<Holes>>;
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    /// Writes after what was last appended, or at the end of a [`Open::Log`].
    fn append(&self, bytes: &[u8]) -> io::Result<()>;
    /// Appends another file, and gives its size.
    fn append_file(&self, path: &Path) -> io::Result<u64>;
    fn set_size(&self, size: u64) -> io::Result<()>;
    fn set_mode(&self, mode: u32) -> io::Result<()>;
    fn set_group(&self, group: u32) -> io::Result<()>;
    fn set_times(&self, times: Times) -> io::Result<()>;
    /// Gives an [`Open::Nameless`] file one more name.
    fn link(&self, path: &Path) -> io::Result<()>;
    /// It lasts until the file is closed.
    fn lock(&self, may_wait: bool) -> io::Result<()>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Open {
    Read,
    /// To read and to write.
    Update,
    /// A new file, for this user alone.
    Create,
    /// A new file, to append to.
    Log,
    /// A new file in the directory `path`, that can be given a name later. Not every system has these.
    Nameless,
    /// A new file in the directory `path`, that never gets one.
    Scratch,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenFor {
    Anything,
    Writing,
}

#[derive(Clone, Copy, Debug)]
pub enum Times {
    /// Whoever may write a file may set these.
    Present,
    /// Only its owner may.
    Chosen { accessed: Option<Time>, modified: Time },
}

impl dyn FileSystem + '_ {
    /// None if nothing is at `path`.
    pub fn status_of(&self, path: &Path) -> io::Result<Option<Status>> {
        match self.status(path) {
            Ok(status) => Ok(Some(status)),
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// For a guess or a report, where a name that cannot be looked at may as well be absent.
    pub fn likely_status(&self, path: &Path) -> Option<Status> {
        self.status(path).ok()
    }

    /// None if the directory cannot be read, or has more than `most` names.
    pub fn listing(&self, dir: &Path, most: usize) -> Option<Listing> {
        let mut names = self.names(dir, most).ok()?;
        names.retain(|name| !name.name.starts_with(TEMPORARY_PREFIX.as_bytes()));
        Some(Listing::new(names, false, false))
    }

    pub fn children(&self, dir: &Path) -> io::Result<Vec<PathBuf>> {
        let names = self.names(dir, usize::MAX)?.into_iter();
        let names = names.filter(|name| !matches!(&*name.name, b"." | b".."));
        Ok(names.map(|name| dir.join(ferry_model::path_of(&name.name))).collect())
    }

    pub fn rights(&self, path: &Path, status: &Status) -> Rights {
        if status.is_link() {
            return Rights::from_bits(0o7);
        }
        // Nobody may run a file that has no execute bit at all.
        let mut possible = Access::READ_OK | Access::WRITE_OK;
        possible.set(Access::EXEC_OK, status.is_directory() || status.mode & 0o111 != 0);
        let has_all = self.allows(path, possible);
        let has = |access| possible.contains(access) && (has_all || self.allows(path, access));
        Rights { read: has(Access::READ_OK), write: has(Access::WRITE_OK), execute: has(Access::EXEC_OK) }
    }

    /// None if they cannot be read, or are too many.
    pub fn holes(&self, path: &Path, status: &Status) -> Option<Holes> {
        match status.may_have_holes() {
            true => self.open_same(path, status).ok()?.holes().ok()?,
            false => Some(Holes::default()),
        }
    }

    /// Opens the very file that `status` describes, though its bytes may have changed.
    pub fn open_same(&self, path: &Path, status: &Status) -> io::Result<Box<dyn OpenFile>> {
        let file = self.open(path, Open::Read)?;
        file.check_is(status).map(|()| file)
    }

    pub fn age(&self, time: Time) -> Duration {
        let since_1970 = |time: Time| Duration::new(time.seconds.max(0) as u64, time.nanos);
        since_1970(self.now()).saturating_sub(since_1970(time))
    }

    /// Whether any later change is sure to show in the times. One within the same tick of the file system's
    /// clock would not, so what is read now may be remembered only if this held before the reading began.
    pub fn is_settled(&self, path: &Path, status: &Status) -> bool {
        let tick = if status.changed.nanos == 0 { Duration::from_secs(2) } else { Duration::from_millis(20) };
        let age = self.age(status.changed);
        age > MOST_SKEW || (age > tick && self.has_our_clock(path, status.device))
    }

    /// `time` stands for the present, so a user who may not choose the file's time gives it that.
    pub fn set_present(&self, path: &Path, time: Time) -> io::Result<()> {
        match self.set_times(path, Times::Chosen { accessed: Some(time), modified: time }) {
            Err(error) if error.raw_os_error() == Some(libc::EPERM) => self.set_times(path, Times::Present),
            set => set,
        }
    }

    /// With those above it, as far as they are absent.
    pub fn make_directories(&self, dir: &Path) -> io::Result<()> {
        let mut made = self.make_directory(dir, 0o777);
        if let (Err(ErrorKind::NotFound), Some(above)) =
            (made.as_ref().map_err(io::Error::kind), dir.parent())
        {
            made = self.make_directories(above).and_then(|()| self.make_directory(dir, 0o777));
        }
        made.or_else(|error| if error.kind() == ErrorKind::AlreadyExists { Ok(()) } else { Err(error) })
    }

    /// Removes whatever is at `path`.
    pub fn remove_all(&self, path: &Path) -> io::Result<()> {
        match self.remove_file(path) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => Ok(()),
            Err(_) if self.status_of(path)?.is_some_and(|status| status.is_directory()) => {
                self.remove_tree(path)
            }
            removed => removed,
        }
    }
}

impl dyn OpenFile {
    pub fn check_is(&self, status: &Status) -> io::Result<()> {
        let now = self.status()?;
        match (now.identity(), now.mode) == (status.identity(), status.mode) {
            true => Ok(()),
            false => Err(ErrorKind::NotFound.into()),
        }
    }
}

/// The bytes of a file, in order.
pub struct Reader<F> {
    pub file: F,
    pub offset: u64,
}

impl<F: std::ops::Deref<Target = dyn OpenFile>> io::Read for Reader<F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read_at(buffer, self.offset)?;
        self.offset += count as u64;
        Ok(count)
    }
}
