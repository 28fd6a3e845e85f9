//! Calls that look at files: `open`, `stat`, `access`, `readlink` and `getdents`.

use ferry_model::{Aspects, Attributes, Rights, Status};
use libc::{O_ACCMODE, O_CREAT, O_DIRECTORY, O_EXCL, O_NOFOLLOW, O_PATH, O_RDONLY, O_TRUNC, O_WRONLY};
use rustix::io::Errno;

use super::decode::At;
use super::trap::{Answer, Reply, Trap, needs};
use crate::outcome::Stop;
use crate::probes;
use crate::root::{NodeId, State};
use crate::sys::{DEVICES, FIRST_DEVICE, LAST_RESERVED, layout};
use crate::trace::Code;
use crate::view::{Alteration, Lookup, Place, Refusal, Shown, View};

/// The bytes of `struct linux_dirent64` before the name: inode, position, length and type.
const ENTRY_HEADER: usize = 19;

pub(super) fn open(trap: &mut Trap, at: At, flags: i32, mode: u32) -> Answer {
    if flags & libc::O_TMPFILE == libc::O_TMPFILE {
        return open_nameless(trap, at);
    }
    let flags = if flags & O_PATH != 0 {
        flags & (O_PATH | O_DIRECTORY | O_NOFOLLOW | libc::O_CLOEXEC)
    } else {
        flags
    };
    let exclusive = flags & (O_CREAT | O_EXCL) == O_CREAT | O_EXCL;
    let path = trap.path(at)?;
    if flags & O_CREAT != 0 && path.ends_with(b"/") {
        return Err(needs("to create a file whose name ends in a slash"));
    }
    let overwrites = flags & (O_CREAT | O_TRUNC | O_EXCL) == O_CREAT | O_TRUNC;
    trap.view.recorder.call_is_blind = overwrites;
    let found =
        trap.find_path(at.fd, &path, Lookup { follow: flags & O_NOFOLLOW == 0 && !exclusive, exclusive })?;
    match &found.place {
        Place::Node(_, State::Absent) if flags & O_CREAT == 0 => return Err(Errno::NOENT.into()),
        Place::Node(node, State::Absent) => trap.view.create(*node)?,
        _ if exclusive => return Err(Errno::EXIST.into()),
        Place::Node(node, state) => {
            if overwrites {
                note_mode_kept(trap, *node, state, mode);
            }
            open_existing(trap, *node, state, flags)?;
            note_opened(trap, *node, state, flags);
        }
        Place::PseudoDirectory("/proc/self/fd") => {
            let path = trap.view.root.place_names(trap.tracee.tid, &descriptors_after_open(trap)?)?;
            return Ok(trap.redirect([(at, &path[..])]));
        }
        Place::PseudoDirectory(name) => return Err(needs(name)),
        _ if flags & O_DIRECTORY != 0 => return Err(Errno::NOTDIR.into()),
        Place::Device(index) => {
            let is_plain = ["null", "random"].iter().any(|name| DEVICES[*index].ends_with(name));
            trap.view.recorder.trace.opened_device |= !is_plain;
            return Ok(duplicate(FIRST_DEVICE + *index as i32, flags));
        }
        Place::Descriptor(fd) if trap.tracee.descriptor_status(*fd)?.is(libc::S_IFREG) => {
            return Err(needs("to open a removed file again"));
        }
        Place::Descriptor(fd) => return Ok(duplicate(*fd, flags)),
        Place::Terminal => {
            // bash tries it as it starts, and closes it again. No redirection has that flag.
            let is_probe = trap.view.recorder.caller().program.is("bash") && flags & libc::O_NONBLOCK != 0;
            trap.view.recorder.wanted_terminal = true;
            trap.view.recorder.needs_terminal |= !is_probe;
            trap.view.recorder.trace.opened_device |= !is_probe;
            return Err(Errno::NXIO.into());
        }
        Place::PseudoLink(_) => return Err(Errno::LOOP.into()),
        Place::Text(_) if flags & O_ACCMODE != O_RDONLY => {
            return Err(needs(&String::from_utf8_lossy(&path)));
        }
        Place::Text(text) => {
            let path = trap.view.root.place_text(trap.tracee.tid, text)?;
            return Ok(trap.redirect([(at, &path[..])]));
        }
    }
    trap.proceed([(at, &found)])
}

/// The thread's descriptors but for the sandbox's own, and the one that its `open` is about to give.
fn descriptors_after_open(trap: &Trap) -> std::io::Result<Vec<String>> {
    let mut open = trap.tracee.descriptors()?;
    open.extend((0..).find(|number| !open.contains(number)));
    open.retain(|number| !(FIRST_DEVICE..=LAST_RESERVED).contains(number));
    Ok(open.iter().map(i32::to_string).collect())
}

/// `O_TMPFILE`. A job that gives the file a name later goes home then.
fn open_nameless(trap: &mut Trap, at: At) -> Answer {
    let found = trap.existing(at)?;
    match &found.place {
        Place::Node(directory, state) if state.is(libc::S_IFDIR) => {
            trap.view.rules().check_writable(*directory)?
        }
        _ => return Err(Errno::NOTDIR.into()),
    }
    trap.proceed([(at, &found)])
}

/// A file that is overwritten keeps its mode. If a new one would get another, the old one has left its mark.
fn note_mode_kept(trap: &mut Trap, node: NodeId, state: &State, mode: u32) {
    if let State::Home(entry) = state
        && trap.view.origin.wants_trace()
        && trap.tracee.umask().map(|umask| mode & !umask) != Some(entry.state.status.permissions())
    {
        trap.view.recorder.call_is_blind = false;
        trap.view.recorder.probed(node);
    }
}

fn note_opened(trap: &mut Trap, node: NodeId, state: &State, flags: i32) {
    if trap.view.root.is_installed(node) {
        return;
    }
    let caller = trap.view.recorder.caller();
    caller.opened.insert(node);
    // A library of the project's, whether preloaded or a plugin, can do anything in the program's name.
    let may_be_loaded = flags == libc::O_CLOEXEC && state.is(libc::S_IFREG) && !caller.sees_status();
    if may_be_loaded && caller.code_at(trap.tracee, trap.address) == Code::Loader {
        caller.distrust();
    }
}

pub(super) fn open_existing(trap: &mut Trap, node: NodeId, state: &State, flags: i32) -> Result<(), Refusal> {
    let writes = flags & O_ACCMODE != O_RDONLY || flags & O_TRUNC != 0;
    let reads = flags & O_ACCMODE != O_WRONLY && flags & O_PATH == 0;
    if flags & O_DIRECTORY != 0 && !state.is(libc::S_IFDIR) {
        return Err(Errno::NOTDIR.into());
    }
    if state.is(libc::S_IFDIR) && (writes || flags & O_CREAT != 0) {
        return Err(Errno::ISDIR.into());
    }
    let identity =
        if let State::Own(status) = state { Some(status.identity()) } else { trap.view.root[node].identity };
    if writes && identity.is_some_and(|identity| trap.view.root.stand_ins.is_running(identity)) {
        return Err(Stop::home("writes to the running program", trap.view.path(node)).into());
    }
    match state {
        State::Home(entry) if reads && !entry.state.rights.read => return Err(Errno::ACCESS.into()),
        State::Home(entry) if writes && !entry.state.rights.write => {
            return Err(trap.view.rules().unwritable(node, &entry.state.status));
        }
        State::Own(status) if (reads && status.mode & 0o400 == 0) || (writes && status.mode & 0o200 == 0) => {
            return Err(trap.view.rules().denied(node));
        }
        _ if !state.is(libc::S_IFREG) => {}
        _ if !writes => trap.view.fill(node)?,
        State::Home(entry) if entry.state.status.mode & 0o200 == 0 => {
            return Err(Stop::home("writes to the read-only file", trap.view.path(node)).into());
        }
        _ if flags & O_TRUNC == 0 => trap.view.take(node, Alteration::Write)?,
        _ => {
            trap.view.root.disk.check_space(0)?;
            trap.view.take(node, Alteration::Truncate)?;
        }
    }
    Ok(())
}

pub(super) fn stat(trap: &mut Trap, at: At, buffer: u64, extended: bool) -> Answer {
    let status = status_at(trap, at)?;
    match extended {
        true => trap.tracee.write(buffer, &layout::statx(&status))?,
        false => trap.tracee.write(buffer, &layout::stat(&status))?,
    }
    Ok(Reply::Return(0))
}

pub(super) fn status_at(trap: &mut Trap, at: At) -> Result<Status, Refusal> {
    let path = trap.path(at)?;
    let place = match path.is_empty() {
        true => Place::Descriptor(at.fd),
        false => trap.find_path(at.fd, &path, Lookup { follow: at.follow, exclusive: false })?.place,
    };
    let shown = status_of(trap, &place)?;
    note_inspection(trap, &shown);
    if !path.is_empty() {
        trap.view.recorder.caller().looked_up(&path, shown.home);
    }
    Ok(shown.status)
}

fn status_of(trap: &mut Trap, place: &Place) -> Result<Shown, Refusal> {
    let invented = |mode| Status { mode, links: 1, inode: 1, ..Status::default() };
    let status = match place {
        Place::Node(_, State::Absent) => return Err(Errno::NOENT.into()),
        Place::Node(node, State::Home(entry)) => {
            return Ok(Shown { status: trap.view.home_status(*node, entry), home: Some(*node), own: None });
        }
        Place::Node(_, State::Own(status)) => return Ok(trap.view.disguise(*status)),
        Place::Descriptor(fd) => return Ok(trap.view.disguise(trap.tracee.descriptor_status(*fd)?)),
        Place::Device(index) => layout::status(rustix::fs::stat(DEVICES[*index])?),
        Place::Terminal => Status { rdev: rustix::fs::makedev(5, 0), ..invented(libc::S_IFCHR | 0o666) },
        Place::PseudoDirectory(_) => invented(libc::S_IFDIR | 0o555),
        Place::PseudoLink(target) => Status { size: target.len() as u64, ..invented(libc::S_IFLNK | 0o777) },
        Place::Text(_) => invented(libc::S_IFREG | 0o444),
    };
    Ok(Shown { status, home: None, own: None })
}

/// Notes who has seen a file's times, owner and inode.
fn note_inspection(trap: &mut Trap, shown: &Shown) {
    let home = shown.home.filter(|&node| !trap.view.root.is_stable(node));
    let own = shown.own.filter(|own| own.is_file() || own.is_directory());
    let is_late = home.is_some_and(|node| trap.view.directories.has_new_time(node));
    let caller = trap.view.recorder.caller();
    if caller.known.is_none() && (caller.program.is_blind || home.is_some() || own.is_some()) {
        match caller.code_at(trap.tracee, trap.address) {
            // It compares inodes, so as to load no library twice.
            Code::Loader => return,
            Code::Libc => {}
            Code::Other => caller.program.is_blind = false,
        }
    }
    if is_late { &mut caller.inspected_late } else { &mut caller.inspected }.extend(home);
    let sees_status = caller.sees_status();
    let sees_age = caller.known.is_some_and(|known| known.uses.intersects(Aspects::TIME | Aspects::LINKS));
    match own {
        Some(own) if own.is_file() && sees_status => {
            trap.view.owned.inspected.insert(own.identity(), (own.size, own.modified));
        }
        Some(own) if own.is_directory() && (sees_status || sees_age) => {
            trap.view.recorder.trace.listed_own = true;
        }
        _ => {}
    }
}

/// Only that a file lacks an attribute is known here.
pub(super) fn attribute(trap: &mut Trap, at: At, name: Option<u64>) -> Answer {
    let asked = match name {
        Some(name) => Attributes::of_name(&trap.tracee.string(name, 256)?),
        None => Attributes::all(),
    };
    if let Place::Node(node, _) = trap.existing(at)?.place
        && trap.view.home_state(node)?.is_some_and(|entry| entry.state.attributes.intersects(asked))
    {
        return Err(Stop::home("needs the extended attributes of", trap.view.path(node)).into());
    }
    if name.is_some() { Err(Errno::NODATA.into()) } else { Ok(Reply::Return(0)) }
}

pub(super) fn access(trap: &mut Trap, at: At, mode: i32) -> Answer {
    let rights = match trap.existing(at)?.place {
        Place::Node(_, State::Home(entry)) => entry.state.rights,
        place => {
            let status = status_of(trap, &place)?.status;
            let root = trap.view.account.uid == 0;
            let execute =
                status.mode & if root { 0o111 } else { 0o100 } != 0 || (root && status.is(libc::S_IFDIR));
            Rights {
                read: root || status.mode & 0o400 != 0,
                write: root || status.mode & 0o200 != 0,
                execute,
            }
        }
    };
    if rights.allow(mode as u32) { Ok(Reply::Return(0)) } else { Err(Errno::ACCESS.into()) }
}

pub(super) fn read_link(trap: &mut Trap, at: At, buffer: u64, size: u64) -> Answer {
    let path = trap.path(at)?;
    let target = match trap.find_path(at.fd, &path, Lookup::NAME)?.place {
        Place::Node(_, state) if path.is_empty() && !state.is(libc::S_IFLNK) => {
            return Err(Errno::NOENT.into());
        }
        Place::Descriptor(_) if path.is_empty() => return Err(Errno::NOENT.into()),
        Place::Node(node, state) => trap.view.root.link_target(node, &state)?,
        Place::PseudoLink(target) => target,
        _ => return Err(Errno::INVAL.into()),
    };
    let size = usize::try_from(size as i32).ok().filter(|&size| size > 0).ok_or(Errno::INVAL)?;
    let target = &target[..target.len().min(size)];
    trap.tracee.write(buffer, target)?;
    Ok(Reply::Return(target.len() as i64))
}

/// Writes the entries itself, and has the job seek instead, so that the open file keeps the position.
pub(super) fn read_directory(trap: &mut Trap, fd: i32, buffer: u64, size: u32) -> Answer {
    let actual = trap.tracee.descriptor_status(fd)?;
    let Some((directory, _)) =
        trap.view.root.unchanged(actual.identity()).filter(|_| actual.is(libc::S_IFDIR))
    else {
        trap.view.recorder.trace.listed_own = true;
        return Ok(Reply::ListOwn { device: actual.device });
    };
    if trap.view.root.home(directory).is_some_and(|entry| entry.temporary && !entry.is_changeable()) {
        list_temporary(trap, directory)?;
    }
    let mut position = trap.tracee.descriptor_field(fd, "pos:")? as usize;
    let mut records = Vec::new();
    let mut more = false;
    trap.view.list(directory, position, |name, next| {
        let start = records.len();
        let length = (ENTRY_HEADER + name.name.len() + 1).next_multiple_of(8);
        more = start + length > size as usize;
        if !more {
            records.extend(name.inode.max(1).to_ne_bytes());
            records.extend((next as u64).to_ne_bytes());
            records.extend((length as u16).to_ne_bytes());
            records.push(name.file_type);
            records.extend(&name.name);
            records.resize(start + length, 0);
            position = next;
        }
        !more
    })?;
    if records.is_empty() {
        return if more { Err(Errno::INVAL.into()) } else { Ok(Reply::Return(0)) };
    }
    trap.tracee.write(buffer, &records)?;
    let arguments = [fd as u64, position as u64, libc::SEEK_SET as u64, 0, 0, 0];
    Ok(Reply::Replace { number: libc::SYS_lseek, arguments, success: Some(records.len() as i64) })
}

/// A worker is shown only the shared names in a temporary directory.
fn list_temporary(trap: &mut Trap, directory: NodeId) -> Result<(), Refusal> {
    let path = trap.view.path(directory).to_vec();
    let is_jvms = ferry_model::base_name(&path).starts_with(b"hsperfdata_");
    let is_make = trap.view.recorder.caller().program.is("make");
    match (is_jvms || is_make) && trap.view.recorder.probe(trap.tracee, probes::TEMPORARY_NAMES).is_ok() {
        true => Ok(()),
        false => Err(Stop::home("lists the temporary directory", &path).into()),
    }
}

pub(super) fn change_directory(trap: &mut Trap, at: At) -> Answer {
    let found = trap.existing(at)?;
    match &found.place {
        Place::Node(_, state) if !state.is(libc::S_IFDIR) => Err(Errno::NOTDIR.into()),
        Place::Node(_, State::Home(entry)) if !entry.state.rights.execute => Err(Errno::ACCESS.into()),
        Place::Node(node, State::Own(status)) if status.mode & 0o100 == 0 => {
            Err(trap.view.rules().denied(*node))
        }
        Place::Node(..) => trap.proceed([(at, &found)]),
        _ => Err(needs("to enter /dev, /proc or /sys")),
    }
}

/// Traced only in landlock mode, where the kernel would give this machine's name for it.
pub(super) fn working_directory(trap: &Trap, buffer: u64, size: u64) -> Answer {
    let outer = trap.tracee.descriptor_link(libc::AT_FDCWD)?;
    let name = [trap.view.root.named(&outer).ok_or(Errno::NOENT)?, b"\0"].concat();
    if name.len() as u64 > size {
        return Err(Errno::RANGE.into());
    }
    trap.tracee.write(buffer, &name)?;
    Ok(Reply::Return(name.len() as i64))
}

/// The whole root is one file system, so its top answers for any file that exists.
pub(super) fn file_system(trap: &mut Trap, at: At) -> Answer {
    trap.existing(at)?;
    trap.view.recorder.probe(trap.tracee, probes::FILE_SYSTEM)?;
    Ok(trap.redirect([(at, &b"/"[..])]))
}

/// Rewrites the inode numbers in what `getdents` gave for a directory on `device`.
pub fn disguise_entries(view: &mut View<'_>, device: u64, mut entries: &mut [u8]) -> Option<()> {
    while !entries.is_empty() {
        let length = u16::from_ne_bytes(*entries.get(16..)?.first_chunk()?);
        let (entry, rest) = entries.split_at_mut_checked(ENTRY_HEADER.max(length.into()))?;
        let inode = entry.first_chunk_mut()?;
        let actual = Status { device, inode: u64::from_ne_bytes(*inode), ..Status::default() };
        *inode = view.disguise(actual).status.inode.to_ne_bytes();
        entries = rest;
    }
    Some(())
}

fn duplicate(fd: i32, flags: i32) -> Reply {
    let command = if flags & libc::O_CLOEXEC != 0 { libc::F_DUPFD_CLOEXEC } else { libc::F_DUPFD };
    let arguments = [fd as u64, command as u64, 0, 0, 0, 0];
    Reply::Replace { number: libc::SYS_fcntl, arguments, success: None }
}
