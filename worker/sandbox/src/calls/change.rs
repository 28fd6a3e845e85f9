//! Calls that make, move and remove names, and change modes, owners and times.
//!
//! Where several errors apply, the checks come in the kernel's order.

use ferry_model::{Status, Time};
use rustix::io::Errno;

use super::decode::{At, Times};
use super::{Answer, Reply, Trap, needs};
use crate::outcome::Stop;
use crate::probes;
use crate::view::{Dependency, Found, Lookup, NodeId, Place, Refusal, State};

/// A name that a call is to add, move or remove.
struct Name {
    node: NodeId,
    state: State,
    /// It ended in a slash. These calls then want a directory, and still follow no link.
    has_slash: bool,
}

impl Trap<'_, '_> {
    fn name(&mut self, at: At, how: Lookup) -> Result<Name, Refusal> {
        let path = self.path(at)?;
        let bare = &path[..path.iter().rposition(|&byte| byte != b'/').map_or(path.len(), |last| last + 1)];
        let ends_in_dots = matches!(ferry_model::base_name(bare), b"" | b"." | b"..");
        match self.find_path(at.fd, bare, how)? {
            Found { place: Place::Node(node, state), detoured: false } if how.exclusive || !ends_in_dots => {
                Ok(Name { node, state, has_slash: bare.len() < path.len() })
            }
            Found { place, .. } if how.exclusive && !matches!(place, Place::Node(_, State::Absent)) => {
                Err(Errno::EXIST.into())
            }
            _ => Err(Stop::home("changes", &path).into()),
        }
    }

    fn new_name(&mut self, at: At, directory: bool) -> Result<NodeId, Refusal> {
        match self.name(at, Lookup::NEW)? {
            Name { state: State::Absent, has_slash: true, .. } if !directory => Err(Errno::NOENT.into()),
            Name { node, state: State::Absent, .. } => Ok(node),
            _ => Err(Errno::EXIST.into()),
        }
    }

    pub(super) fn make(&mut self, at: At, file_type: u32) -> Answer {
        let node = self.new_name(at, file_type == libc::S_IFDIR)?;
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
        let name = self.new_name(to, false)?;
        self.view.check_same_file_system(*source, name)?;
        self.view.check_writable_in_parent(name)?;
        if state.is(libc::S_IFDIR) {
            return Err(Errno::PERM.into());
        } else if state.is(libc::S_IFLNK) {
            return Err(Stop::home("makes a hard link of the symbolic link", self.view.path(*source)).into());
        }
        self.view.check_same_group(*source, name)?;
        self.view.create(name)?;
        self.view.take(*source, Dependency::Name)?;
        self.proceed(from, &found)
    }

    pub(super) fn remove(&mut self, at: At, directory: bool) -> Answer {
        let Name { node, state, has_slash } = self.name(at, Lookup::NAME)?;
        match state {
            State::Absent => return Err(Errno::NOENT.into()),
            _ if has_slash && !directory && state.is(libc::S_IFDIR) => return Err(Errno::ISDIR.into()),
            _ if has_slash && !directory => return Err(Errno::NOTDIR.into()),
            _ => {}
        }
        self.view.check_writable_in_parent(node)?;
        self.check_removable(node, &state, directory)?;
        if let State::Own(_) = state {
            // A program that met a full disk may now be removing the evidence.
            self.view.root.disk.check_space(0)?;
            self.view.will_lose_name(node);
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
        let source = self.name(from, Lookup::NAME)?;
        let destination = self.name(to, Lookup::NAME)?;
        if flags & !libc::RENAME_NOREPLACE != 0 {
            return Err(needs("to exchange two names"));
        }
        self.view.check_same_file_system(source.node, destination.node)?;
        let directory = source.state.is(libc::S_IFDIR);
        let replaces = destination.state.status().is_some();
        let is_within = |inner: &Name, outer: &Name| {
            let below = self.view.path(inner.node).strip_prefix(self.view.path(outer.node));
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
        self.view.check_writable_in_parent(source.node)?;
        self.view.check_writable_in_parent(destination.node)?;
        if replaces && directory != destination.state.is(libc::S_IFDIR) {
            return Err(if directory { Errno::NOTDIR } else { Errno::ISDIR }.into());
        }
        // Its `..` is rewritten.
        let changes_parent =
            directory && self.view.root[source.node].parent != self.view.root[destination.node].parent;
        if changes_parent {
            self.view.check_writable(source.node)?;
        }
        if replaces {
            self.check_removable(destination.node, &destination.state, directory)?;
        }
        self.view.check_same_group(source.node, destination.node)?;
        self.view.take(source.node, Dependency::Name)?;
        if changes_parent {
            // Its mode now binds the job, though at home root's rights may have overridden it.
            self.view.check_writable(source.node)?;
        }
        match destination.state {
            State::Absent => self.view.create(destination.node)?,
            State::Own(_) => self.view.will_lose_name(destination.node),
            State::Home(_) => {
                self.view.remove(destination.node)?;
                self.view.will_lose_name(destination.node);
            }
        }
        self.view.will_lose_name(source.node);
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
            Place::Node(node, _) => {
                let is_anothers =
                    |home: &ferry_model::State| home.status.uid != uid && (must_own || !home.rights.write);
                if uid != 0 && self.view.home_state(*node)?.is_some_and(|entry| is_anothers(&entry.state)) {
                    return Err(Stop::home("changes another owner's file,", self.view.path(*node)).into());
                }
                self.view.directories.doubt(*node);
                Ok(found)
            }
            Place::Descriptor(fd)
                if !found.detoured && !self.tracee.descriptor_status(*fd)?.is(libc::S_IFCHR) =>
            {
                Ok(found)
            }
            _ => Err(needs("to change a device")),
        }
    }

    pub(super) fn set_mode(&mut self, at: At, mode: u32) -> Answer {
        let found = self.file_to_change(at, true)?;
        let Place::Node(node, state) = &found.place else { return self.proceed(at, &found) };
        // The new mode may have been worked out from the old.
        self.view.diary.probed(*node);
        if state.is(libc::S_IFDIR)
            && state.status().is_some_and(|old| (old.mode ^ mode) & Status::SET_GROUP != 0)
        {
            return Err(Stop::home("changes the set-id bit of", self.view.path(*node)).into());
        }
        if let State::Home(entry) = state
            && entry.state.status.is_directory()
        {
            self.view.set_directory_mode(*node, entry, mode)?;
            return Ok(Reply::Return(0));
        }
        self.view.take(*node, Dependency::Status)?;
        self.proceed(at, &found)
    }

    pub(super) fn set_owner(&mut self, at: At, uid: u32, gid: u32) -> Answer {
        let status = self.status(at)?;
        self.view.diary.caller().program.asked_user = true;
        let account = self.view.account;
        let is_allowed = account.uid == 0 || account.uid == status.uid;
        let is_idle = [u32::MAX, status.uid].contains(&uid) && [u32::MAX, status.gid].contains(&gid);
        // Even that would clear a file's set-id bits.
        let keeps_mode = status.is_directory() || status.mode & Status::SET_ID == 0;
        if is_allowed && is_idle && keeps_mode { Ok(Reply::Return(0)) } else { Err(needs("another owner")) }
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
            Place::Node(node, State::Home(entry)) if entry.state.status.is_directory() => {
                if nanos != libc::UTIME_OMIT {
                    self.view.set_directory_time(*node, chosen)?;
                }
                return Ok(Reply::Return(0));
            }
            Place::Node(node, _) => self.view.take(*node, Dependency::Status)?,
            _ => {}
        }
        self.proceed(at, &found)
    }

    pub(super) fn set_attribute(&mut self, name: u64) -> Answer {
        const PLAIN_MODE_BYTES: u64 = 28;
        let is_access_list = self.tracee.string(name, 256)?.starts_with(b"system.posix_acl_");
        if !is_access_list || self.arguments[3] > PLAIN_MODE_BYTES {
            return Err(needs("extended attributes"));
        }
        self.view.diary.probe(self.tracee, probes::ACCESS_LIST)?;
        Err(Errno::OPNOTSUPP.into())
    }
}
