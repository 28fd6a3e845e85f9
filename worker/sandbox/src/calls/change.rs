//! Calls that make, move and remove names, and change modes, owners and times.
//!
//! Where several errors apply, the checks come in the kernel's order.

use ferry_model::{Status, Time};
use rustix::fs::{Timespec, Timestamps};
use rustix::io::Errno;

use super::decode::{At, Times};
use super::read;
use super::trap::{Answer, Reply, Trap, needs};
use crate::disk::Disk;
use crate::outcome::Stop;
use crate::probes;
use crate::root::{NodeId, State};
use crate::view::{Alteration, Found, Lookup, Place, Refusal};

/// A name that a call is to add, move or remove.
struct Name {
    node: NodeId,
    state: State,
    /// It ended in a slash. These calls then want a directory, and still follow no link.
    has_slash: bool,
    found: Found,
}

fn entry_name(trap: &mut Trap, at: At, how: Lookup) -> Result<Name, Refusal> {
    let path = trap.path(at)?;
    let bare = &path[..path.iter().rposition(|&byte| byte != b'/').map_or(path.len(), |last| last + 1)];
    let ends_in_dots = matches!(ferry_model::base_name(bare), b"" | b"." | b"..");
    let found = trap.find_path(at.fd, bare, how)?;
    match &found.place {
        Place::Node(node, state) if !found.detoured && (how.exclusive || !ends_in_dots) => {
            Ok(Name { node: *node, state: state.clone(), has_slash: bare.len() < path.len(), found })
        }
        place if how.exclusive && !matches!(place, Place::Node(_, State::Absent)) => Err(Errno::EXIST.into()),
        _ => Err(Stop::home("changes", &path).into()),
    }
}

fn new_name(trap: &mut Trap, at: At, directory: bool) -> Result<Name, Refusal> {
    match entry_name(trap, at, Lookup::NEW)? {
        Name { state: State::Absent, has_slash: true, .. } if !directory => Err(Errno::NOENT.into()),
        name @ Name { state: State::Absent, .. } => Ok(name),
        _ => Err(Errno::EXIST.into()),
    }
}

pub(super) fn make(trap: &mut Trap, at: At, file_type: u32) -> Answer {
    let Name { node, found, .. } = new_name(trap, at, file_type == libc::S_IFDIR)?;
    match file_type {
        libc::S_IFCHR | libc::S_IFBLK => return Err(needs("a device")),
        libc::S_IFDIR => trap.view.create_directory(node)?,
        _ => trap.view.create(node)?,
    }
    trap.proceed([(at, &found)])
}

pub(super) fn hard_link(trap: &mut Trap, from: At, to: At) -> Answer {
    let found = trap.existing(from)?;
    let Place::Node(source, state) = &found.place else {
        return Err(needs("to link a file that has no name"));
    };
    let Name { node: name, found: new, .. } = new_name(trap, to, false)?;
    trap.view.rules().check_same_file_system(*source, name)?;
    trap.view.rules().check_writable_in_parent(name)?;
    if state.is(libc::S_IFDIR) {
        return Err(Errno::PERM.into());
    } else if state.is(libc::S_IFLNK) {
        return Err(Stop::home("makes a hard link of the symbolic link", trap.view.path(*source)).into());
    }
    trap.view.rules().check_same_group(*source, name)?;
    check_move(trap, *source, name)?;
    trap.view.create(name)?;
    trap.view.take(*source, Alteration::Name)?;
    trap.proceed([(from, &found), (to, &new)])
}

fn check_move(trap: &Trap, from: NodeId, to: NodeId) -> Result<(), Refusal> {
    if trap.view.root[from].parent == trap.view.root[to].parent {
        return Ok(());
    }
    trap.require(|landlock| landlock.allows_moves, "5.19", "move a file to another directory")
}

pub(super) fn remove(trap: &mut Trap, at: At, directory: bool) -> Answer {
    let Name { node, state, has_slash, found } = entry_name(trap, at, Lookup::NAME)?;
    match state {
        State::Absent => return Err(Errno::NOENT.into()),
        _ if has_slash && !directory && state.is(libc::S_IFDIR) => return Err(Errno::ISDIR.into()),
        _ if has_slash && !directory => return Err(Errno::NOTDIR.into()),
        _ => {}
    }
    trap.view.rules().check_writable_in_parent(node)?;
    check_removable(trap, node, &state, directory)?;
    if let State::Own(_) = state {
        // A program that met a full disk may now be removing the evidence.
        trap.view.root.disk.check_space(0)?;
        trap.view.will_lose_name(node);
        return trap.proceed([(at, &found)]);
    }
    trap.view.remove(node)?;
    Ok(Reply::Return(0))
}

/// Fails as the kernel would if `node` is not what the caller takes it for, or is not empty.
fn check_removable(trap: &mut Trap, node: NodeId, state: &State, directory: bool) -> Result<(), Refusal> {
    match (directory, state.is(libc::S_IFDIR), state) {
        (true, false, _) => Err(Errno::NOTDIR.into()),
        (false, true, _) => Err(Errno::ISDIR.into()),
        (true, true, State::Home(_)) if !trap.view.names(node)?.is_empty() => Err(Errno::NOTEMPTY.into()),
        _ => Ok(()),
    }
}

pub(super) fn rename(trap: &mut Trap, from: At, to: At, flags: u32) -> Answer {
    let source = entry_name(trap, from, Lookup::NAME)?;
    let destination = entry_name(trap, to, Lookup::NAME)?;
    if flags & !libc::RENAME_NOREPLACE != 0 {
        return Err(needs("to exchange two names"));
    }
    trap.view.rules().check_same_file_system(source.node, destination.node)?;
    let directory = source.state.is(libc::S_IFDIR);
    let replaces = destination.state.status().is_some();
    let is_within = |inner: &Name, outer: &Name| {
        let below = trap.view.path(inner.node).strip_prefix(trap.view.path(outer.node));
        below.is_some_and(|rest| rest.starts_with(b"/"))
    };
    match source.state {
        State::Absent => return Err(Errno::NOENT.into()),
        _ if replaces && flags != 0 => return Err(Errno::EXIST.into()),
        _ if !directory && (source.has_slash || destination.has_slash) => {
            return Err(Errno::NOTDIR.into());
        }
        _ if is_within(&destination, &source) => return Err(Errno::INVAL.into()),
        _ if is_within(&source, &destination) => return Err(Errno::NOTEMPTY.into()),
        _ if source.node == destination.node => return Ok(Reply::Return(0)),
        _ => {}
    }
    trap.view.rules().check_writable_in_parent(source.node)?;
    trap.view.rules().check_writable_in_parent(destination.node)?;
    if replaces && directory != destination.state.is(libc::S_IFDIR) {
        return Err(if directory { Errno::NOTDIR } else { Errno::ISDIR }.into());
    }
    // Its `..` is rewritten.
    let changes_parent =
        directory && trap.view.root[source.node].parent != trap.view.root[destination.node].parent;
    if changes_parent {
        trap.view.rules().check_writable(source.node)?;
    }
    if replaces {
        check_removable(trap, destination.node, &destination.state, directory)?;
    }
    trap.view.rules().check_same_group(source.node, destination.node)?;
    check_move(trap, source.node, destination.node)?;
    trap.view.take(source.node, Alteration::Name)?;
    if changes_parent {
        // Its mode now binds the job, though at home root's rights may have overridden it.
        trap.view.rules().check_writable(source.node)?;
    }
    match destination.state {
        State::Absent => trap.view.create(destination.node)?,
        State::Own(_) => trap.view.will_lose_name(destination.node),
        State::Home(_) => {
            trap.view.remove(destination.node)?;
            trap.view.will_lose_name(destination.node);
        }
    }
    trap.view.will_lose_name(source.node);
    trap.proceed([(from, &source.found), (to, &destination.found)])
}

pub(super) fn truncate(trap: &mut Trap, at: At) -> Answer {
    let found = trap.existing(at)?;
    let Place::Node(node, state) = &found.place else { return Err(Errno::INVAL.into()) };
    trap.require(|landlock| landlock.covers_truncate, "6.2", "truncate a file by its name")?;
    read::open_existing(trap, *node, state, libc::O_WRONLY)?;
    trap.proceed([(at, &found)])
}

/// The file whose mode or times are to change. Only its owner may choose them.
fn file_to_change(trap: &mut Trap, at: At, must_own: bool) -> Result<Found, Refusal> {
    let found = trap.existing(at)?;
    let uid = trap.view.account.uid;
    match &found.place {
        Place::Node(node, _) => {
            let is_anothers =
                |home: &ferry_model::State| home.status.uid != uid && (must_own || !home.rights.write);
            if uid != 0 && trap.view.home_state(*node)?.is_some_and(|entry| is_anothers(&entry.state)) {
                return Err(Stop::home("changes another owner's file,", trap.view.path(*node)).into());
            }
            trap.view.directories.doubt(*node);
            Ok(found)
        }
        Place::Descriptor(fd)
            if !found.detoured && !trap.tracee.descriptor_status(*fd)?.is(libc::S_IFCHR) =>
        {
            Ok(found)
        }
        _ => Err(needs("to change a device")),
    }
}

pub(super) fn set_mode(trap: &mut Trap, at: At, mode: u32) -> Answer {
    let found = file_to_change(trap, at, true)?;
    let change = |disk: &Disk, path: &[u8]| disk.set_mode(path, mode);
    let Place::Node(node, state) = &found.place else { return change_status(trap, at, &found, change) };
    // The new mode may have been worked out from the old.
    trap.view.recorder.probed(*node);
    if state.is(libc::S_IFDIR) && state.status().is_some_and(|old| (old.mode ^ mode) & Status::SET_GROUP != 0)
    {
        return Err(Stop::home("changes the set-id bit of", trap.view.path(*node)).into());
    }
    if let State::Home(entry) = state
        && entry.state.status.is_directory()
    {
        trap.view.set_directory_mode(*node, entry, mode)?;
        return Ok(Reply::Return(0));
    }
    trap.view.take(*node, Alteration::Status)?;
    change_status(trap, at, &found, change)
}

/// Landlock covers neither modes nor times, and another thread could put any path in the place of the one that was
/// checked. So in that mode the tracer makes the change itself. A descriptor can only be of a file that Landlock allowed.
fn change_status(
    trap: &Trap,
    at: At,
    found: &Found,
    change: impl FnOnce(&Disk, &[u8]) -> Result<(), Errno>,
) -> Answer {
    if trap.view.root.landlock.is_none() || at.path.is_none() {
        return trap.proceed([(at, found)]);
    }
    let Place::Node(node, _) = found.place else { return Err(needs("to change a file that has no name")) };
    change(&trap.view.root.disk, trap.view.path(node))?;
    Ok(Reply::Return(0))
}

pub(super) fn set_owner(trap: &mut Trap, at: At, uid: u32, gid: u32) -> Answer {
    let status = read::status_at(trap, at)?;
    trap.view.recorder.caller().program.asked_user = true;
    let account = trap.view.account;
    let is_allowed = account.uid == 0 || account.uid == status.uid;
    let is_idle = [u32::MAX, status.uid].contains(&uid) && [u32::MAX, status.gid].contains(&gid);
    // Even that would clear a file's set-id bits.
    let keeps_mode = status.is_directory() || status.mode & Status::SET_ID == 0;
    if is_allowed && is_idle && keeps_mode { Ok(Reply::Return(0)) } else { Err(needs("another owner")) }
}

pub(super) fn set_times(trap: &mut Trap, at: At, times: u64, unit: Times) -> Answer {
    let [accessed, accessed_nanos, seconds, nanos] = match unit {
        _ if times == 0 => [0, libc::UTIME_NOW, 0, libc::UTIME_NOW],
        Times::Nanoseconds => trap.tracee.words(times)?,
        #[cfg(target_arch = "x86_64")]
        Times::Microseconds => {
            let [accessed, accessed_micros, seconds, micros] = trap.tracee.words(times)?;
            [accessed, accessed_micros.saturating_mul(1000), seconds, micros.saturating_mul(1000)]
        }
        #[cfg(target_arch = "x86_64")]
        Times::Seconds => trap.tracee.words(times).map(|[accessed, seconds]| [accessed, 0, seconds, 0])?,
    };
    let chosen = (0..1_000_000_000).contains(&nanos).then_some(Time { seconds, nanos: nanos as u32 });
    if let Some(time) = chosen {
        trap.view.owned.chosen_times.insert(time);
    }
    let found = file_to_change(trap, at, chosen.is_some())?;
    match &found.place {
        Place::Node(node, State::Home(entry)) if entry.state.status.is_directory() => {
            if nanos != libc::UTIME_OMIT {
                trap.view.set_directory_time(*node, chosen)?;
            }
            return Ok(Reply::Return(0));
        }
        Place::Node(node, _) => trap.view.take(*node, Alteration::Status)?,
        _ => {}
    }
    let times = Timestamps {
        last_access: Timespec { tv_sec: accessed, tv_nsec: accessed_nanos },
        last_modification: Timespec { tv_sec: seconds, tv_nsec: nanos },
    };
    change_status(trap, at, &found, |disk, path| disk.set_times(path, &times))
}

pub(super) fn set_attribute(trap: &mut Trap, name: u64) -> Answer {
    const PLAIN_MODE_BYTES: u64 = 28;
    let is_access_list = trap.tracee.string(name, 256)?.starts_with(b"system.posix_acl_");
    if !is_access_list || trap.arguments[3] > PLAIN_MODE_BYTES {
        return Err(needs("extended attributes"));
    }
    trap.view.recorder.probe(trap.tracee, probes::ACCESS_LIST)?;
    Err(Errno::OPNOTSUPP.into())
}
