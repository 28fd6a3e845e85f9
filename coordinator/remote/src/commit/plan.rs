//! Checking a result against the shared paths and the tree as it is. No path from a worker is trusted.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::LazyLock;

use rustix::fs::Access;

use super::{Changes, FileChange, Occasion, Rejection, lease};
use crate::files::{Policy, Reads, Status, TEMPORARY_PREFIX, Tree, Zone};

const SET_ID: u32 = 0o6000;
const SET_GROUP: u32 = 0o2000;

static USER: LazyLock<u32> = LazyLock::new(|| rustix::process::geteuid().as_raw());

/// What is here now at a path that a result names, or at one above it.
#[derive(Clone, Copy)]
struct Spot {
    /// None also where a name above it is not a directory.
    status: Option<Status>,
    zone: Zone,
    temporary: bool,
}

/// How an existing file gets new bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rewrite {
    /// A new inode takes its place in one step.
    Replace,
    /// Through the same inode, since others are linked to it or have it open, or it has another owner.
    InPlace,
}

pub struct Plan<'a> {
    pub changes: &'a Changes,
    pub target: Option<&'a Path>,
    pub removed: HashSet<&'a Path>,
    /// For each origin whose bytes change.
    pub rewrites: HashMap<&'a Path, Rewrite>,
    /// The new names in temporary directories.
    pub leftovers: Vec<&'a Path>,
    spots: HashMap<&'a Path, Spot>,
    directories: HashSet<&'a Path>,
}

fn forbidden(what: &str, path: &Path) -> Rejection {
    Rejection::Forbidden(format!("{what} {}", path.display()))
}

fn is_writable(path: &Path, status: &Status) -> bool {
    (status.uid == *USER && status.mode & 0o200 != 0) || rustix::fs::access(path, Access::WRITE_OK).is_ok()
}

impl<'a> Plan<'a> {
    pub fn new(
        tree: &Tree,
        changes: &'a Changes,
        reads: &Reads,
        occasion: &Occasion<'a>,
    ) -> Result<Self, Rejection> {
        let mut plan = Self {
            changes,
            target: occasion.target,
            removed: changes.removals.iter().map(AsRef::as_ref).collect(),
            rewrites: HashMap::new(),
            leftovers: Vec::new(),
            spots: HashMap::new(),
            directories: HashSet::new(),
        };
        let policy = tree.policy();
        let origins = || changes.files.iter().filter_map(|file| file.origin.as_deref());
        for path in changes.paths().chain(origins()) {
            plan.check_zone(&policy, path)?;
        }
        drop(policy);
        changes.removals.iter().try_for_each(|path| plan.check_removal(path))?;
        plan.check_additions()?;
        plan.check_rights()?;
        let opened = reads.opened().map(|fact| &*fact.path);
        let opened: HashSet<&Path> =
            if origins().next().is_some() { opened.collect() } else { HashSet::new() };
        for file in &changes.files {
            plan.check_file(file, &opened, occasion.quiet)?;
        }
        Ok(plan)
    }

    pub fn status(&self, path: &Path) -> Option<Status> {
        self.spots.get(path)?.status
    }

    /// The deepest directory above `path` that is there before the commit and after it.
    pub fn anchor<'p>(&self, path: &'p Path) -> &'p Path {
        let lasting = |dir: &&Path| {
            self.status(dir).is_some_and(|status| status.is_directory()) && !self.removed.contains(dir)
        };
        path.ancestors().skip(1).find(lasting).unwrap_or(path)
    }

    fn spot(&mut self, policy: &Policy, path: &'a Path) -> Spot {
        let unknown: Vec<&Path> =
            path.ancestors().take_while(|path| !self.spots.contains_key(path)).collect();
        for path in unknown.into_iter().rev() {
            let parent = path.parent().map(|dir| self.spots[dir]);
            let reachable = parent.is_none_or(|dir| dir.status.is_some_and(|status| status.is_directory()));
            let status = reachable.then(|| Status::of(path)).flatten();
            let mut zone = policy.zone(path, parent.map_or(Zone::Closed, |dir| dir.zone), status.as_ref());
            if zone == Zone::Closed && status.is_none() && parent.is_some_and(|dir| dir.temporary) {
                zone = Zone::Project;
                self.leftovers.push(path);
            }
            self.spots.insert(path, Spot { status, zone, temporary: policy.is_temporary(path) });
        }
        self.spots[path]
    }

    fn check_zone(&mut self, policy: &Policy, path: &'a Path) -> Result<(), Rejection> {
        if self.spot(policy, path).zone != Zone::Project {
            Err(forbidden("writes outside the project, to", path))
        } else if Policy::steers_git(path) {
            Err(forbidden("changes git's hooks or configuration, in", path))
        } else if path
            .file_name()
            .is_some_and(|name| name.as_encoded_bytes().starts_with(TEMPORARY_PREFIX.as_bytes()))
        {
            Err(forbidden("uses a name of ferry's own,", path))
        } else {
            Ok(())
        }
    }

    /// A directory must hold nothing but what goes with it.
    fn check_removal(&self, path: &Path) -> Result<(), Rejection> {
        let stale = || Rejection::Stale(path.to_owned());
        if self.status(path).ok_or_else(stale)?.is_directory() {
            let mut entries = path.read_dir().map_err(|_| stale())?;
            if !entries.all(|entry| entry.is_ok_and(|entry| self.removed.contains(entry.path().as_path()))) {
                return Err(stale());
            }
        }
        Ok(())
    }

    /// Each new name must lie in a real directory: one that is here and stays, or one that the result makes.
    fn check_additions(&mut self) -> Result<(), Rejection> {
        let directories = self.changes.directories.iter().map(|directory| (directory.path.as_path(), true));
        let mut named = HashSet::new();
        for (path, is_directory) in directories.chain(self.changes.leaves().map(|path| (path, false))) {
            let parent = path.parent().unwrap_or(path);
            let lasts = |path: &Path| self.status(path).filter(|_| !self.removed.contains(path));
            if !self.directories.contains(parent)
                && !lasts(parent).is_some_and(|status| status.is_directory())
            {
                return Err(forbidden("writes through a link or a missing directory, to", path));
            }
            if lasts(path).is_some_and(|status| status.is_directory() != is_directory) {
                return Err(Rejection::Stale(path.to_owned()));
            }
            if !named.insert(path) {
                return Err(Rejection::Malformed(format!("it changes {} twice", path.display())));
            }
            self.directories.extend(is_directory.then_some(path));
        }
        for directory in &self.changes.directories {
            let old = self.status(&directory.path).or_else(|| self.status(self.anchor(&directory.path)));
            if directory.mode.unwrap_or(0) & SET_ID & !(old.map_or(0, |old| old.mode) & SET_GROUP) != 0 {
                return Err(forbidden("sets a set-id bit on", &directory.path));
            }
        }
        Ok(())
    }

    /// A job may write to a file in a read-only directory, but a commit needs the directory to stage it in.
    fn check_rights(&self) -> Result<(), Rejection> {
        let is_closed = |dir: &&Path| {
            self.status(dir).is_some_and(|status| status.is_directory() && !is_writable(dir, &status))
        };
        self.changes
            .leaves()
            .filter_map(Path::parent)
            .find(is_closed)
            .map_or(Ok(()), |dir| Err(forbidden("writes in the read-only directory", dir)))
    }

    fn check_file(
        &mut self,
        file: &'a FileChange,
        opened: &HashSet<&Path>,
        quiet: bool,
    ) -> Result<(), Rejection> {
        let old = match file.origin.as_deref() {
            Some(origin) => Some((
                origin,
                self.status(origin).filter(Status::is_file).ok_or(Rejection::Stale(origin.into()))?,
            )),
            None => None,
        };
        let kept_bits = old.filter(|_| file.content.is_none()).map_or(0, |(_, old)| old.mode);
        if file.mode & SET_ID & !kept_bits != 0 {
            return Err(forbidden("sets a set-id bit on", &file.names[0]));
        }
        let Some((origin, old)) = old.filter(|_| file.content.is_some()) else { return Ok(()) };
        let held = lease::is_open_elsewhere(origin, lease::OpenFor::Anything);
        // Bytes that were thrown away unread cannot be part of anything that a local job is in the middle of.
        let blind = !opened.contains(origin) && held == Some(false);
        if !quiet && !blind && self.target != Some(origin) {
            return Err(Rejection::NeedsQuiet(origin.to_owned()));
        }
        let shared = old.links > 1 || old.uid != *USER;
        let in_place = shared || (held == Some(true) && self.target != Some(origin));
        if in_place && !is_writable(origin, &old) {
            return Err(forbidden("writes to the read-only file", origin));
        }
        self.rewrites.insert(origin, if in_place { Rewrite::InPlace } else { Rewrite::Replace });
        Ok(())
    }
}
