//! A cache entry as it is stored: what one run depended on, and what it left. Fields are only ever added.

use std::collections::BTreeMap;

use ferry_model::{Aspects, Holes, Kind, Listing, Name, Rights, State, Status, Time, Use, Want};
use ferry_proto::{self as proto, Change, Conduct, Output, change, convert};
use sha2::{Digest as _, Sha256};

use crate::{Digest, Question, digest_of};

/// The first format has no number, and is read by `first_format`.
pub(crate) const FORMAT: u32 = 2;
/// That of an entry with a [`Place`].
pub(crate) const PORTABLE_FORMAT: u32 = 3;

#[derive(Clone, PartialEq, prost::Message)]
pub struct CacheEntry {
    /// The key of its question, so that an entry which is filed wrongly answers nothing.
    #[prost(bytes = "vec", tag = "1")]
    pub(crate) key: Vec<u8>,
    #[prost(message, repeated, tag = "2")]
    pub dependencies: Vec<Dependency>,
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
    #[prost(bytes = "vec", tag = "12")]
    pub(crate) machine: Vec<u8>,
    #[prost(message, repeated, tag = "8")]
    pub changes: Vec<Change>,
    /// Apart from the other changes, where a reader of the first format would take them for damage.
    #[prost(message, repeated, tag = "13")]
    pub(crate) touches: Vec<Change>,
    #[prost(message, repeated, tag = "9")]
    pub output: Vec<Output>,
    #[prost(message, optional, tag = "10")]
    pub trace: Option<Conduct>,
    #[prost(uint32, tag = "11")]
    pub(crate) format: u32,
    /// Only under a portable key.
    #[prost(message, optional, tag = "14")]
    pub(crate) place: Option<Place>,
    /// For a compiler that printed messages: whether it took them to go to a terminal.
    #[prost(bool, optional, tag = "15")]
    pub(crate) had_terminal: Option<bool>,
    /// In an entry that has been fitted: the files that were written anew for it, which no store has.
    #[prost(bytes = "vec", repeated, tag = "16")]
    pub(crate) rewritten: Vec<Vec<u8>>,
    /// Only under a portable key.
    #[prost(message, optional, tag = "17")]
    pub(crate) bystanders: Option<Bystanders>,
}

/// The variables of a run that it is not expected to have read.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Bystanders {
    /// One that may be a secret has no value here.
    #[prost(message, repeated, tag = "1")]
    pub variables: Vec<Variable>,
    /// Of all of them.
    #[prost(bytes = "vec", tag = "2")]
    pub digest: Vec<u8>,
    /// Whether the digest also covers the root, `PATH` and `TMPDIR`.
    #[prost(bool, tag = "3")]
    pub is_tied: bool,
}

/// Where a run took place, and what it takes to use its result elsewhere.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Place {
    #[prost(bytes = "vec", tag = "1")]
    pub root: Vec<u8>,
    /// Why the result holds only there. Empty if it may move.
    #[prost(string, tag = "2")]
    pub bound: String,
    /// A digest of `PATH` and `TMPDIR`.
    #[prost(bytes = "vec", tag = "3")]
    pub surroundings: Vec<u8>,
    #[prost(message, repeated, tag = "4")]
    pub searches: Vec<Found>,
    #[prost(message, repeated, tag = "5")]
    pub rules: Vec<Rules>,
}

/// The directory of `PATH`, as that writes it, in which a name was found. None if it is in none.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Found {
    #[prost(bytes = "vec", tag = "1")]
    pub name: Vec<u8>,
    #[prost(bytes = "vec", optional, tag = "2")]
    pub dir: Option<Vec<u8>>,
}

/// A dependency file that holds the root.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Rules {
    #[prost(bytes = "vec", tag = "1")]
    pub digest: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    pub text: Vec<u8>,
    #[prost(bool, tag = "3")]
    pub is_clangs: bool,
}

/// The names that a run looked up in the loader's cache, and a digest of what that said of them.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Libraries {
    #[prost(bytes = "vec", repeated, tag = "1")]
    pub names: Vec<Vec<u8>>,
    #[prost(bytes = "vec", tag = "2")]
    pub digest: Vec<u8>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Variable {
    #[prost(bytes = "vec", tag = "1")]
    pub name: Vec<u8>,
    /// A digest, since the value may be a secret.
    #[prost(bytes = "vec", tag = "2")]
    pub value: Vec<u8>,
}

impl Variable {
    pub fn of(name: &[u8], question: &Question) -> Self {
        Self { name: name.to_vec(), value: question.value_of(name).to_vec() }
    }
}

/// What must be true of a path: a state, and the aspects of it that count.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Dependency {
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
    /// In the first format, a digest of the file's time and owner. In later ones it only makes a reader of that format
    /// miss where more counts than it would check.
    #[prost(bytes = "vec", tag = "6")]
    pub(crate) stamp: Vec<u8>,
    /// Whether the path is outside the system's directories.
    #[prost(bool, tag = "7")]
    pub is_own: bool,
    /// The aspects that count beyond those which the depth implies, and their values.
    #[prost(uint32, tag = "8")]
    more: u32,
    #[prost(message, optional, boxed, tag = "9")]
    entry: Option<Box<proto::Entry>>,
    #[prost(message, optional, tag = "10")]
    listing: Option<proto::Listing>,
    /// Dependencies with the same number, from 1, are names of one file.
    #[prost(uint32, tag = "11")]
    pub(crate) file_number: u32,
    /// For `Overwritten`: the job would write through the inode of a file that is there.
    #[prost(bool, tag = "12")]
    pub(crate) is_in_place: bool,
    /// For `Overwritten`: the run found nothing there.
    #[prost(bool, tag = "13")]
    pub(crate) was_absent: bool,
    /// It comes only of a search along `PATH`. Its path may lead through links, and is as good as absent if it is out of
    /// the user's reach.
    #[prost(bool, tag = "14")]
    pub is_of_search: bool,
    /// For the loader's cache: other bytes will do, if they say the same of these.
    #[prost(message, optional, boxed, tag = "15")]
    pub(crate) libraries: Option<Box<Libraries>>,
    /// In a portable entry: the run opened it, and not only to compile or link it.
    #[prost(bool, tag = "16")]
    pub(crate) may_name_variables: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, prost::Enumeration)]
#[repr(i32)]
pub enum Depth {
    /// Also what a value from a later ferry reads as. It never holds.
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
    /// A directory that the job makes unless it is there, with this mode.
    Ensured = 9,
}

impl Depth {
    fn implies(self) -> Aspects {
        match self {
            Self::File => Aspects::MODE,
            Self::Size => Aspects::MODE | Aspects::SIZE,
            Self::Content => Aspects::MODE | Aspects::SIZE | Aspects::CONTENT,
            _ => Aspects::empty(),
        }
    }
}

impl Dependency {
    pub(crate) fn plain(path: &[u8], depth: Depth, is_own: bool) -> Self {
        Self { path: path.to_vec(), depth: depth.into(), is_own, ..Self::default() }
    }

    pub(crate) fn lenient(path: &[u8], depth: Depth, mode: u32) -> Self {
        Self { mode, ..Self::plain(path, depth, true) }
    }

    /// Holds only what counts, so that like runs give equal dependencies. None for what no other run could be held to.
    pub(crate) fn new(path: &[u8], state: &State, aspects: Aspects, is_own: bool) -> Option<Self> {
        let (depth, value) = match &state.kind {
            Kind::Absent => return Some(Self::plain(path, Depth::Absent, is_own)),
            Kind::Directory => (Depth::Directory, Vec::new()),
            Kind::Link(target) => (Depth::Link, target.clone()),
            Kind::File(digest) if aspects.contains(Aspects::CONTENT) => {
                (Depth::Content, digest.as_ref()?.to_vec())
            }
            Kind::File(_) if aspects.contains(Aspects::SIZE) => (Depth::Size, Vec::new()),
            Kind::File(_) => (Depth::File, Vec::new()),
            Kind::Listing(listing) if !listing.is_partial => {
                (Depth::Listing, listing_digest(listing).to_vec())
            }
            Kind::Listing(_) | Kind::Withheld(_) => return None,
        };
        let more = aspects - depth.implies();
        let rare = more - (Aspects::RIGHTS | Aspects::ATTRIBUTES | Aspects::HOLES | Aspects::MODE);
        let counting = only(state, aspects);
        Some(Self {
            mode: counting.status.permissions(),
            size: counting.status.size,
            value,
            stamp: if rare.is_empty() { Vec::new() } else { vec![0] },
            more: more.bits(),
            entry: (!more.is_empty() && depth != Depth::Listing)
                .then(|| convert::pack_entry(&counting).into()),
            listing: counting.listing().map(convert::pack_listing),
            ..Self::plain(path, depth, is_own)
        })
    }

    pub fn aspects(&self) -> Aspects {
        self.depth().implies() | Aspects::from_bits_retain(self.more)
    }

    /// None for a dependency that is not about one state, or is damaged.
    pub(crate) fn state(&self) -> Option<State> {
        let kind = match self.depth() {
            Depth::Absent => Kind::Absent,
            Depth::Directory => Kind::Directory,
            Depth::Link => Kind::Link(self.value.clone()),
            Depth::File | Depth::Size | Depth::Content => Kind::File(self.value.as_slice().try_into().ok()),
            Depth::Listing => Kind::Listing(convert::listing(self.listing.clone()?)?),
            Depth::Unknown | Depth::Overwritten | Depth::Ensured => return None,
        };
        let mut state = match &self.entry {
            Some(entry) => convert::entry(proto::Entry::clone(entry))?,
            None => State::default(),
        };
        state.kind = kind;
        state.status.mode = self.mode;
        state.status.size = self.size;
        Some(state)
    }

    /// What must be looked up to check it.
    pub fn want(&self) -> Want {
        match self.depth() {
            Depth::Content => Want::Digest,
            Depth::Listing => Want::Listing,
            _ => Want::Entry,
        }
    }

    /// How a run uses the path.
    pub fn how(&self) -> Use {
        match self.depth() {
            Depth::Content => Use::Content,
            Depth::Listing => Use::Listed,
            Depth::Size => Use::Metadata,
            _ if !self.stamp.is_empty() => Use::Metadata,
            _ => Use::Exists,
        }
    }
}

/// A state without the values that do not count.
fn only(state: &State, aspects: Aspects) -> State {
    fn kept<T: Default>(counts: bool, value: T) -> T {
        if counts { value } else { T::default() }
    }
    let has = |aspect| aspects.contains(aspect);
    let all = &state.status;
    let status = Status {
        mode: if has(Aspects::MODE) { all.mode } else { all.mode & !0o777 },
        uid: kept(has(Aspects::OWNER), all.uid),
        gid: kept(has(Aspects::OWNER), all.gid),
        size: kept(has(Aspects::SIZE), all.size),
        links: kept(has(Aspects::LINKS), all.links),
        device: kept(has(Aspects::IDENTITY), all.device),
        inode: kept(has(Aspects::IDENTITY), all.inode),
        modified: kept::<Time>(has(Aspects::TIME), all.modified),
        changed: kept::<Time>(has(Aspects::IDENTITY), all.changed),
        ..Status::default()
    };
    let kind = match &state.kind {
        Kind::Listing(listing) => {
            let mut names: Vec<Name> =
                listing.names.iter().map(|name| Name { inode: 0, ..name.clone() }).collect();
            if !has(Aspects::ORDER) {
                names.sort_unstable_by(|one, other| one.name.cmp(&other.name));
            }
            Kind::Listing(Listing::new(names, false, false))
        }
        // The dependency has the digest and the target.
        _ => Kind::Absent,
    };
    State {
        kind,
        status,
        rights: kept::<Rights>(has(Aspects::RIGHTS), state.rights),
        attributes: kept(has(Aspects::ATTRIBUTES), state.attributes),
        holes: kept::<Holes>(has(Aspects::HOLES), state.holes.clone()),
    }
}

/// How the first format holds a listing.
pub(crate) fn listing_digest(listing: &Listing) -> Digest {
    let mut names: Vec<_> = listing.names.iter().map(|name| (&*name.name, name.file_type)).collect();
    names.sort_unstable();
    digest_of(names.into_iter().map(|(name, file_type)| [name, &[file_type]].concat()))
}

impl CacheEntry {
    /// Which of the question's keys it is filed under.
    pub fn key_for(&self, question: &Question) -> Digest {
        match question.first_key {
            _ if self.is_portable() => question.portable_key,
            Some(key) if self.format == 0 => key,
            _ => question.key,
        }
    }

    pub fn is_portable(&self) -> bool {
        self.place.is_some()
    }

    /// Why it answers only at its own path, if it is portable and does.
    pub fn binding(&self) -> Option<&str> {
        self.place.as_ref().map(|place| place.bound.as_str()).filter(|why| !why.is_empty())
    }

    /// The bytes of one of its files, if fitting has written that anew.
    pub fn rewritten(&self, digest: &Digest) -> Option<&[u8]> {
        self.rewritten.iter().map(Vec::as_slice).find(|text| Sha256::digest(text).as_slice() == digest)
    }

    /// The digests and sizes of the files that it writes, in the order of its changes.
    pub fn blobs(&self) -> impl Iterator<Item = (Digest, u64)> {
        self.changes.iter().filter_map(|change| match &change.kind {
            Some(change::Kind::File(file)) => Some((file.digest.as_slice().try_into().ok()?, file.size)),
            _ => None,
        })
    }

    /// Where another run of the same job left something else: a path, or none for the output.
    pub fn differs_from(&self, other: &Self) -> Option<Option<Vec<u8>>> {
        let ours = self.leavings();
        let theirs = other.leavings();
        let path = ours.keys().chain(theirs.keys()).find(|path| ours.get(*path) != theirs.get(*path));
        let printed = |entry: &Self, stderr| {
            let pieces = entry.output.iter().filter(|piece| piece.stderr == stderr);
            pieces.flat_map(|piece| &piece.data).copied().collect::<Vec<u8>>()
        };
        let output_differs =
            [false, true].into_iter().any(|stream| printed(self, stream) != printed(other, stream));
        (path.is_some() || output_differs).then(|| path.map(|path| path.to_vec()))
    }

    /// The files and links that it writes, each with its mode and its digest or target.
    fn leavings(&self) -> BTreeMap<&[u8], (Option<u32>, &[u8])> {
        let kept = |origin: &[u8]| {
            let dependency = self.dependencies.iter().find(|dependency| dependency.path == origin);
            dependency.map_or(&[][..], |dependency| &dependency.value)
        };
        let left = self.changes.iter().filter_map(|change| {
            let value = match change.kind.as_ref()? {
                change::Kind::File(file) if file.digest.is_empty() => kept(&file.origin),
                change::Kind::File(file) => &file.digest,
                change::Kind::Link(target) => target,
                _ => return None,
            };
            Some((change.path.as_slice(), (change.mode, value)))
        });
        left.collect()
    }
}
