//! A memo as it is stored: what one run depended on, and what it left. Fields are only ever added.

use std::collections::BTreeMap;

use ferry_proto::{Change, Conduct, Output, Time, change::Kind};

use crate::{Digest, digest_of};

#[derive(Clone, PartialEq, prost::Message)]
pub struct Memo {
    /// The key of its question, so that a memo which is filed wrongly answers nothing.
    #[prost(bytes = "vec", tag = "1")]
    pub(crate) key: Vec<u8>,
    #[prost(message, repeated, tag = "2")]
    pub needs: Vec<Need>,
    /// Variables outside the key that the run may have read.
    #[prost(message, repeated, tag = "3")]
    pub(crate) variables: Vec<Variable>,
    /// The names of all that were outside it.
    #[prost(bytes = "vec", repeated, tag = "4")]
    pub(crate) left_out: Vec<Vec<u8>>,
    /// Each of these is empty unless the run asked for it.
    #[prost(bytes = "vec", tag = "5")]
    pub(crate) user: Vec<u8>,
    #[prost(bytes = "vec", tag = "6")]
    pub(crate) host: Vec<u8>,
    #[prost(string, tag = "7")]
    pub(crate) processor: String,
    #[prost(message, repeated, tag = "8")]
    pub(crate) changes: Vec<Change>,
    #[prost(message, repeated, tag = "9")]
    pub output: Vec<Output>,
    #[prost(message, optional, tag = "10")]
    pub conduct: Option<Conduct>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Variable {
    #[prost(bytes = "vec", tag = "1")]
    pub name: Vec<u8>,
    /// A digest, since the value may be a secret.
    #[prost(bytes = "vec", tag = "2")]
    pub value: Vec<u8>,
}

/// What must be true of a path.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Need {
    #[prost(bytes = "vec", tag = "1")]
    pub path: Vec<u8>,
    #[prost(enumeration = "Depth", tag = "2")]
    pub depth: i32,
    #[prost(uint32, tag = "3")]
    pub(crate) mode: u32,
    #[prost(uint64, tag = "4")]
    pub(crate) size: u64,
    /// A file's digest, a listing's, or a link's target.
    #[prost(bytes = "vec", tag = "5")]
    pub(crate) value: Vec<u8>,
    /// A digest of the file's time and owner, where those count.
    #[prost(bytes = "vec", tag = "6")]
    pub(crate) stamp: Vec<u8>,
    /// Whether the path is outside the system's directories.
    #[prost(bool, tag = "7")]
    pub is_own: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, prost::Enumeration)]
#[repr(i32)]
pub enum Depth {
    /// Also what a value from a later ferry reads as. It never stands.
    Unknown = 0,
    Absent = 1,
    Directory = 2,
    Link = 3,
    /// A file with this mode; and this size; and these bytes.
    File = 4,
    Size = 5,
    Content = 6,
    Listing = 7,
    /// An output that the job overwrites unseen: absent, or a plain file with this mode.
    Overwritten = 8,
    /// A directory that the job makes unless it is there.
    Ensured = 9,
}

/// What is at a path.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum State {
    Absent,
    Directory,
    Link(Vec<u8>),
    File(FileState),
    /// A directory's names, each with its `DT_*` value.
    Listing(Vec<(Vec<u8>, u8)>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileState {
    /// The permission bits.
    pub mode: u32,
    pub size: u64,
    pub links: u64,
    pub owner: (u32, u32),
    pub modified: Time,
    pub digest: Option<Digest>,
}

impl FileState {
    pub(crate) fn stamp(&self) -> Digest {
        let Self { owner: (uid, gid), modified: Time { seconds, nanos }, .. } = *self;
        digest_of([seconds, nanos.into(), uid.into(), gid.into()].map(i64::to_le_bytes))
    }
}

/// The order of a listing is the file system's affair, and is left out.
pub(crate) fn listing_digest(mut names: Vec<(Vec<u8>, u8)>) -> Digest {
    names.sort_unstable();
    digest_of(names.into_iter().map(|(name, file_type)| [name, vec![file_type]].concat()))
}

impl Memo {
    /// The digests and sizes of the files that it writes, in the order of its changes.
    pub fn blobs(&self) -> impl Iterator<Item = (Digest, u64)> {
        self.changes.iter().filter_map(|change| match &change.kind {
            Some(Kind::File(file)) => Some((file.digest.as_slice().try_into().ok()?, file.size)),
            _ => None,
        })
    }

    /// Where another run of the same job left something else: a path, or none for the output.
    pub fn differs_from(&self, other: &Self) -> Option<Option<Vec<u8>>> {
        let (ours, theirs) = (self.leavings(), other.leavings());
        let path = ours.keys().chain(theirs.keys()).find(|path| ours.get(*path) != theirs.get(*path));
        let printed = |memo: &Self, stderr| {
            let pieces = memo.output.iter().filter(|piece| piece.stderr == stderr);
            pieces.flat_map(|piece| &piece.data).copied().collect::<Vec<u8>>()
        };
        let output_differs =
            [false, true].into_iter().any(|stream| printed(self, stream) != printed(other, stream));
        (path.is_some() || output_differs).then(|| path.map(|path| path.to_vec()))
    }

    /// The files and links that it writes, each with its mode and its digest or target.
    fn leavings(&self) -> BTreeMap<&[u8], (Option<u32>, &[u8])> {
        let kept = |origin: &[u8]| {
            let need = self.needs.iter().find(|need| need.path == origin);
            need.map_or(&[][..], |need| &need.value)
        };
        let left = self.changes.iter().filter_map(|change| {
            let value = match change.kind.as_ref()? {
                Kind::File(file) if file.digest.is_empty() => kept(&file.origin),
                Kind::File(file) => &file.digest,
                Kind::Link(target) => target,
                Kind::Removed(_) | Kind::Directory(_) => return None,
            };
            Some((change.path.as_slice(), (change.mode, value)))
        });
        left.collect()
    }
}
