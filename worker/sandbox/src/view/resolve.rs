//! Walking a path as the kernel would at home, one name at a time.

use std::borrow::Cow;

use rustix::io::Errno;

use super::overlay::View;
use super::refusal::Refusal;
use crate::outcome::Stop;
use crate::probes;
use crate::pseudo::{self, CPUINFO, Pseudo};
use crate::root::{NodeId, Root, State};
use crate::sys::tracee::Tracee;

/// The kernel's limit.
pub(super) const MOST_LINKS: u32 = 40;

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
    /// Whether it leads here only for a process whose root is the job's: by an absolute name, or by `..` at the top.
    pub needs_root: bool,
}

enum Step {
    Arrived(Place),
    /// Go on with this path, from the directory in hand if it is relative.
    Jump(Vec<u8>),
}

/// Puts the job's working directory in place.
pub fn enter(view: &mut View<'_>, dir: &[u8]) -> Result<NodeId, Stop> {
    let top = view.origin.entry(b"/", dir)?;
    view.first_visit(NodeId::ROOT, top);
    match resolve(view, dir, Lookup::FOLLOW, None) {
        Ok(Found { place: Place::Node(node, State::Home(entry)), .. })
            if entry.state.status.is_directory() =>
        {
            view.start_in(node, &entry.state.status);
            Ok(node)
        }
        Err(Refusal::Stop(stop)) => Err(stop),
        _ => Err(Stop::home("cannot enter", dir)),
    }
}

/// The name by which a job that starts in `dir` runs the first of `argv`. It is the one that a make would find.
pub fn find_program(
    view: &mut View<'_>,
    dir: NodeId,
    argv: &[Vec<u8>],
    env: &[Vec<u8>],
) -> Result<Vec<u8>, Stop> {
    let name = argv.first().cloned().unwrap_or_default();
    if name.contains(&b'/') {
        return Ok(name);
    }
    let search = env.iter().find_map(|word| word.strip_prefix(b"PATH="));
    for directory in search.unwrap_or(b"/usr/local/bin:/usr/bin:/bin").split(|&byte| byte == b':') {
        let file = [if directory.is_empty() { b"." } else { directory }, b"/", &name].concat();
        match resolve(view, &from_directory(view.path(dir), &file), Lookup::FOLLOW, None) {
            Ok(Found { place: Place::Node(_, State::Home(entry)), .. })
                if entry.state.status.is_file() && entry.state.rights.execute =>
            {
                return Ok(file);
            }
            Err(Refusal::Stop(stop)) => return Err(stop),
            _ => {}
        }
    }
    Err(Stop::home("finds no program", &name))
}

/// The absolute form of a path that may be relative to `directory`.
pub(super) fn from_directory<'p>(directory: &[u8], path: &'p [u8]) -> Cow<'p, [u8]> {
    if path.starts_with(b"/") { path.into() } else { [directory, b"/", path].concat().into() }
}

/// Walks an absolute path. Only its last name may be absent. Its own first slash does not count for `needs_root`.
pub fn resolve(
    view: &mut View<'_>,
    path: &[u8],
    how: Lookup,
    asker: Option<&Tracee>,
) -> Result<Found, Refusal> {
    let mut walk = Walk { view, how, asker, directory: NodeId::ROOT, detoured: false, needs_root: false };
    let mut path = Cow::Borrowed(path);
    for _ in 0..=MOST_LINKS {
        match walk.walk(&path)? {
            Step::Arrived(place) => {
                return Ok(Found { place, detoured: walk.detoured, needs_root: walk.needs_root });
            }
            Step::Jump(next) => {
                walk.needs_root |= next.starts_with(b"/");
                path = Cow::Owned(next);
            }
        }
    }
    Err(Errno::LOOP.into())
}

/// One lookup, through all the links that it meets.
struct Walk<'w, 'v> {
    view: &'w mut View<'v>,
    how: Lookup,
    /// The thread that `/proc/self` means. Without one, `/dev`, `/proc` and `/sys` are names like any other.
    asker: Option<&'w Tracee>,
    directory: NodeId,
    detoured: bool,
    needs_root: bool,
}

impl Walk<'_, '_> {
    /// Walks up to the end of `path` or the first link to follow.
    fn walk(&mut self, path: &[u8]) -> Result<Step, Refusal> {
        if path.starts_with(b"/") {
            self.directory = NodeId::ROOT;
        }
        let mut rest = path;
        while let Some((name, after)) = next_name(rest) {
            rest = after;
            if matches!(name, b"." | b"..") {
                self.needs_root |= name == b".." && self.directory == NodeId::ROOT;
                if name == b".." && !self.view.root.is_stable(self.directory) {
                    self.view.recorder.climbed(self.view.root.path(self.directory));
                }
                self.directory =
                    if name == b"." { self.directory } else { self.view.root[self.directory].parent };
                continue;
            }
            if self.directory == NodeId::ROOT
                && let Some(asker) = self.asker
                && let Some(pseudo) = pseudo::classify(name, rest, asker.tid)
            {
                self.detoured = true;
                return self.pseudo(pseudo, asker);
            }
            let last = next_name(rest).is_none();
            let node = self.view.look_up(self.directory, name, rest, last && self.how.exclusive)?;
            let state = self.view.rules().state(node)?;
            if last || !state.is(libc::S_IFDIR) {
                self.view.note_probe(node, &state);
            }
            match &state {
                State::Absent => {
                    self.view.note_miss(node)?;
                    return if last {
                        Ok(Step::Arrived(Place::Node(node, state)))
                    } else {
                        Err(Errno::NOENT.into())
                    };
                }
                _ if state.is(libc::S_IFLNK) && (self.how.follow || !rest.is_empty()) => {
                    return Ok(Step::Jump([&self.view.root.link_target(node, &state)?, rest].concat()));
                }
                _ if !rest.is_empty() && !state.is(libc::S_IFDIR) => return Err(Errno::NOTDIR.into()),
                _ if last => return Ok(Step::Arrived(Place::Node(node, state))),
                State::Home(entry) if !entry.state.rights.execute => return Err(Errno::ACCESS.into()),
                _ => self.directory = node,
            }
        }
        Ok(Step::Arrived(Place::Node(self.directory, self.view.rules().state(self.directory)?)))
    }

    fn pseudo(&mut self, pseudo: Pseudo, asker: &Tracee) -> Result<Step, Refusal> {
        let place = match pseudo {
            Pseudo::Device(index) => Place::Device(index),
            Pseudo::Terminal => Place::Terminal,
            Pseudo::Directory(name) => Place::PseudoDirectory(name),
            Pseudo::OwnFile(name) => {
                Place::Text(self.view.root.disguise_text(&asker.file(name).map_err(|_| Errno::NOENT)?))
            }
            Pseudo::Machine(path) => Place::Text(self.machine_file(&path, asker)?),
            Pseudo::Absent => return Err(Errno::NOENT.into()),
            Pseudo::Alias(target) if self.how.follow => return Ok(Step::Jump(target)),
            Pseudo::Alias(target) => Place::PseudoLink(target),
            Pseudo::Process { link, rest } => {
                let outer = asker.link(&link).map_err(|_| Errno::NOENT)?;
                let Root { stand_ins, disk, .. } = &*self.view.root;
                if stand_ins.is_orphan(disk, &outer) {
                    return Err(Stop::Home("asks for its program, which has been moved".to_owned()).into());
                }
                let outer = stand_ins.original(&outer).map_or(outer, |path| disk.outside(path));
                let fd = link.strip_prefix("fd/").and_then(|number| number.parse().ok());
                if let Some(fd) = fd {
                    self.view.canaries.refuse(asker.descriptor_status(fd)?.identity())?;
                }
                match (self.view.root.named(&outer), fd) {
                    _ if !self.how.follow && rest.is_empty() => {
                        Place::PseudoLink(self.view.root.disk.inside(&outer).unwrap_or(&outer).to_vec())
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
            self.view.recorder.trace.asked_processor = true;
            let unlike = || Stop::home("needs a like processor for", path.as_bytes());
            return if self.view.account.like_cpu { ours() } else { Err(unlike().into()) };
        }
        let homes = self.view.account.machine.iter().find(|(top, text)| match text {
            Some(_) => path == *top,
            None => probes::is_under(path, top),
        });
        if let Some((_, text)) = homes {
            self.view.recorder.caller().program.asked_machine = true;
            return text.clone().ok_or(Errno::NOENT.into());
        }
        match self.view.recorder.probe(asker, path)? {
            probes::Reply::Denied => Err(Errno::NOENT.into()),
            probes::Reply::Workers => ours(),
        }
    }
}

/// The first name in `path`, and what follows it from its slash on.
pub(super) fn next_name(path: &[u8]) -> Option<(&[u8], &[u8])> {
    let path = &path[path.iter().position(|&byte| byte != b'/')?..];
    Some(path.split_at(path.iter().position(|&byte| byte == b'/').unwrap_or(path.len())))
}
