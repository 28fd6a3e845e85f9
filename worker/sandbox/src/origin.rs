//! What the sandbox is told about the files at home, and what it reports of their use.

use std::fs::File;
use std::io;
use std::sync::Arc;

use crate::outcome::{Content, Stop};

pub type Digest = [u8; 32];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Time {
    pub seconds: i64,
    pub nanos: u32,
}

impl Time {
    pub(crate) fn now() -> Self {
        let now = rustix::time::clock_gettime(rustix::time::ClockId::Realtime);
        Self { seconds: now.tv_sec, nanos: now.tv_nsec as u32 }
    }
}

/// The fields of `stat`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Meta {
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

impl Meta {
    pub(crate) fn is(&self, file_type: u32) -> bool {
        self.mode & libc::S_IFMT == file_type
    }

    pub(crate) fn permissions(&self) -> u32 {
        self.mode & 0o7777
    }

    pub(crate) fn identity(&self) -> (u64, u64) {
        (self.device, self.inode)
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
    /// `mode` is as for `access`.
    pub(crate) fn allow(self, mode: i32) -> bool {
        let asked = [(libc::R_OK, self.read), (libc::W_OK, self.write), (libc::X_OK, self.execute)];
        asked.iter().all(|&(bit, granted)| mode & bit == 0 || granted)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The digest is left out for a large file until its bytes are needed.
    File(Option<Digest>),
    /// A temporary directory takes new names although it is not itself changeable.
    Directory {
        temporary: bool,
    },
    Link(Vec<u8>),
}

/// One name at home.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The origin's own handle for this entry.
    pub id: u64,
    pub kind: Kind,
    pub meta: Meta,
    pub rights: Rights,
    /// Whether a result may change this file, or the names in this directory.
    pub changeable: bool,
}

impl Entry {
    /// Whether a result may add names to this directory.
    pub(crate) fn takes_names(&self) -> bool {
        self.changeable || self.kind == Kind::Directory { temporary: true }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Name {
    pub name: Vec<u8>,
    pub inode: u64,
    /// A `DT_*` value.
    pub file_type: u8,
}

/// A directory's names, in the order in which they are read at home.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listing {
    pub id: u64,
    pub names: Vec<Name>,
}

/// How much of an entry or listing a job depends on. Each use of an entry includes the ones before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Use {
    /// Its type and mode, and a link's target.
    Exists,
    /// Its size and time too.
    Metadata,
    Content,
    Listed,
    /// Listed again and again by a job that sleeps in between: it waits for a name to come or go.
    Watched,
}

/// The job's home. Paths are absolute, and free of `.`, `..` and symbolic links.
///
/// Calls come from the tracing thread while the job is stopped, and may block. Except in `open` and `keep`,
/// that thread has only the job's rights to files.
pub trait Origin {
    /// Looks up `path`, and takes note if it is absent. `ahead` is what the job's path goes on with.
    fn entry(&mut self, path: &[u8], ahead: &[u8]) -> Result<Option<Arc<Entry>>, Stop>;

    /// As `entry`, for a name that the job is about to invent: absent unless already known to exist.
    fn new_name(&mut self, path: &[u8]) -> Result<Option<Arc<Entry>>, Stop>;

    /// The entry of a file, with its digest.
    fn hashed(&mut self, path: &[u8]) -> Result<Arc<Entry>, Stop>;

    fn listing(&mut self, path: &[u8]) -> Result<Arc<Listing>, Stop>;

    /// The bytes of a file whose digest is known.
    fn open(&mut self, path: &[u8], entry: &Entry) -> Result<File, Stop>;

    /// Notes a use of the entry or listing `id`.
    fn used(&mut self, id: u64, how: Use);

    /// Notes that the job relies on `path` being absent, though it never asked.
    fn assumed_absent(&mut self, path: &[u8]);

    /// Notes that the job makes a directory of the absent `path`.
    fn makes_directory(&mut self, path: &[u8]);

    /// Takes the bytes of an output, before the root is cleaned.
    fn keep(&mut self, file: &mut File) -> io::Result<Content>;

    /// A whole process of the job sleeps, or keeps asking for a name that is not there.
    fn idles(&mut self) {}

    /// Whether later jobs of this era can be expected to find `path` as this one has.
    fn stands(&self, _path: &[u8]) -> bool {
        false
    }

    /// Differs from every earlier value once anything that stood may have changed.
    fn era(&self) -> Option<u64> {
        None
    }

    /// Whether the outcome is to have the job's conduct.
    fn wants_conduct(&self) -> bool {
        false
    }
}
