//! Between the model and protobuf, for the wire and for storage alike. What comes in is checked for form here.
//!
//! An error says what the other side did, after the word "it".

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ferry_model::{
    Attributes, Changes, Content, DirectoryChange, FileChange, Holes, Kind, LinkChange, Listing, Name,
    Program, Reads, Rights, Snapshot, Stamp, State, Status, Time, Touch, Trace, Use, Want, Zone, bytes_of,
    is_clean,
};

use crate::{self as proto, change, fact::About};

impl From<Time> for proto::Time {
    fn from(Time { seconds, nanos }: Time) -> Self {
        Self { seconds, nanos }
    }
}

fn time(time: proto::Time) -> Result<Time, String> {
    match time.nanos {
        0..1_000_000_000 => Ok(Time { seconds: time.seconds, nanos: time.nanos }),
        _ => Err("it sent an impossible time".to_owned()),
    }
}

pub fn path(bytes: Vec<u8>) -> Result<PathBuf, String> {
    let path = PathBuf::from(OsString::from_vec(bytes));
    match is_clean(&path) {
        true => Ok(path),
        false => Err(format!("it named the path {path:?}, which is not a plain absolute one")),
    }
}

impl From<proto::Want> for Want {
    fn from(want: proto::Want) -> Self {
        match want {
            proto::Want::Entry => Self::Entry,
            proto::Want::Digest => Self::Digest,
            proto::Want::Listing => Self::Listing,
        }
    }
}

// ---- States and snapshots

fn pack_holes(holes: &Holes) -> Vec<u64> {
    holes.ranges().iter().flat_map(|hole| [hole.start, hole.end]).collect()
}

fn holes(ends: &[u64], size: u64) -> Option<Holes> {
    let (pairs, []) = ends.as_chunks() else { return None };
    Holes::new(pairs.iter().map(|&[start, end]| start..end).collect(), size)
}

/// The state of a file, a directory or a link.
pub fn pack_entry(state: &State) -> proto::Entry {
    let status = &state.status;
    proto::Entry {
        mode: status.mode,
        uid: status.uid,
        gid: status.gid,
        size: status.size,
        blocks: status.blocks,
        links: status.links,
        device: status.device,
        inode: status.inode,
        accessed: Some(status.accessed.into()),
        modified: Some(status.modified.into()),
        changed: Some(status.changed.into()),
        rights: state.rights.bits(),
        digest: state.digest().map(Vec::from).unwrap_or_default(),
        target: if let Kind::Link(target) = &state.kind { target.clone() } else { Vec::new() },
        attributes: state.attributes.bits(),
        holes: pack_holes(&state.holes),
        ..proto::Entry::default()
    }
}

pub fn entry(entry: proto::Entry) -> Option<State> {
    let time = |given: Option<proto::Time>| time(given.unwrap_or_default()).ok();
    let status = Status {
        mode: entry.mode,
        uid: entry.uid,
        gid: entry.gid,
        size: entry.size,
        blocks: entry.blocks,
        links: entry.links,
        device: entry.device,
        inode: entry.inode,
        rdev: 0,
        accessed: time(entry.accessed)?,
        modified: time(entry.modified)?,
        changed: time(entry.changed)?,
    };
    let kind = match () {
        () if status.is_file() => Kind::File(entry.digest.try_into().ok()),
        () if status.is_directory() => Kind::Directory,
        () if status.is_link() => Kind::Link(entry.target),
        () => return None,
    };
    Some(State {
        kind,
        status,
        rights: Rights::from_bits(entry.rights),
        attributes: Attributes::from_bits_retain(entry.attributes),
        holes: holes(&entry.holes, entry.size)?,
    })
}

pub fn pack_listing(listing: &Listing) -> proto::Listing {
    let name = |name: &Name| proto::Name {
        name: name.name.to_vec(),
        inode: name.inode,
        file_type: name.file_type.into(),
    };
    proto::Listing { names: listing.names.iter().map(name).collect(), partial: listing.is_partial }
}

pub fn listing(listing: proto::Listing) -> Option<Listing> {
    let name = |proto::Name { name, inode, file_type }| {
        let is_sound = (1..=255).contains(&name.len()) && !name.contains(&b'/') && !name.contains(&0);
        is_sound.then(|| Name { name: name.into(), inode, file_type: file_type as u8 })
    };
    let names = listing.names.into_iter().map(name).collect::<Option<_>>()?;
    Some(Listing::new(names, listing.partial, false))
}

/// `replaces` is the id of the last snapshot that the worker was told about the same path.
pub fn pack_snapshot(snapshot: &Snapshot, replaces: u64) -> proto::Fact {
    let about = match &snapshot.state.kind {
        Kind::Absent => About::Absent(proto::Absent {}),
        Kind::Withheld(reason) => About::Withheld(reason.clone()),
        Kind::Listing(listing) => About::Listing(pack_listing(listing)),
        Kind::File(_) | Kind::Directory | Kind::Link(_) => About::Entry(proto::Entry {
            changeable: snapshot.is_changeable(),
            temporary: snapshot.temporary,
            ..pack_entry(&snapshot.state)
        }),
    };
    let zone = match snapshot.zone {
        Zone::Project => proto::Zone::Project,
        Zone::Sources => proto::Zone::Sources,
        Zone::Tools => proto::Zone::Tools,
        Zone::System => proto::Zone::System,
        Zone::Closed | Zone::Private => proto::Zone::Closed,
    };
    proto::Fact {
        id: snapshot.id,
        path: bytes_of(&snapshot.path).to_vec(),
        replaces,
        standing: snapshot.is_stable(),
        about: Some(about),
        zone: zone.into(),
    }
}

pub fn snapshot(snapshot: proto::Fact) -> Option<Snapshot> {
    let (changeable, temporary) = match &snapshot.about {
        Some(About::Entry(entry)) => (entry.changeable, entry.temporary),
        _ => (false, false),
    };
    let zone = match snapshot.zone() {
        proto::Zone::Project => Zone::Project,
        proto::Zone::Sources => Zone::Sources,
        proto::Zone::Tools => Zone::Tools,
        proto::Zone::System => Zone::System,
        proto::Zone::Closed => Zone::Closed,
        // A coordinator of revision 0 names none. These zones are the ones in which most is taken to count.
        proto::Zone::Unknown if changeable => Zone::Project,
        proto::Zone::Unknown if snapshot.standing => Zone::Tools,
        proto::Zone::Unknown => Zone::Sources,
    };
    let state = match snapshot.about? {
        About::Absent(_) => State::default(),
        About::Withheld(reason) => State::of_kind(Kind::Withheld(reason)),
        About::Listing(names) => State::of_kind(Kind::Listing(listing(names)?)),
        About::Entry(found) => entry(found)?,
    };
    Some(Snapshot { id: snapshot.id, path: path(snapshot.path).ok()?.into(), zone, temporary, state })
}

// ---- Reads

impl From<Use> for proto::Use {
    fn from(how: Use) -> Self {
        match how {
            Use::Exists => Self::Exists,
            Use::Metadata => Self::Metadata,
            Use::Content => Self::Content,
            Use::Listed => Self::Listed,
            Use::Watched => Self::Watched,
        }
    }
}

/// `snapshot` is the one that the read names, if the job was given it.
pub fn add_read(
    reads: &mut Reads,
    snapshot: Option<&Arc<Snapshot>>,
    read: proto::Read,
) -> Result<(), String> {
    let how = match read.how() {
        proto::Use::MakesDirectory => {
            reads.ensured_directories.insert(path(read.name)?);
            return Ok(());
        }
        proto::Use::Absent if read.fact == 0 => {
            reads.assumed_absent.push(path(read.name)?);
            return Ok(());
        }
        proto::Use::Exists | proto::Use::Absent => Use::Exists,
        proto::Use::Metadata => Use::Metadata,
        proto::Use::Content => Use::Content,
        proto::Use::Listed => Use::Listed,
        proto::Use::Watched => Use::Watched,
    };
    let snapshot = snapshot.ok_or("it read a file that it was not given")?;
    reads.add(snapshot.clone(), how);
    match read.name.as_slice() {
        [] => {}
        name if name.contains(&b'/') || !snapshot.is_listing() => {
            return Err("it sent a malformed read".to_owned());
        }
        _ => reads.add_missed(snapshot.clone(), read.name),
    }
    Ok(())
}

// ---- Changes

fn stamp(stamp: Option<proto::Stamp>) -> Result<Stamp, String> {
    Ok(match stamp.unwrap_or_default() {
        proto::Stamp { written: Some(written), .. } => Stamp::Written(time(written)?),
        proto::Stamp { modified: Some(modified), accessed, .. } => {
            Stamp::Set { accessed: time(accessed.unwrap_or(modified))?, modified: time(modified)? }
        }
        _ => Stamp::Kept,
    })
}

fn pack_stamp(stamp: Stamp) -> Option<proto::Stamp> {
    match stamp {
        Stamp::Kept => None,
        Stamp::Written(time) => Some(proto::Stamp { written: Some(time.into()), ..Default::default() }),
        Stamp::Set { accessed, modified } => Some(proto::Stamp {
            written: None,
            accessed: Some(accessed.into()),
            modified: Some(modified.into()),
        }),
    }
}

/// Adds one change to a result.
pub fn add_change(changes: &mut Changes, change: proto::Change) -> Result<(), String> {
    let name = path(change.path)?;
    let stamp = stamp(change.stamp)?;
    if change.mode.is_some_and(|mode| mode > 0o7777) {
        return Err(format!("it would make {name:?} a device or other special file"));
    }
    match change.kind.ok_or("it sent a change of an unknown kind")? {
        change::Kind::Removed(_) => changes.removals.push(name),
        change::Kind::Directory(proto::Directory { ensured: is_ensured }) => {
            changes.directories.push(DirectoryChange { path: name, mode: change.mode, stamp, is_ensured });
        }
        change::Kind::Touch(proto::Touch { count }) => {
            let Stamp::Written(time) = stamp else { return Err(format!("it touched {name:?} at no time")) };
            changes.touches.push(Touch { path: name, time, count });
        }
        change::Kind::Link(target) if (1..4096).contains(&target.len()) && !target.contains(&0) => {
            changes.links.push(LinkChange { path: name, target: OsString::from_vec(target).into(), stamp });
        }
        change::Kind::Link(_) => return Err(format!("it gave the link {name:?} an impossible target")),
        change::Kind::File(file) => {
            let other_names = file.also.into_iter().map(path);
            let content = |digest| Content { digest, size: file.size, offset: 0 };
            let file = FileChange {
                names: [Ok(name)].into_iter().chain(other_names).collect::<Result<_, _>>()?,
                origin: (!file.origin.is_empty()).then(|| path(file.origin)).transpose()?,
                content: file.digest.try_into().ok().map(content),
                holes: holes(&file.holes, file.size).ok_or("it sent impossible holes")?,
                mode: change.mode.ok_or("it sent a file without a mode")?,
                stamp,
            };
            changes.add_file(file).ok_or("it sent an impossible size")?;
        }
    }
    Ok(())
}

pub fn changes(list: impl IntoIterator<Item = proto::Change>) -> Result<Changes, String> {
    let mut changes = Changes::default();
    list.into_iter().try_for_each(|change| add_change(&mut changes, change))?;
    Ok(changes)
}

/// For a reader of `revision`. One of revision 0 would refuse a touch.
pub fn pack_changes(changes: &Changes, revision: u32) -> Vec<proto::Change> {
    let bytes = |path: &PathBuf| bytes_of(path).to_vec();
    let mut packed = Vec::new();
    let mut add = |path: &Path, stamp, mode, kind| {
        let path = bytes_of(path).to_vec();
        packed.push(proto::Change { path, stamp: pack_stamp(stamp), mode, kind: Some(kind) });
    };
    for path in &changes.removals {
        add(path, Stamp::Kept, None, change::Kind::Removed(proto::Absent {}));
    }
    for DirectoryChange { path, mode, stamp, is_ensured } in &changes.directories {
        add(path, *stamp, *mode, change::Kind::Directory(proto::Directory { ensured: *is_ensured }));
    }
    for link in &changes.links {
        add(&link.path, link.stamp, None, change::Kind::Link(bytes(&link.target)));
    }
    for file in &changes.files {
        let about = proto::File {
            also: file.names[1..].iter().map(bytes).collect(),
            origin: file.origin.as_ref().map(bytes).unwrap_or_default(),
            digest: file.content.map(|content| content.digest.to_vec()).unwrap_or_default(),
            size: file.content.map_or(0, |content| content.size),
            holes: pack_holes(&file.holes),
        };
        add(&file.names[0], file.stamp, Some(file.mode), change::Kind::File(about));
    }
    for Touch { path, time, count } in changes.touches.iter().filter(|_| revision > 0) {
        add(path, Stamp::Written(*time), None, change::Kind::Touch(proto::Touch { count: *count }));
    }
    packed
}

// ---- Trace

/// Converts both ways between a type and a message that have the same fields. `ours = theirs` is one that has two
/// names, and `[list]` a list of such types.
macro_rules! mirror {
    (@from $from:ty, $to:ty; $($list:ident)?; $($old:ident = $new:ident,)*) => {
        impl From<$from> for $to {
            fn from(from: $from) -> Self {
                Self { $($list: from.$list.into_iter().map(Into::into).collect(),)? $($new: from.$old),* }
            }
        }
    };
    ($model:ty, $message:ty; $([$list:ident];)? $($same:ident),*; $($ours:ident = $theirs:ident),*) => {
        mirror!(@from $model, $message; $($list)?; $($same = $same,)* $($ours = $theirs,)*);
        mirror!(@from $message, $model; $($list)?; $($same = $same,)* $($theirs = $ours,)*);
    };
}

mirror!(Trace, proto::Conduct;
    [programs];
    created, opened_device, asked_processor, listed_own, revision, climbed, notes_climbs;
    names_snapshots = names_facts
);

mirror!(Program, proto::Program;
    path, engine, argv, dir, asked_user, asked_host, asked_machine, probed, opened, inspected, inspected_late;
    is_installed = installed, is_blind = blind
);
