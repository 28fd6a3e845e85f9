//! Walking a path as the kernel would at home, one name at a time.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use rustix::io::Errno;

use super::nodes::Seen;
use super::{NodeId, Refusal, View};
use crate::outcome::Stop;
use crate::probes;
use crate::pseudo::{self, CPUINFO, Pseudo};
use crate::sys::tracee::Tracee;
use ferry_model::{Kind, Snapshot, Status, Use};

/// The kernel's limits.
pub(super) const MOST_LINKS: u32 = 40;
const LONGEST_NAME: usize = 255;

/// How long a job may wait for a file while it holds back files of its own.
const LONGEST_STANDOFF: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug)]
pub struct Lookup {
    /// Whether a link at the end is followed.
    pub follow: bool,
    /// Whether the call fails unless the name is new, as with `mkdir` and `O_EXCL`.
    pub exclusive: bool,
}

impl Lookup {
    pub const FOLLOW: Self = Self { follow: true, exclusive: false };
    pub const NAME: Self = Self { follow: false, exclusive: false };
    pub const NEW: Self = Self { follow: false, exclusive: true };
}

#[derive(Clone, Debug)]
pub enum State {
    Absent,
    Home(Arc<Snapshot>),
    /// The job's own, as this machine describes it.
    Own(Status),
}

impl State {
    pub fn status(&self) -> Option<&Status> {
        match self {
            Self::Absent => None,
            Self::Home(entry) => Some(&entry.state.status),
            Self::Own(status) => Some(status),
        }
    }

    pub fn is(&self, file_type: u32) -> bool {
        self.status().is_some_and(|status| status.is(file_type))
    }
}

#[derive(Clone, Debug)]
pub enum Place {
    Node(NodeId, State),
    Device(usize),
    Terminal,
    PseudoDirectory(&'static str),
    /// A link in `/dev` or `/proc` that was not to be followed, and its target.
    PseudoLink(Vec<u8>),
    /// A file of `/proc` or `/sys`, with these bytes.
    Text(Vec<u8>),
    /// An open file without a name in the root: a pipe, a device, or a file since removed.
    Descriptor(i32),
}

#[derive(Debug)]
pub struct Found {
    pub place: Place,
    /// Whether the path led through `/proc`, where the kernel cannot follow.
    pub detoured: bool,
}

enum Step {
    Arrived(Place),
    /// Go on with this path, from the directory in hand if it is relative.
    Jump(Vec<u8>),
}

impl View<'_> {
    /// Walks an absolute path. Only its last name may be absent.
    pub fn resolve(&mut self, path: &[u8], how: Lookup, asker: Option<&Tracee>) -> Result<Found, Refusal> {
        let mut path = Cow::Borrowed(path);
        let (mut directory, mut detoured) = (NodeId::ROOT, false);
        for _ in 0..=MOST_LINKS {
            match self.walk(&mut directory, &path, how, asker, &mut detoured)? {
                Step::Arrived(place) => return Ok(Found { place, detoured }),
                Step::Jump(next) => path = Cow::Owned(next),
            }
        }
        Err(Errno::LOOP.into())
    }

    /// Walks up to the end of `path` or the first link to follow.
    fn walk(
        &mut self,
        directory: &mut NodeId,
        path: &[u8],
        how: Lookup,
        asker: Option<&Tracee>,
        detoured: &mut bool,
    ) -> Result<Step, Refusal> {
        if path.starts_with(b"/") {
            *directory = NodeId::ROOT;
        }
        let mut rest = path;
        while let Some((name, after)) = next_name(rest) {
            rest = after;
            if matches!(name, b"." | b"..") {
                *directory = if name == b"." { *directory } else { self.root[*directory].parent };
                continue;
            }
            if *directory == NodeId::ROOT
                && let Some(asker) = asker
                && let Some(pseudo) = pseudo::classify(name, rest, asker.tid)
            {
                *detoured = true;
                return self.pseudo(pseudo, how, asker);
            }
            let last = next_name(rest).is_none();
            let node = self.look_up(*directory, name, rest, last && how.exclusive)?;
            let state = self.state(node)?;
            if last || !state.is(libc::S_IFDIR) {
                self.note_probe(node, &state);
            }
            match &state {
                State::Absent => {
                    self.note_miss(node)?;
                    return if last {
                        Ok(Step::Arrived(Place::Node(node, state)))
                    } else {
                        Err(Errno::NOENT.into())
                    };
                }
                _ if state.is(libc::S_IFLNK) && (how.follow || !rest.is_empty()) => {
                    return Ok(Step::Jump([&self.link_target(node, &state)?, rest].concat()));
                }
                _ if !rest.is_empty() && !state.is(libc::S_IFDIR) => return Err(Errno::NOTDIR.into()),
                _ if last => return Ok(Step::Arrived(Place::Node(node, state))),
                State::Home(entry) if !entry.state.rights.execute => return Err(Errno::ACCESS.into()),
                _ => *directory = node,
            }
        }
        Ok(Step::Arrived(Place::Node(*directory, self.state(*directory)?)))
    }

    fn pseudo(&mut self, pseudo: Pseudo, how: Lookup, asker: &Tracee) -> Result<Step, Refusal> {
        let place = match pseudo {
            Pseudo::Device(index) => Place::Device(index),
            Pseudo::Terminal => Place::Terminal,
            Pseudo::Directory(name) => Place::PseudoDirectory(name),
            Pseudo::OwnFile(name) => {
                Place::Text(self.root.disk.hide_prefix(&asker.file(name).map_err(|_| Errno::NOENT)?))
            }
            Pseudo::Machine(path) => Place::Text(self.machine_file(&path, asker)?),
            Pseudo::Absent => return Err(Errno::NOENT.into()),
            Pseudo::Alias(target) if how.follow => return Ok(Step::Jump(target)),
            Pseudo::Alias(target) => Place::PseudoLink(target),
            Pseudo::Process { link, rest } => {
                let outer = asker.link(&link).map_err(|_| Errno::NOENT)?;
                let fd = link.strip_prefix("fd/").and_then(|number| number.parse().ok());
                if let Some(fd) = fd {
                    self.baits.refuse(asker.descriptor_status(fd)?.identity())?;
                }
                match (self.named(&outer), fd) {
                    _ if !how.follow && rest.is_empty() => {
                        Place::PseudoLink(self.root.disk.inside(&outer).unwrap_or(&outer).to_vec())
                    }
                    (Some(inner), _) if rest.is_empty() => return Ok(Step::Jump(inner.to_vec())),
                    (Some(inner), _) => return Ok(Step::Jump([inner, b"/", &rest].concat())),
                    (None, Some(fd)) if rest.is_empty() => Place::Descriptor(fd),
                    (None, _) => {
                        return Err(Stop::Home(format!("goes through the removed /proc/self/{link}")).into());
                    }
                }
            }
        };
        Ok(Step::Arrived(place))
    }

    /// Home's file, if that is known. Else the job goes home, unless the question is a known probe.
    fn machine_file(&mut self, path: &str, asker: &Tracee) -> Result<Vec<u8>, Refusal> {
        let ours = || std::fs::read(path).map_err(|_| Errno::NOENT.into());
        if path.split('/').any(|name| name == "..") {
            return Err(Stop::home("needs", path.as_bytes()).into());
        }
        if path == CPUINFO {
            self.diary.trace.asked_processor = true;
            let unlike = || Stop::home("needs a like processor for", path.as_bytes());
            return if self.account.like_cpu { ours() } else { Err(unlike().into()) };
        }
        let homes = self.account.machine.iter().find(|(top, text)| match text {
            Some(_) => path == *top,
            None => probes::is_under(path, top),
        });
        if let Some((_, text)) = homes {
            self.diary.caller().program.asked_machine = true;
            return text.clone().ok_or(Errno::NOENT.into());
        }
        match self.diary.probe(asker, path)? {
            probes::Reply::Denied => Err(Errno::NOENT.into()),
            probes::Reply::Workers => ours(),
        }
    }

    /// The job's name for what a link in `/proc` leads to, if it still has one.
    pub fn named<'p>(&self, outer: &'p [u8]) -> Option<&'p [u8]> {
        let removed = |inner: &[u8]| {
            inner.ends_with(b" (deleted)") && !matches!(self.root.disk.status(inner), Ok(Some(_)))
        };
        self.root.disk.inside(outer).filter(|inner| !removed(inner))
    }

    /// The node for `name`, with home's entry for it known and, unless it is a file, on disk.
    pub(super) fn look_up(
        &mut self,
        directory: NodeId,
        name: &[u8],
        ahead: &[u8],
        inventing: bool,
    ) -> Result<NodeId, Refusal> {
        if name.len() > LONGEST_NAME {
            return Err(Errno::NAMETOOLONG.into());
        }
        let node = self.root.child(directory, name);
        if self.root.is_seen(node) {
            return Ok(node);
        }
        if !self.root.disk.can_name(self.path(node)) {
            return Err(Stop::Home("uses a path that is too long for a worker".to_owned()).into());
        }
        let Seen { owned, new, ref home, .. } = self.root[directory].seen;
        if owned {
            // Another job may make the same directory, and this name in it.
            if new {
                self.origin.assumed_absent(&self.root[node].path);
            }
            self.root[node].seen = Seen { job: self.root.job, owned, new, ..Seen::default() };
            return Ok(node);
        }
        let path = &self.root[node].path;
        let entry = match home {
            Some(directory) if directory.temporary && inventing => self.origin.new_name(path)?,
            _ => self.origin.entry(path, ahead)?,
        };
        self.first_visit(node, entry);
        self.place_unless_file(node)?;
        Ok(node)
    }

    pub(super) fn first_visit(&mut self, node: NodeId, home: Option<Arc<Snapshot>>) {
        self.root[node].seen = Seen { job: self.root.job, new: home.is_none(), home, ..Seen::default() };
        self.visited.push(node);
        self.depend(node, Use::Exists);
    }

    pub(super) fn state(&self, node: NodeId) -> Result<State, Refusal> {
        let seen = &self.root[node].seen;
        if !seen.owned {
            return Ok(seen.home.clone().map_or(State::Absent, State::Home));
        }
        match self.root.disk.status(self.path(node)) {
            Ok(status) => Ok(status.map_or(State::Absent, State::Own)),
            Err(Errno::ACCESS) => Err(self.denied(node)),
            Err(errno) => Err(errno.into()),
        }
    }

    pub fn link_target(&self, node: NodeId, state: &State) -> Result<Vec<u8>, Refusal> {
        match state {
            State::Home(entry) if let Kind::Link(target) = &entry.state.kind => Ok(target.clone()),
            State::Own(status) if status.is(libc::S_IFLNK) => {
                self.root.disk.link_target(self.path(node)).map_err(|_| Errno::NOENT.into())
            }
            State::Absent => Err(Errno::NOENT.into()),
            _ => Err(Errno::INVAL.into()),
        }
    }

    /// Two jobs that each write a file and wait for the other's would wait for ever, since neither's
    /// changes are seen before it ends. So one that keeps asking for a name while it holds changes goes home.
    fn note_miss(&mut self, node: NodeId) -> Result<(), Stop> {
        const POLLS: u32 = 8;
        const SPINS: u32 = 20_000;
        let misses = &mut self.root[node].seen.misses;
        *misses = misses.saturating_add(1);
        if *misses < POLLS
            || (self.sleeps < POLLS && *misses < SPINS)
            || self.check_writable_in_parent(node).is_err()
        {
            return Ok(());
        }
        self.awaited = Some(node);
        self.origin.idles();
        if self.started.elapsed() > LONGEST_STANDOFF { self.check_standoff() } else { Ok(()) }
    }

    /// Fails if the job has waited for a file while others could not see its own.
    pub fn check_standoff(&self) -> Result<(), Stop> {
        let visible = |&node: &NodeId| {
            self.root[self.root[node].parent].seen.home.as_ref().is_some_and(|dir| dir.is_changeable())
        };
        match self.awaited {
            Some(node) if self.taken.iter().any(visible) => {
                Err(Stop::home("writes files and then waits for", self.path(node)))
            }
            _ => Ok(()),
        }
    }
}

/// The first name in `path`, and what follows it from its slash on.
pub(super) fn next_name(path: &[u8]) -> Option<(&[u8], &[u8])> {
    let path = &path[path.iter().position(|&byte| byte != b'/')?..];
    Some(path.split_at(path.iter().position(|&byte| byte == b'/').unwrap_or(path.len())))
}
