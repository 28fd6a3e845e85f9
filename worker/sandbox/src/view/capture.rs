//! After the job: comparing the names that it owned with home's, to find what it changed.

use std::collections::{HashMap, HashSet};
use std::io;
use std::path::PathBuf;

use ferry_model::{
    Changes, DirectoryChange, FileChange, Holes, Kind, LinkChange, Stamp, Status, Time, Touch, bytes_of,
    path_of,
};

use super::directories::Directories;
use super::overlay::View;
use super::owned::{Alteration, Owned};
use super::rules::Rules;
use crate::origin::Origin;
use crate::outcome::Stop;
use crate::root::{Identity, NodeId, Root, join};
use crate::sys::rights::act_as_worker;

/// A file system's clock can lag the system's by a tick, or by a second where it has no fractions.
const CLOCK_LAG_SECONDS: i64 = 1;
/// The zeroes of holes are stored and sent like any bytes, so a file with more is quicker to make at home.
const MOST_HOLE_BYTES: u64 = 256 << 20;

struct Capture<'a> {
    root: &'a Root,
    rules: Rules<'a>,
    origin: &'a mut dyn Origin,
    owned: &'a Owned,
    directories: &'a Directories,
    visited: &'a [NodeId],
    started_at: Time,
    changes: Changes,
    /// Each inode with its names, in the order met.
    files: Vec<(Status, Vec<PathBuf>)>,
    file_index: HashMap<Identity, usize>,
    input_times: HashSet<Time>,
}

pub fn capture(view: &mut View<'_>) -> Result<Changes, Stop> {
    let root = &*view.root;
    let inputs = view.visited.iter().filter_map(|&node| root.home(node));
    let capture = Capture {
        root,
        rules: Rules { root, account: view.account, inherited_group: view.inherited_group },
        origin: view.origin,
        owned: &view.owned,
        directories: &view.directories,
        visited: &view.visited,
        started_at: view.started_at,
        changes: Changes::default(),
        files: Vec::new(),
        file_index: HashMap::new(),
        input_times: inputs.map(|entry| entry.state.status.modified).collect(),
    };
    capture.run()
}

impl Capture<'_> {
    fn run(mut self) -> Result<Changes, Stop> {
        let tops = self.owned.tops(self.root).into_iter().rev();
        let mut pending: Vec<_> = tops.map(|top| (self.root.path(top).to_vec(), Some(top))).collect();
        while let Some((path, node)) = pending.pop() {
            for name in self.compare(&path, node)? {
                pending.push((join(&path, &name), node.and_then(|node| self.root.seen_child(node, &name))));
            }
        }
        self.check_hard_links()?;
        let mut rewritten = Vec::new();
        for (status, names) in std::mem::take(&mut self.files) {
            let Some(file) = self.file_change(&status, names)? else { continue };
            if file.content.is_some() || matches!(file.stamp, Stamp::Written(_)) {
                rewritten.push((status, file.names[0].clone()));
            }
            self.changes
                .add_file(file)
                .ok_or_else(|| Stop::Home("writes files of an impossible size".to_owned()))?;
        }
        self.check_recorded_status(&rewritten)?;
        self.capture_directories();
        Ok(self.changes)
    }

    /// Records how one name differs from home's, and gives the names under it that are to be compared next.
    fn compare(&mut self, path: &[u8], node: Option<NodeId>) -> Result<Vec<Vec<u8>>, Stop> {
        let unreadable = |error: io::Error| unreadable(error, path);
        let home = node.and_then(|node| self.root[node].seen.home.as_ref());
        let now = self.root.disk.status(path).map_err(|errno| unreadable(errno.into()))?;
        if let (Some(node), Some(home)) = (node, home) {
            if now.is_none_or(|now| now.is_directory() != home.state.status.is_directory()) {
                let gone = self.root.subtree(node).into_iter().rev();
                let gone =
                    gone.filter(|&node| self.root.is_seen(node) && self.root[node].seen.home.is_some());
                self.changes.removals.extend(gone.map(|node| path_of(self.root.path(node)).to_owned()));
            } else if home.state.status.is_directory() && !self.rules.can_remake(node, home)? {
                // The commit would keep the old one.
                return Err(Stop::home("replaces a directory that is unlike a new one,", path));
            }
        }
        let Some(now) = now else { return Ok(Vec::new()) };
        let stamp = self.stamp(now.accessed, now.modified);
        match now.mode & libc::S_IFMT {
            libc::S_IFDIR => {
                let is_ensured = node.is_some_and(|node| self.directories.ensured.contains(&node));
                let mode = Some(now.permissions());
                let made = DirectoryChange { path: path_of(path).into(), mode, stamp, is_ensured };
                self.changes.directories.push(made);
                let mut names = self.root.disk.names(path).map_err(unreadable)?;
                names.extend(
                    node.iter().flat_map(|&node| self.root[node].children.keys()).map(|name| name.to_vec()),
                );
                names.sort_unstable_by(|one, other| other.cmp(one));
                names.dedup();
                return Ok(names);
            }
            libc::S_IFLNK => {
                let target = self.root.disk.link_target(path)?;
                let is_homes = home.is_some_and(|home| {
                    home.state.kind == Kind::Link(target.clone())
                        && home.state.status.modified == now.modified
                });
                if !is_homes {
                    let path = path_of(path).into();
                    let target = path_of(&target).into();
                    self.changes.links.push(LinkChange { path, target, stamp });
                }
            }
            libc::S_IFREG => {
                let index = *self.file_index.entry(now.identity()).or_insert(self.files.len());
                if index == self.files.len() {
                    self.files.push((now, Vec::new()));
                }
                self.files[index].1.push(path_of(path).into());
            }
            _ => return Err(Stop::home("leaves a FIFO or socket at", path)),
        }
        Ok(Vec::new())
    }

    fn capture_directories(&mut self) {
        let mut overridden = Vec::from_iter(&self.directories.overrides);
        overridden.sort_by_key(|(node, _)| self.root.path(**node));
        for (&node, overrides) in overridden {
            let path = path_of(self.root.path(node)).to_owned();
            let is_homes = !self.root[node].seen.owned;
            if is_homes && (overrides.mode.is_some() || overrides.is_time_set) {
                let set = overrides.modified.filter(|_| overrides.is_time_set);
                let stamp = set.map_or(Stamp::Kept, |time| self.stamp(time, time));
                let change =
                    DirectoryChange { path: path.clone(), mode: overrides.mode, stamp, is_ensured: false };
                self.changes.directories.push(change);
            }
            if let Some(time) = overrides.modified.filter(|_| !overrides.is_time_set)
                && (is_homes || self.directories.ensured.contains(&node))
            {
                self.changes.touches.push(Touch { path, time, count: overrides.touches });
            }
        }
    }

    /// Two of home's names for one inode are two files here, so what is done to one does not show through the other.
    fn check_hard_links(&self) -> Result<(), Stop> {
        let refuse = |node| Err(Stop::home("uses more than one hard link to", self.root.path(node)));
        let linked = |node: NodeId| {
            let status = &self.root[node].seen.home.as_ref()?.state.status;
            (status.links > 1 && !status.is_directory()).then(|| status.identity())
        };
        let mut first_names = HashMap::new();
        for &node in self.visited {
            let Some(identity) = linked(node) else { continue };
            let first = *first_names.entry(identity).or_insert(node);
            if first != node && (self.root[first].seen.owned || self.root[node].seen.owned) {
                return refuse(node);
            }
        }
        for (identity, kept) in &self.owned.kept {
            if kept.alteration > Alteration::Name
                && linked(kept.node).is_some()
                && !self.file_index.contains_key(identity)
            {
                return refuse(kept.node);
            }
        }
        Ok(())
    }

    /// A commit gives each output another inode and time. git's index and clang's precompiled headers hold those of
    /// other files, and so may whatever was written after an unknown program had looked at a finished output.
    fn check_recorded_status(&self, rewritten: &[(Status, PathBuf)]) -> Result<(), Stop> {
        for (status, name) in rewritten {
            let was_seen = status.size > 0
                && self.owned.inspected.get(&status.identity()) == Some(&(status.size, status.modified));
            let may_hold_it = |(other, _): &(Status, PathBuf)| {
                other.identity() != status.identity() && other.size > 0 && other.changed >= status.modified
            };
            if was_seen && rewritten.iter().any(may_hold_it) {
                let why = "may have recorded the time or the inode of its output";
                return Err(Stop::home(why, bytes_of(name)));
            }
        }
        Ok(())
    }

    fn file_change(&mut self, now: &Status, names: Vec<PathBuf>) -> Result<Option<FileChange>, Stop> {
        let kept = self.owned.kept.get(&now.identity());
        let home = kept.and_then(|kept| self.root[kept.node].seen.home.clone());
        let origin = kept.map(|kept| path_of(self.root.path(kept.node)).to_owned());
        let same_time = kept.is_some_and(|kept| kept.before.modified == now.modified);
        let mut content = None;
        let mut holes = Holes::default();
        // A write through a mapping need not move the time, so only the bytes can tell.
        if kept.is_none_or(|kept| kept.alteration >= Alteration::Write) {
            let name = bytes_of(&names[0]);
            let open = || self.root.disk.open(name).map_err(|error| unreadable(error, name));
            if now.may_have_holes() {
                let is_small = |holes: &Holes| {
                    holes.ranges().iter().map(|hole| hole.end - hole.start).sum::<u64>() <= MOST_HOLE_BYTES
                };
                let found = self.origin.holes(&open()?)?.filter(is_small);
                holes = found.ok_or_else(|| Stop::home("leaves a file that is mostly holes,", name))?;
            }
            let mut file = open()?;
            let _worker = act_as_worker();
            content = Some(self.origin.keep(&mut file)?);
        }
        if let (Some(new), Some(home)) = (content, &home)
            && home.state.digest() == Some(new.digest)
            && home.state.holes == holes
        {
            content = None;
            holes = Holes::default();
        }
        let stamp = match (same_time, content) {
            (true, None) => Stamp::Kept,
            (true, Some(_)) if !self.owned.chosen_times.contains(&now.modified) => {
                Stamp::Written(Time::now())
            }
            _ => self.stamp(now.accessed, now.modified),
        };
        let mode = now.permissions();
        let unchanged = stamp == Stamp::Kept
            && home.is_some_and(|home| home.state.status.permissions() == mode)
            && origin.as_slice() == names;
        Ok((!unchanged).then_some(FileChange { names, origin, content, holes, mode, stamp }))
    }

    /// A time that was set stands, unless it is this machine's present, copied from another output.
    fn stamp(&self, accessed: Time, modified: Time) -> Stamp {
        let since = Time { seconds: self.started_at.seconds - CLOCK_LAG_SECONDS, ..self.started_at };
        let present = || (since..=Time::now()).contains(&modified) && !self.input_times.contains(&modified);
        if self.owned.chosen_times.contains(&modified) && (modified.nanos == 0 || !present()) {
            Stamp::Set { accessed, modified }
        } else {
            Stamp::Written(modified)
        }
    }
}

fn unreadable(error: io::Error, path: &[u8]) -> Stop {
    match error.raw_os_error() {
        Some(libc::EACCES | libc::ENAMETOOLONG) => Stop::home("leaves an output that cannot be read:", path),
        _ => error.into(),
    }
}
