//! Calls that make, move and remove names, and change modes, owners and times.

use rustix::io::Errno;

use super::decode::{At, Times};
use super::{Answer, Reply, Trap, needs};
use crate::origin::Time;
use crate::outcome::Stop;
use crate::view::{Found, Lookup, Need, NodeId, Place, Refusal, State};

impl Trap<'_, '_> {
    /// A name that a call is to add, move or remove.
    fn name(&mut self, at: At, how: Lookup) -> Result<(NodeId, State), Refusal> {
        let path = self.path(at)?;
        match self.find_path(at.fd, &path, how)? {
            Found { place: Place::Node(node, state), detoured: false }
                if how.exclusive || !ends_in_dots(&path) =>
            {
                Ok((node, state))
            }
            Found { place: Place::Node(..), detoured: false } => Err(Errno::INVAL.into()),
            Found { place, .. } if how.exclusive && !matches!(place, Place::Node(_, State::Absent)) => {
                Err(Errno::EXIST.into())
            }
            _ => Err(Stop::home("changes", &path).into()),
        }
    }

    fn new_name(&mut self, at: At) -> Result<NodeId, Refusal> {
        match self.name(at, Lookup::NEW)? {
            (node, State::Absent) => Ok(node),
            _ => Err(Errno::EXIST.into()),
        }
    }

    fn old_name(&mut self, at: At) -> Result<(NodeId, State), Refusal> {
        match self.name(at, Lookup::NAME)? {
            (_, State::Absent) => Err(Errno::NOENT.into()),
            (node, state) => self.view.check_writable_in_parent(node).map(|()| (node, state)),
        }
    }

    pub(super) fn make(&mut self, at: At, file_type: u32) -> Answer {
        let node = self.new_name(at)?;
        match file_type {
            libc::S_IFCHR | libc::S_IFBLK => return Err(needs("a device")),
            libc::S_IFDIR => self.view.create_directory(node)?,
            _ => self.view.create(node)?,
        }
        Ok(Reply::Proceed)
    }

    pub(super) fn hard_link(&mut self, from: At, to: At) -> Answer {
        let found = self.existing(from)?;
        let Place::Node(source, state) = &found.place else {
            return Err(needs("to link a file that has no name"));
        };
        let name = self.new_name(to)?;
        if state.is(libc::S_IFDIR) {
            return Err(Errno::PERM.into());
        }
        self.view.create(name)?;
        self.view.take(*source, Need::Inode)?;
        self.proceed(from, &found)
    }

    pub(super) fn remove(&mut self, at: At, directory: bool) -> Answer {
        let (node, state) = self.old_name(at)?;
        self.check_removable(node, &state, directory)?;
        if let State::Own(_) = state {
            // A program that met a full disk may now be removing the evidence.
            self.view.root.disk.check_space(0)?;
            return Ok(Reply::Proceed);
        }
        self.view.remove(node)?;
        Ok(Reply::Return(0))
    }

    /// Fails as the kernel would if `node` is not what the caller takes it for, or is not empty.
    fn check_removable(&mut self, node: NodeId, state: &State, directory: bool) -> Result<(), Refusal> {
        match (directory, state.is(libc::S_IFDIR), state) {
            (true, false, _) => Err(Errno::NOTDIR.into()),
            (false, true, _) => Err(Errno::ISDIR.into()),
            (true, true, State::Home(_)) if !self.view.names(node)?.is_empty() => Err(Errno::NOTEMPTY.into()),
            _ => Ok(()),
        }
    }

    pub(super) fn rename(&mut self, from: At, to: At, flags: u32) -> Answer {
        let (source, moved) = self.old_name(from)?;
        let (destination, replaced) = self.name(to, Lookup::NAME)?;
        self.view.check_writable_in_parent(destination)?;
        let directory = moved.is(libc::S_IFDIR);
        if self
            .view
            .path(destination)
            .strip_prefix(self.view.path(source))
            .is_some_and(|rest| rest.starts_with(b"/"))
        {
            return Err(Errno::INVAL.into());
        }
        match replaced {
            State::Absent => self.view.create(destination)?,
            _ if flags & libc::RENAME_NOREPLACE != 0 => return Err(Errno::EXIST.into()),
            _ if source == destination => return Ok(Reply::Return(0)),
            _ if flags != 0 => self.view.take(destination, Need::Inode)?,
            State::Own(_) => {}
            State::Home(_) => {
                self.check_removable(destination, &replaced, directory)?;
                if !directory && self.path(to)?.ends_with(b"/") {
                    return Err(Errno::NOTDIR.into());
                }
                self.view.remove(destination)?;
            }
        }
        self.view.take(source, Need::Inode)?;
        Ok(Reply::Proceed)
    }

    pub(super) fn truncate(&mut self, at: At) -> Answer {
        let found = self.existing(at)?;
        let Place::Node(node, state) = &found.place else { return Err(Errno::INVAL.into()) };
        self.open_existing(*node, state, libc::O_WRONLY)?;
        self.proceed(at, &found)
    }

    /// The file whose mode or times are to change. Only its owner may choose them.
    fn file_to_change(&mut self, at: At, must_own: bool) -> Result<Found, Refusal> {
        let found = self.existing(at)?;
        let uid = self.view.account.uid;
        match &found.place {
            Place::Node(node, State::Home(entry))
                if uid != 0 && entry.meta.uid != uid && (must_own || !entry.rights.write) =>
            {
                Err(Stop::home("changes another owner's file,", self.view.path(*node)).into())
            }
            Place::Node(..) => Ok(found),
            Place::Descriptor(fd)
                if !found.detoured && !self.tracee.descriptor_meta(*fd)?.is(libc::S_IFCHR) =>
            {
                Ok(found)
            }
            _ => Err(needs("to change a device")),
        }
    }

    pub(super) fn set_mode(&mut self, at: At, mode: u32) -> Answer {
        let found = self.file_to_change(at, true)?;
        match &found.place {
            Place::Node(node, State::Home(entry)) if entry.meta.is(libc::S_IFDIR) => {
                self.view.set_directory_mode(*node, &entry.meta, mode)?;
                return Ok(Reply::Return(0));
            }
            Place::Node(node, _) => self.view.take(*node, Need::Inode)?,
            _ => {}
        }
        self.proceed(at, &found)
    }

    pub(super) fn set_owner(&mut self, at: At, uid: u32, gid: u32) -> Answer {
        let meta = self.meta(at)?;
        if [u32::MAX, meta.uid].contains(&uid) && [u32::MAX, meta.gid].contains(&gid) {
            Ok(Reply::Return(0))
        } else {
            Err(needs("another owner"))
        }
    }

    pub(super) fn set_times(&mut self, at: At, times: u64, unit: Times) -> Answer {
        let (seconds, nanos) = match unit {
            _ if times == 0 => (0, libc::UTIME_NOW),
            Times::Nanoseconds => self.tracee.words(times).map(|[_, _, seconds, nanos]| (seconds, nanos))?,
            #[cfg(target_arch = "x86_64")]
            Times::Microseconds => self
                .tracee
                .words(times)
                .map(|[_, _, seconds, micros]| (seconds, micros.saturating_mul(1000)))?,
            #[cfg(target_arch = "x86_64")]
            Times::Seconds => self.tracee.words(times).map(|[_, seconds]| (seconds, 0))?,
        };
        let chosen = (0..1_000_000_000).contains(&nanos).then_some(Time { seconds, nanos: nanos as u32 });
        if let Some(time) = chosen {
            self.view.note_chosen_time(time);
        }
        let found = self.file_to_change(at, chosen.is_some())?;
        match &found.place {
            Place::Node(node, State::Home(entry)) if entry.meta.is(libc::S_IFDIR) => {
                if nanos != libc::UTIME_OMIT {
                    self.view.set_directory_time(*node, chosen.unwrap_or_else(Time::now))?;
                }
                return Ok(Reply::Return(0));
            }
            Place::Node(node, _) => self.view.take(*node, Need::Inode)?,
            _ => {}
        }
        self.proceed(at, &found)
    }

    /// `cp -p` and `install` set a mode by way of an access list, and fall back on `chmod`.
    pub(super) fn set_attribute(&mut self, name: u64) -> Answer {
        const PLAIN_MODE_BYTES: u64 = 28;
        if self.tracee.string(name, 256)?.starts_with(b"system.posix_acl_")
            && self.arguments[3] <= PLAIN_MODE_BYTES
        {
            return Err(Errno::OPNOTSUPP.into());
        }
        Err(needs("extended attributes"))
    }
}

fn ends_in_dots(path: &[u8]) -> bool {
    matches!(path.rsplit(|&byte| byte == b'/').find(|name| !name.is_empty()), Some(b"." | b".."))
}
