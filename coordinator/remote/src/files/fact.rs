//! One thing that was true of one path at one time.

use std::fs::Metadata;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::Zone;

pub type Digest = [u8; 32];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Time {
    pub seconds: i64,
    pub nanos: u32,
}

/// What is asked about a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Want {
    Entry,
    /// The entry with a digest, however large the file.
    Digest,
    Listing,
}

/// The fields of `stat` that change when the file does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Status {
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    pub links: u64,
    pub device: u64,
    pub inode: u64,
    pub modified: Time,
    pub changed: Time,
}

const TYPE_BITS: u32 = 0o170_000;

impl Status {
    /// None if nothing is at `path`. Links are not followed.
    pub fn of(path: &Path) -> Option<Self> {
        path.symlink_metadata().ok().as_ref().map(Self::from)
    }

    pub fn is_file(&self) -> bool {
        self.mode & TYPE_BITS == 0o100_000
    }

    pub fn is_directory(&self) -> bool {
        self.mode & TYPE_BITS == 0o040_000
    }

    pub fn is_link(&self) -> bool {
        self.mode & TYPE_BITS == 0o120_000
    }

    /// Whether any later change is sure to show in the times. One within the same tick of the file system's
    /// clock would not, so what is read now may be remembered only if this held before the reading began.
    pub fn is_settled(&self) -> bool {
        let tick = if self.changed.nanos == 0 { Duration::from_secs(2) } else { Duration::from_millis(20) };
        let changed = Duration::new(self.changed.seconds.max(0) as u64, self.changed.nanos);
        SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).is_ok_and(|now| now > changed + tick)
    }
}

impl From<&Metadata> for Status {
    fn from(meta: &Metadata) -> Self {
        Self {
            mode: meta.mode(),
            uid: meta.uid(),
            gid: meta.gid(),
            size: meta.size(),
            links: meta.nlink(),
            device: meta.dev(),
            inode: meta.ino(),
            modified: Time { seconds: meta.mtime(), nanos: meta.mtime_nsec() as u32 },
            changed: Time { seconds: meta.ctime(), nanos: meta.ctime_nsec() as u32 },
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Name {
    pub name: Box<[u8]>,
    pub inode: u64,
    pub file_type: u8,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum About {
    Absent,
    File(Option<Digest>),
    Directory,
    Link(Vec<u8>),
    /// `settled` is as for the directory's status, when the names were read.
    Listing {
        names: Vec<Name>,
        settled: bool,
    },
    /// Why only a local job may have it.
    Withheld(String),
}

#[derive(Clone, Debug)]
pub struct Fact {
    pub id: u64,
    pub path: Arc<Path>,
    pub zone: Zone,
    /// Whether jobs may add names to this directory, though it is not shared.
    pub temporary: bool,
    pub status: Status,
    pub about: About,
    /// These are passed on to jobs, and never validated.
    pub accessed: Time,
    pub blocks: u64,
    /// `access` bits: 4 to read, 2 to write, 1 to execute.
    pub rights: u32,
}

impl Fact {
    pub fn is_listing(&self) -> bool {
        matches!(self.about, About::Listing { .. })
    }

    /// Builds seldom change the toolchain, so workers need not ask about it again for each job.
    pub fn is_standing(&self) -> bool {
        matches!(self.zone, Zone::System | Zone::Tools) || self.path.as_os_str().len() == 1
    }

    pub(super) fn says_the_same_as(&self, other: &Self) -> bool {
        (self.zone, self.temporary, &self.status, &self.about)
            == (other.zone, other.temporary, &other.status, &other.about)
    }
}

/// Whether a path from a worker is absolute, and has no empty, `.` or `..` component.
pub fn is_clean(path: &Path) -> bool {
    let bytes = path.as_os_str().as_bytes();
    let sound = |name: &[u8]| !matches!(name, b"" | b"." | b"..") && !name.contains(&0);
    bytes == b"/"
        || (bytes.len() < 4096
            && bytes.starts_with(b"/")
            && bytes[1..].split(|&byte| byte == b'/').all(sound))
}
