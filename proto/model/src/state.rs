//! What is at a path.

use std::collections::HashSet;
use std::fs::Metadata;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::sync::OnceLock;
use std::time::SystemTime;

use crate::Digest;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct State {
    pub kind: Kind,
    pub status: Status,
    pub rights: Rights,
    pub attributes: Attributes,
    pub holes: Holes,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    #[default]
    Absent,
    /// The digest is left out until the bytes are needed.
    File(Option<Digest>),
    Directory,
    Link(Vec<u8>),
    /// A directory, with its names.
    Listing(Listing),
    /// Something that only a local job may have. The text says why.
    Withheld(String),
}

impl State {
    pub fn of_kind(kind: Kind) -> Self {
        Self { kind, ..Self::default() }
    }

    pub fn digest(&self) -> Option<Digest> {
        match self.kind {
            Kind::File(digest) => digest,
            _ => None,
        }
    }

    pub fn listing(&self) -> Option<&Listing> {
        match &self.kind {
            Kind::Listing(listing) => Some(listing),
            _ => None,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Time {
    pub seconds: i64,
    pub nanos: u32,
}

impl Time {
    pub fn now() -> Self {
        SystemTime::now().into()
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self { seconds: since.as_secs() as i64, nanos: since.subsec_nanos() }
    }
}

/// The fields of `stat`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Status {
    /// The type and the permission bits.
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    pub blocks: u64,
    pub links: u64,
    pub device: u64,
    pub inode: u64,
    /// The device that a device node stands for.
    pub rdev: u64,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
}

impl Status {
    pub const FILE: u32 = 0o100_000;
    pub const DIRECTORY: u32 = 0o040_000;
    pub const LINK: u32 = 0o120_000;
    const TYPE_BITS: u32 = 0o170_000;

    pub const SET_GROUP: u32 = 0o2000;
    pub const SET_ID: u32 = 0o6000;
    pub const STICKY: u32 = 0o1000;

    /// `file_type` is an `S_IF*` value.
    pub fn is(&self, file_type: u32) -> bool {
        self.mode & Self::TYPE_BITS == file_type
    }

    pub fn is_file(&self) -> bool {
        self.is(Self::FILE)
    }

    pub fn is_directory(&self) -> bool {
        self.is(Self::DIRECTORY)
    }

    pub fn is_link(&self) -> bool {
        self.is(Self::LINK)
    }

    pub fn permissions(&self) -> u32 {
        self.mode & 0o7777
    }

    /// Equal for two names of one file.
    pub fn identity(&self) -> (u64, u64) {
        (self.device, self.inode)
    }

    pub fn may_have_holes(&self) -> bool {
        self.is_file() && self.blocks.saturating_mul(512) < self.size
    }
}

/// The time of access and the count of blocks move while nobody changes the file, so they make no difference.
impl PartialEq for Status {
    fn eq(&self, other: &Self) -> bool {
        let telling = |it: &Self| (it.mode, it.uid, it.gid, it.size, it.links, it.modified, it.changed);
        self.identity() == other.identity() && telling(self) == telling(other)
    }
}

impl Eq for Status {}

impl From<&Metadata> for Status {
    fn from(meta: &Metadata) -> Self {
        let time = |seconds, nanos: i64| Time { seconds, nanos: nanos as u32 };
        Self {
            mode: meta.mode(),
            uid: meta.uid(),
            gid: meta.gid(),
            size: meta.size(),
            blocks: meta.blocks(),
            links: meta.nlink(),
            device: meta.dev(),
            inode: meta.ino(),
            rdev: meta.rdev(),
            accessed: time(meta.atime(), meta.atime_nsec()),
            modified: time(meta.mtime(), meta.mtime_nsec()),
            changed: time(meta.ctime(), meta.ctime_nsec()),
        }
    }
}

/// What the user at home may do with a file, as `access` answers there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rights {
    pub read: bool,
    pub write: bool,
    pub execute: bool,
}

impl Rights {
    /// 4 is to read, 2 to write and 1 to execute, as in `access`.
    pub fn from_bits(bits: u32) -> Self {
        Self { read: bits & 4 != 0, write: bits & 2 != 0, execute: bits & 1 != 0 }
    }

    pub fn bits(self) -> u32 {
        4 * u32::from(self.read) + 2 * u32::from(self.write) + u32::from(self.execute)
    }

    pub fn allow(self, bits: u32) -> bool {
        bits & 7 & !self.bits() == 0
    }
}

bitflags::bitflags! {
    /// Which kinds of extended attributes a file has. Their values do not travel: a job that needs one comes home.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Attributes: u32 {
        const ACCESS_LIST = 1;
        /// The access list that a directory hands down.
        const DEFAULT_LIST = 2;
        /// A security module's label, which the kernel gives to every new file by itself.
        const LABEL = 4;
        const OTHER = 8;
    }
}

impl Attributes {
    pub fn of_name(name: &[u8]) -> Self {
        match name {
            b"system.posix_acl_access" | b"system.nfs4_acl" => Self::ACCESS_LIST,
            b"system.posix_acl_default" => Self::DEFAULT_LIST,
            b"security.selinux" => Self::LABEL,
            _ => Self::OTHER,
        }
    }

    /// Whether a copy of the file would lack any of them.
    pub fn are_lost_in_a_copy(self) -> bool {
        !(self - Self::LABEL).is_empty()
    }
}

/// The parts of a sparse file that take no room, in order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Holes(Vec<Range<u64>>);

impl Holes {
    /// A file with more stays at home.
    pub const MOST: usize = 4096;

    /// None unless they are in order, apart, and within `size`.
    pub fn new(holes: Vec<Range<u64>>, size: u64) -> Option<Self> {
        let are_within = holes.iter().all(|hole| hole.start < hole.end && hole.end <= size);
        let are_apart = holes.windows(2).all(|pair| pair[0].end < pair[1].start);
        (are_within && are_apart && holes.len() <= Self::MOST).then_some(Self(holes))
    }

    pub fn ranges(&self) -> &[Range<u64>] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A file of `size` bytes from end to end, as ranges, each with whether it is a hole.
    pub fn runs(&self, size: u64) -> Vec<(Range<u64>, bool)> {
        let mut runs = Vec::new();
        let mut reached = 0;
        for hole in &self.0 {
            runs.push((reached..hole.start, false));
            runs.push((hole.clone(), true));
            reached = hole.end;
        }
        runs.push((reached..size, false));
        runs.retain(|(range, _)| !range.is_empty());
        runs
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Name {
    pub name: Box<[u8]>,
    pub inode: u64,
    /// A `DT_*` value of Linux.
    pub file_type: u8,
}

#[derive(Clone, Debug, Default)]
pub struct Listing {
    /// In the order of `readdir`.
    pub names: Vec<Name>,
    /// Unshared names are left out, so a name that is not here may still exist.
    pub is_partial: bool,
    /// Any later change of the names is sure to show in the directory's times.
    pub is_settled: bool,
    /// The places in `names`, by name. It is made at the first lookup.
    sorted: OnceLock<Vec<usize>>,
}

impl Listing {
    pub fn new(names: Vec<Name>, is_partial: bool, is_settled: bool) -> Self {
        Self { names, is_partial, is_settled, sorted: OnceLock::new() }
    }

    pub fn has(&self, name: &[u8]) -> bool {
        let sorted = self.sorted.get_or_init(|| {
            let mut places = Vec::from_iter(0..self.names.len());
            places.sort_unstable_by_key(|&place| &self.names[place].name);
            places
        });
        sorted.binary_search_by_key(&name, |&place| &self.names[place].name).is_ok()
    }

    /// The names that only one of the two has, or that have another type in the other.
    pub fn changed_names<'a>(&'a self, other: &'a Self) -> Vec<&'a [u8]> {
        let set = |listing: &'a Self| -> HashSet<(&'a [u8], u8)> {
            listing.names.iter().map(|name| (&*name.name, name.file_type)).collect()
        };
        set(self).symmetric_difference(&set(other)).map(|(name, _)| *name).collect()
    }
}

impl PartialEq for Listing {
    fn eq(&self, other: &Self) -> bool {
        (self.is_partial, self.is_settled) == (other.is_partial, other.is_settled)
            && self.names == other.names
    }
}

impl Eq for Listing {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holes_and_data_cover_the_file() {
        let holes = Holes::new(vec![0..10, 20..30], 35).unwrap();
        assert_eq!(holes.runs(35), [(0..10, true), (10..20, false), (20..30, true), (30..35, false)]);
        assert_eq!(Holes::default().runs(0), []);
    }

    #[test]
    fn holes_that_no_file_could_have_are_refused() {
        for holes in [vec![5..5, 6..7], vec![0..1, 2..11], vec![0..4, 4..6], vec![6..8, 0..2]] {
            assert_eq!(Holes::new(holes, 10), None);
        }
    }
}
