//! Calls that look at files: `open`, `stat`, `access`, `readlink` and `getdents`.

use libc::{O_ACCMODE, O_CREAT, O_DIRECTORY, O_EXCL, O_NOFOLLOW, O_PATH, O_RDONLY, O_TRUNC, O_WRONLY};
use rustix::io::Errno;

use super::decode::At;
use super::{Answer, Reply, Trap, needs};
use crate::origin::{Meta, Rights};
use crate::sys::{DEVICES, FIRST_DEVICE, layout};
use crate::view::{Found, Lookup, Need, NodeId, Place, Refusal, State, View};

/// The bytes of `struct linux_dirent64` before the name: inode, position, length and type.
const ENTRY_HEADER: usize = 19;

impl Trap<'_, '_> {
    pub(super) fn open(&mut self, at: At, flags: i32) -> Answer {
        if flags & libc::O_TMPFILE == libc::O_TMPFILE {
            return Err(Errno::OPNOTSUPP.into());
        }
        let flags = if flags & O_PATH != 0 {
            flags & (O_PATH | O_DIRECTORY | O_NOFOLLOW | libc::O_CLOEXEC)
        } else {
            flags
        };
        let exclusive = flags & (O_CREAT | O_EXCL) == O_CREAT | O_EXCL;
        let path = self.path(at)?;
        let found = self.find_path(
            at.fd,
            &path,
            Lookup { follow: flags & O_NOFOLLOW == 0 && !exclusive, exclusive },
        )?;
        match &found.place {
            Place::Node(_, State::Absent) if flags & O_CREAT == 0 => return Err(Errno::NOENT.into()),
            Place::Node(node, State::Absent) => self.view.create(*node)?,
            _ if exclusive => return Err(Errno::EXIST.into()),
            Place::Node(node, state) => self.open_existing(*node, state, flags)?,
            // Listing it is how programs find descriptors to close, and they all have another way.
            Place::PseudoDirectory if path.ends_with(b"/fd") || path.ends_with(b"/fd/") => {
                return Err(Errno::NOENT.into());
            }
            Place::PseudoDirectory => return Err(needs(&String::from_utf8_lossy(&path))),
            _ if flags & O_DIRECTORY != 0 => return Err(Errno::NOTDIR.into()),
            Place::Device(index) => {
                let is_plain = ["null", "random"].iter().any(|name| DEVICES[*index].ends_with(name));
                self.view.note(|diary| diary.conduct.opened_device |= !is_plain);
                return Ok(duplicate(FIRST_DEVICE + *index as i32, flags));
            }
            Place::Descriptor(fd) if self.tracee.descriptor_meta(*fd)?.is(libc::S_IFREG) => {
                return Err(needs("to open a removed file again"));
            }
            Place::Descriptor(fd) => return Ok(duplicate(*fd, flags)),
            Place::Terminal => {
                self.family.wanted_terminal = true;
                return Err(Errno::NXIO.into());
            }
            Place::PseudoLink(_) => return Err(Errno::LOOP.into()),
            Place::Answered(name) if flags & O_ACCMODE != O_RDONLY => return Err(needs(name)),
            Place::Answered(name) => self.view.answer(name)?,
        }
        self.proceed(at, &found)
    }

    pub(super) fn open_existing(&mut self, node: NodeId, state: &State, flags: i32) -> Result<(), Refusal> {
        let writes = flags & O_ACCMODE != O_RDONLY || flags & O_TRUNC != 0;
        let reads = flags & O_ACCMODE != O_WRONLY && flags & O_PATH == 0;
        if flags & O_DIRECTORY != 0 && !state.is(libc::S_IFDIR) {
            return Err(Errno::NOTDIR.into());
        }
        if state.is(libc::S_IFDIR) && (writes || flags & O_CREAT != 0) {
            return Err(Errno::ISDIR.into());
        }
        match state {
            State::Home(entry) if (reads && !entry.rights.read) || (writes && !entry.rights.write) => {
                return Err(Errno::ACCESS.into());
            }
            State::Own(meta) if (reads && meta.mode & 0o400 == 0) || (writes && meta.mode & 0o200 == 0) => {
                return Err(self.view.denied(node));
            }
            _ if !state.is(libc::S_IFREG) => {}
            _ if !writes => self.view.fill(node)?,
            State::Home(entry) if entry.meta.mode & 0o200 == 0 => return Err(self.view.denied(node)),
            _ if flags & O_TRUNC == 0 => self.view.take(node, Need::Write)?,
            _ => {
                self.view.root.disk.check_space(0)?;
                self.view.take(node, Need::Truncate)?;
            }
        }
        Ok(())
    }

    pub(super) fn stat(&mut self, at: At, buffer: u64, extended: bool) -> Answer {
        let meta = self.meta(at)?;
        match extended {
            true => self.tracee.write(buffer, &layout::statx(&meta))?,
            false => self.tracee.write(buffer, &layout::stat(&meta))?,
        }
        Ok(Reply::Return(0))
    }

    pub(super) fn meta(&mut self, at: At) -> Result<Meta, Refusal> {
        let path = self.path(at)?;
        let place = match path.is_empty() {
            true => Place::Descriptor(at.fd),
            false => self.find_path(at.fd, &path, Lookup { follow: at.follow, exclusive: false })?.place,
        };
        self.meta_of(&place)
    }

    fn meta_of(&mut self, place: &Place) -> Result<Meta, Refusal> {
        let invented = |mode| Meta { mode, links: 1, inode: 1, ..Meta::default() };
        Ok(match place {
            Place::Node(_, State::Absent) => return Err(Errno::NOENT.into()),
            Place::Node(node, State::Home(entry)) => self.view.home_meta(*node, entry),
            Place::Node(_, State::Own(meta)) => self.view.disguise(*meta),
            Place::Descriptor(fd) => self.view.disguise(self.tracee.descriptor_meta(*fd)?),
            Place::Device(index) => rustix::fs::stat(DEVICES[*index])?.into(),
            Place::Terminal => Meta { rdev: rustix::fs::makedev(5, 0), ..invented(libc::S_IFCHR | 0o666) },
            Place::PseudoDirectory => invented(libc::S_IFDIR | 0o555),
            Place::PseudoLink(target) => {
                Meta { size: target.len() as u64, ..invented(libc::S_IFLNK | 0o777) }
            }
            Place::Answered(name) => {
                self.view.answer(name)?;
                self.view.disguise(self.view.root.disk.meta(name.as_bytes())?.ok_or(Errno::NOENT)?)
            }
        })
    }

    pub(super) fn access(&mut self, at: At, mode: i32) -> Answer {
        let rights = match self.existing(at)?.place {
            Place::Node(_, State::Home(entry)) => entry.rights,
            place => {
                let meta = self.meta_of(&place)?;
                let root = self.view.account.uid == 0;
                let execute =
                    meta.mode & if root { 0o111 } else { 0o100 } != 0 || (root && meta.is(libc::S_IFDIR));
                Rights {
                    read: root || meta.mode & 0o400 != 0,
                    write: root || meta.mode & 0o200 != 0,
                    execute,
                }
            }
        };
        if rights.allow(mode) { Ok(Reply::Return(0)) } else { Err(Errno::ACCESS.into()) }
    }

    pub(super) fn read_link(&mut self, at: At, buffer: u64, size: u64) -> Answer {
        let path = self.path(at)?;
        if path.is_empty() {
            return Ok(Reply::Proceed);
        }
        let target = match self.find_path(at.fd, &path, Lookup::NAME)?.place {
            Place::Node(node, state) => self.view.link_target(node, &state)?,
            Place::PseudoLink(target) => target,
            _ => return Err(Errno::INVAL.into()),
        };
        let size = usize::try_from(size as i32).ok().filter(|&size| size > 0).ok_or(Errno::INVAL)?;
        let target = &target[..target.len().min(size)];
        self.tracee.write(buffer, target)?;
        Ok(Reply::Return(target.len() as i64))
    }

    /// Writes the entries itself, and has the job seek instead, so that the open file keeps the position.
    pub(super) fn read_directory(&mut self, fd: i32, buffer: u64, size: u32) -> Answer {
        let actual = self.tracee.descriptor_meta(fd)?;
        let Some((directory, _)) =
            self.view.root.unchanged(actual.identity()).filter(|_| actual.is(libc::S_IFDIR))
        else {
            self.view.note(|diary| diary.conduct.listed_own = true);
            return Ok(Reply::ListOwn { device: actual.device });
        };
        let mut position = self.tracee.descriptor_position(fd)? as usize;
        let (mut records, mut more) = (Vec::new(), false);
        self.view.list(directory, position, |name, next| {
            let (start, length) = (records.len(), (ENTRY_HEADER + name.name.len() + 1).next_multiple_of(8));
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
        self.tracee.write(buffer, &records)?;
        let arguments = [fd as u64, position as u64, libc::SEEK_SET as u64, 0, 0, 0];
        Ok(Reply::Replace { number: libc::SYS_lseek, arguments, success: Some(records.len() as i64) })
    }

    pub(super) fn change_directory(&mut self, at: At) -> Answer {
        let found = self.existing(at)?;
        match &found.place {
            Place::Node(_, state) if !state.is(libc::S_IFDIR) => Err(Errno::NOTDIR.into()),
            Place::Node(_, State::Home(entry)) if !entry.rights.execute => Err(Errno::ACCESS.into()),
            Place::Node(..) => self.proceed(at, &found),
            _ => Err(needs("to enter /dev, /proc or /sys")),
        }
    }

    /// The whole root is one file system, so its top answers for any file that exists.
    pub(super) fn file_system(&mut self, at: At) -> Answer {
        match (self.existing(at)?, at.path) {
            (Found { place: Place::Node(..), .. }, Some(argument)) => {
                Ok(Reply::Redirect { argument, path: b"/".to_vec() })
            }
            _ => Err(Errno::NOENT.into()),
        }
    }
}

/// Rewrites the inode numbers in what `getdents` gave for a directory on `device`.
pub fn disguise_entries(view: &mut View<'_>, device: u64, mut entries: &mut [u8]) -> Option<()> {
    while !entries.is_empty() {
        let length = u16::from_ne_bytes(*entries.get(16..)?.first_chunk()?);
        let (entry, rest) = entries.split_at_mut_checked(ENTRY_HEADER.max(length.into()))?;
        let inode = entry.first_chunk_mut()?;
        let actual = Meta { device, inode: u64::from_ne_bytes(*inode), ..Meta::default() };
        *inode = view.disguise(actual).inode.to_ne_bytes();
        entries = rest;
    }
    Some(())
}

fn duplicate(fd: i32, flags: i32) -> Reply {
    let command = if flags & libc::O_CLOEXEC != 0 { libc::F_DUPFD_CLOEXEC } else { libc::F_DUPFD };
    Reply::Replace {
        number: libc::SYS_fcntl,
        arguments: [fd as u64, command as u64, 0, 0, 0, 0],
        success: None,
    }
}
