//! Between the coordinator's own types and the protocol's. What a worker sends is checked for form here.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use ferry_proto::{self as proto, machine};
use rustix::process::{Resource, getegid, geteuid, getgroups, getrlimit};

use crate::commit::{Changes, Content, DirectoryChange, FileChange, LinkChange, Stamp};
use crate::files::{About, Fact, Time, Want, Zone, is_clean};

pub fn hello() -> proto::Hello {
    let uname = rustix::system::uname();
    #[cfg(target_os = "linux")]
    let domain = uname.domainname();
    #[cfg(not(target_os = "linux"))]
    let domain = c"";
    let fields =
        [uname.sysname(), uname.nodename(), uname.release(), uname.version(), uname.machine(), domain];
    let limit = |resource| getrlimit(resource).current.unwrap_or(u64::MAX);
    let account = proto::Account {
        uid: geteuid().as_raw(),
        gid: getegid().as_raw(),
        groups: getgroups().unwrap_or_default().iter().map(|group| group.as_raw()).collect(),
        uname: fields.iter().map(|field| field.to_bytes().to_vec()).collect(),
        open_files: limit(Resource::Nofile),
        stack: limit(Resource::Stack),
    };
    let (version, platform, cpu) = (proto::VERSION.to_owned(), machine::platform(), machine::cpu());
    proto::Hello { protocol: proto::PROTOCOL, version, platform, cpu, account: Some(account) }
}

pub fn fact(fact: &Fact, replaces: u64) -> proto::Fact {
    use proto::fact::About as Wire;
    let about = match &fact.about {
        About::Absent => Wire::Absent(proto::Absent {}),
        About::Withheld(reason) => Wire::Withheld(reason.clone()),
        About::Directory | About::File(None) => Wire::Entry(entry(fact)),
        About::File(Some(digest)) => Wire::Entry(proto::Entry { digest: digest.to_vec(), ..entry(fact) }),
        About::Link(target) => Wire::Entry(proto::Entry { target: target.clone(), ..entry(fact) }),
        About::Listing { names, .. } => {
            let names = names.iter().map(|name| proto::Name {
                name: name.name.to_vec(),
                inode: name.inode,
                file_type: name.file_type.into(),
            });
            Wire::Listing(proto::Listing { names: names.collect(), partial: fact.zone == Zone::Closed })
        }
    };
    let path = fact.path.as_os_str().as_bytes().to_vec();
    proto::Fact { id: fact.id, path, replaces, standing: fact.is_standing(), about: Some(about) }
}

fn entry(fact: &Fact) -> proto::Entry {
    let time = |Time { seconds, nanos }| Some(proto::Time { seconds, nanos });
    let status = &fact.status;
    proto::Entry {
        mode: status.mode,
        uid: status.uid,
        gid: status.gid,
        size: status.size,
        blocks: fact.blocks,
        links: status.links,
        device: status.device,
        inode: status.inode,
        accessed: time(fact.accessed),
        modified: time(status.modified),
        changed: time(status.changed),
        rights: fact.rights,
        changeable: fact.zone == Zone::Project,
        temporary: fact.temporary,
        ..proto::Entry::default()
    }
}

pub fn want(look: &proto::Look) -> Want {
    match look.want() {
        proto::Want::Entry => Want::Entry,
        proto::Want::Digest => Want::Digest,
        proto::Want::Listing => Want::Listing,
    }
}

pub fn path(bytes: Vec<u8>) -> Result<PathBuf, String> {
    let path = PathBuf::from(OsString::from_vec(bytes));
    if is_clean(&path) {
        Ok(path)
    } else {
        Err(format!("it named the path {path:?}, which is not a plain absolute one"))
    }
}

fn stamp(stamp: Option<proto::Stamp>) -> Result<Stamp, String> {
    let time = |proto::Time { seconds, nanos }| match nanos {
        0..1_000_000_000 => Ok(Time { seconds, nanos }),
        _ => Err("it sent an impossible time".to_owned()),
    };
    Ok(match stamp.unwrap_or_default() {
        proto::Stamp { written: Some(written), .. } => Stamp::Written(time(written)?),
        proto::Stamp { modified: Some(modified), accessed, .. } => {
            Stamp::Set { accessed: time(accessed.unwrap_or(modified))?, modified: time(modified)? }
        }
        _ => Stamp::Kept,
    })
}

/// Adds one change to a result.
pub fn change(changes: &mut Changes, change: proto::Change) -> Result<(), String> {
    use proto::change::Kind;
    let (name, stamp, mode) = (path(change.path)?, stamp(change.stamp)?, change.mode);
    if mode.is_some_and(|mode| mode > 0o7777) {
        return Err(format!("it would make {name:?} a device or other special file"));
    }
    match change.kind.ok_or("it sent a change of an unknown kind")? {
        Kind::Removed(_) => changes.removals.push(name),
        Kind::Directory(_) => changes.directories.push(DirectoryChange { path: name, mode, stamp }),
        Kind::Link(target) if (1..4096).contains(&target.len()) && !target.contains(&0) => {
            changes.links.push(LinkChange { path: name, target: OsString::from_vec(target).into(), stamp });
        }
        Kind::Link(_) => return Err(format!("it gave the link {name:?} an impossible target")),
        Kind::File(file) => {
            let names =
                [Ok(name)].into_iter().chain(file.also.into_iter().map(path)).collect::<Result<_, _>>()?;
            let origin = (!file.origin.is_empty()).then(|| path(file.origin)).transpose()?;
            let content = file.digest.try_into().ok().map(|digest| Content {
                digest,
                offset: changes.bytes,
                size: file.size,
            });
            let size = content.map_or(0, |content| content.size);
            changes.bytes = changes.bytes.checked_add(size).ok_or("it sent an impossible size")?;
            changes.files.push(FileChange {
                names,
                origin,
                content,
                mode: mode.ok_or("it sent a file without a mode")?,
                stamp,
            });
        }
    }
    Ok(())
}

/// A result's changes, as they came.
pub fn from_changes(changes: &Changes) -> Vec<proto::Change> {
    use proto::change::Kind;
    let bytes = |path: &PathBuf| path.as_os_str().as_bytes().to_vec();
    let time = |Time { seconds, nanos }| Some(proto::Time { seconds, nanos });
    let change = |path, stamp, mode, kind| {
        let stamp = match stamp {
            Stamp::Kept => None,
            Stamp::Written(when) => Some(proto::Stamp { written: time(when), ..Default::default() }),
            Stamp::Set { accessed, modified } => {
                Some(proto::Stamp { written: None, accessed: time(accessed), modified: time(modified) })
            }
        };
        proto::Change { path: bytes(path), stamp, mode, kind: Some(kind) }
    };
    let Changes { removals, directories, links, files, .. } = changes;
    let removals =
        removals.iter().map(|path| change(path, Stamp::Kept, None, Kind::Removed(proto::Absent {})));
    let directories = directories
        .iter()
        .map(|dir| change(&dir.path, dir.stamp, dir.mode, Kind::Directory(proto::Directory {})));
    let links =
        links.iter().map(|link| change(&link.path, link.stamp, None, Kind::Link(bytes(&link.target))));
    let files = files.iter().map(|file| {
        let (digest, size) =
            file.content.map(|content| (content.digest.to_vec(), content.size)).unwrap_or_default();
        let (also, origin) = (file.names[1..].iter().map(bytes).collect(), file.origin.as_ref().map(bytes));
        let about = proto::File { also, origin: origin.unwrap_or_default(), digest, size };
        change(&file.names[0], file.stamp, Some(file.mode), Kind::File(about))
    });
    removals.chain(directories).chain(links).chain(files).collect()
}
