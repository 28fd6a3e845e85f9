//! Checking a result against the shared paths and the tree as it is, so that whatever could stop the commit shows
//! before it has begun. No path from a worker is trusted.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use ferry_model::{Attributes, Changes, FileChange, LinkChange, Reads, Rejection, Stamp, Status, Zone};
use rustix::fs::Access;

use crate::delivery::Occasion;
use crate::file_system::{FileSystem, OpenFor, is_temporary};
use crate::policy::Policy;
use crate::tree::Tree;

/// What is here now at a path that a result names, or at one above it.
#[derive(Clone, Copy)]
struct Site {
    /// None also where a name above it is not a directory.
    status: Option<Status>,
    zone: Zone,
    temporary: bool,
}

/// How an existing file gets new bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Rewrite {
    /// A new inode takes its place in one step.
    Replace,
    /// Through the same inode, since others are linked to it or have it open, or it has another owner.
    InPlace,
}

pub struct Plan<'a> {
    pub fs: &'a dyn FileSystem,
    pub changes: &'a Changes,
    pub target: Option<&'a Path>,
    removed: HashSet<&'a Path>,
    /// For each origin whose bytes change.
    rewrites: HashMap<&'a Path, Rewrite>,
    /// The directories whose times a local run would have moved.
    touched: HashSet<&'a Path>,
    /// The new names in temporary directories.
    pub leftovers: Vec<&'a Path>,
    sites: HashMap<&'a Path, Site>,
    directories: HashSet<&'a Path>,
}

fn forbidden(what: &str, path: &Path) -> Rejection {
    Rejection::Forbidden(format!("{what} {}", path.display()))
}

impl<'a> Plan<'a> {
    pub fn new(
        tree: &'a Tree,
        changes: &'a Changes,
        reads: &Reads,
        occasion: &Occasion<'a>,
    ) -> Result<Self, Rejection> {
        let mut plan = Self {
            fs: tree.file_system(),
            changes,
            target: occasion.target,
            removed: changes.removals.iter().map(AsRef::as_ref).collect(),
            rewrites: HashMap::new(),
            touched: HashSet::new(),
            leftovers: Vec::new(),
            sites: HashMap::new(),
            directories: HashSet::new(),
        };
        let policy = tree.policy();
        let origins = || changes.files.iter().filter_map(|file| file.origin.as_deref());
        for path in changes.paths().chain(origins()) {
            plan.check_zone(&policy, path)?;
        }
        for touch in &changes.touches {
            if plan.site(&policy, &touch.path)?.zone != Zone::Project {
                return Err(forbidden("writes outside the project, in", &touch.path));
            }
        }
        drop(policy);
        plan.check_removals()?;
        plan.check_additions()?;
        let opened = reads.opened().map(|snapshot| &*snapshot.path);
        let opened: HashSet<&Path> =
            if origins().next().is_some() { opened.collect() } else { HashSet::new() };
        for file in &changes.files {
            plan.check_file(file, &opened, occasion.quiet)?;
        }
        plan.check_directories()?;
        plan.check_names()?;
        Ok(plan)
    }

    pub fn status(&self, path: &Path) -> Option<Status> {
        self.sites.get(path)?.status
    }

    pub fn removes(&self, path: &Path) -> bool {
        self.removed.contains(path)
    }

    /// Whether a local run would have moved the directory's time.
    pub fn is_touched(&self, dir: &Path) -> bool {
        self.touched.contains(dir)
    }

    /// The existing files whose bytes change.
    pub fn rewritten(&self) -> impl Iterator<Item = &'a Path> {
        let files = self.changes.files.iter().filter(|file| file.content.is_some());
        files.filter_map(|file| file.origin.as_deref())
    }

    pub fn keeps_inode(&self, origin: &Path) -> bool {
        self.rewrites.get(origin) != Some(&Rewrite::Replace)
    }

    /// Whether this user may choose its mode and times.
    fn is_ours(&self, status: &Status) -> bool {
        self.fs.user() == 0 || status.uid == self.fs.user()
    }

    /// What is at `path`, unless the result removes it.
    pub fn lasting(&self, path: &Path) -> Option<Status> {
        self.status(path).filter(|_| !self.removed.contains(path))
    }

    /// The deepest directory above `path` that is there before the commit and after it.
    pub fn anchor<'p>(&self, path: &'p Path) -> &'p Path {
        path.ancestors()
            .skip(1)
            .find(|dir| self.lasting(dir).is_some_and(|it| it.is_directory()))
            .unwrap_or(path)
    }

    /// A directory goes in one step, with all that it holds.
    pub fn outermost_removals(&self) -> impl Iterator<Item = &'a Path> {
        let removals = self.changes.removals.iter().map(|path| path.as_path());
        removals.filter(|path| path.parent().is_none_or(|dir| !self.removed.contains(dir)))
    }

    /// A directory on the target's file system. None for a result that changes nothing.
    pub fn place_for_the_clock(&self) -> Option<&Path> {
        let target = self.target.filter(|target| self.changes.paths().any(|path| path == *target));
        let touched = self.changes.touches.iter().map(|touch| touch.path.as_path());
        let first = target.or_else(|| self.changes.paths().chain(touched).next())?;
        // A directory whose time is set may be the top of the project, above which nothing can be written.
        Some(if self.lasting(first).is_some_and(|it| it.is_directory()) { first } else { self.anchor(first) })
    }

    fn site(&mut self, policy: &Policy, path: &'a Path) -> Result<Site, Rejection> {
        let unknown: Vec<&Path> =
            path.ancestors().take_while(|path| !self.sites.contains_key(path)).collect();
        for path in unknown.into_iter().rev() {
            let parent = path.parent().map(|dir| self.sites[dir]);
            let reachable = parent.is_none_or(|dir| dir.status.is_some_and(|status| status.is_directory()));
            let status = if reachable { self.fs.status_of(path) } else { Ok(None) };
            let status =
                status.map_err(|error| Rejection::Forbidden(format!("needs {}: {error}", path.display())))?;
            let mut zone = policy.zone(path, parent.map_or(Zone::Closed, |dir| dir.zone), status.as_ref());
            if zone == Zone::Closed && status.is_none() && parent.is_some_and(|dir| dir.temporary) {
                zone = Zone::Project;
                self.leftovers.push(path);
            }
            self.sites.insert(path, Site { status, zone, temporary: policy.is_temporary(path) });
        }
        Ok(self.sites[path])
    }

    fn check_zone(&mut self, policy: &Policy, path: &'a Path) -> Result<(), Rejection> {
        if self.site(policy, path)?.zone != Zone::Project {
            Err(forbidden("writes outside the project, to", path))
        } else if Policy::steers_git(path) {
            Err(forbidden("changes git's hooks or configuration, in", path))
        } else if is_temporary(path) {
            Err(forbidden("uses a name of ferry's own,", path))
        } else {
            Ok(())
        }
    }

    /// A directory must hold nothing but what goes with it.
    pub fn check_removals(&self) -> Result<(), Rejection> {
        for path in &self.changes.removals {
            let stale = || Rejection::Stale(path.to_owned());
            let status = self.status(path).ok_or_else(stale)?;
            if !status.is_directory() {
                continue;
            }
            let children = self.fs.children(path).map_err(|_| stale())?;
            if !children.is_empty() && !self.is_ours(&status) && !self.fs.allows(path, Access::WRITE_OK) {
                return Err(forbidden("empties another user's directory,", path));
            }
            if !children.iter().all(|child| self.removes(child) || is_temporary(child)) {
                return Err(stale());
            }
            if path.parent().and_then(|dir| self.status(dir)).is_some_and(|dir| dir.device != status.device) {
                return Err(forbidden("removes the mount point", path));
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
            if !self.directories.contains(parent)
                && !self.lasting(parent).is_some_and(|status| status.is_directory())
            {
                return Err(forbidden("writes through a link or a missing directory, to", path));
            }
            if self.lasting(path).is_some_and(|status| status.is_directory() != is_directory) {
                return Err(Rejection::Stale(path.to_owned()));
            }
            if !named.insert(path) {
                return Err(Rejection::Malformed(format!("it changes {} twice", path.display())));
            }
            if is_directory {
                self.directories.insert(path);
            }
        }
        for directory in &self.changes.directories {
            let old = self.status(&directory.path).or_else(|| self.status(self.anchor(&directory.path)));
            let inherited = old.map_or(0, |old| old.mode) & Status::SET_GROUP;
            if directory.mode.unwrap_or(0) & Status::SET_ID & !inherited != 0 {
                return Err(forbidden("sets a set-id bit on", &directory.path));
            }
        }
        Ok(())
    }

    fn check_directories(&mut self) -> Result<(), Rejection> {
        for directory in &self.changes.directories {
            let path = directory.path.as_path();
            if directory.stamp != Stamp::Kept {
                self.touched.insert(path);
            }
            let Some(old) = self.lasting(path) else { continue };
            let is_chosen = directory.mode.is_some_and(|mode| mode != old.permissions())
                || matches!(directory.stamp, Stamp::Set { .. });
            if !self.is_ours(&old) && (is_chosen || !self.fs.allows(path, Access::WRITE_OK)) {
                return Err(forbidden("changes another user's directory,", path));
            }
        }
        for touch in &self.changes.touches {
            let is_there = self.lasting(&touch.path).is_some_and(|status| status.is_directory());
            if !is_there && !self.directories.contains(touch.path.as_path()) {
                return Err(Rejection::Stale(touch.path.clone()));
            }
            self.touched.insert(&touch.path);
        }
        Ok(())
    }

    /// The directories in which names change must allow that, and must hand nothing down that the job's did not.
    fn check_names(&mut self) -> Result<(), Rejection> {
        let changes = self.changes;
        let new_directories =
            changes.directories.iter().map(|it| it.path.as_path()).filter(|it| self.lasting(it).is_none());
        // Each with whether a local run would have changed the name too, and not just what is under it.
        let mut names: Vec<(&Path, bool)> =
            self.outermost_removals().chain(new_directories).map(|path| (path, true)).collect();
        // A link is made anew even to change its time. If the job did make it anew, there is a touch to say so.
        let is_new = |link: &LinkChange| !self.fs.read_link(&link.path).is_ok_and(|old| old == link.target);
        names.extend(changes.links.iter().map(|link| (link.path.as_path(), is_new(link))));
        for file in &changes.files {
            for name in &file.names {
                let stays = file.origin.as_ref() == Some(name);
                let is_swapped = self
                    .rewrites
                    .get(name.as_path())
                    .is_some_and(|rewrite| *rewrite == Rewrite::Replace || self.target == Some(name));
                if !stays || is_swapped {
                    names.push((name, !stays));
                }
            }
        }
        let mut checked = HashSet::new();
        for &(path, is_renamed) in &names {
            let dir = self.anchor(path);
            let status = self.status(dir).unwrap_or_default();
            if is_renamed {
                self.touched.insert(dir);
            }
            let is_anothers = self.status(path).is_some_and(|old| !self.is_ours(&old));
            if status.mode & Status::STICKY != 0 && is_anothers && !self.is_ours(&status) {
                return Err(forbidden("takes the name of another user's file,", path));
            }
            let is_new = !self.removed.contains(path) || self.directories.contains(path);
            if !checked.insert((dir, is_new)) {
                continue;
            } else if !self.fs.allows(dir, Access::WRITE_OK | Access::EXEC_OK) {
                return Err(forbidden("writes in the read-only directory", dir));
            } else if is_new && self.fs.attributes(dir).contains(Attributes::DEFAULT_LIST) {
                return Err(forbidden("would inherit an access list, in", dir));
            }
        }
        let cannot_set_back = |dir: &&Path| {
            !self.touched.contains(dir) && !self.status(dir).is_some_and(|it| self.is_ours(&it))
        };
        match names.iter().map(|(path, _)| self.anchor(path)).find(cannot_set_back) {
            Some(dir) => Err(forbidden("rewrites a file in another user's directory,", dir)),
            None => Ok(()),
        }
    }

    fn check_file(
        &mut self,
        file: &'a FileChange,
        opened: &HashSet<&Path>,
        quiet: bool,
    ) -> Result<(), Rejection> {
        let status = |origin| self.status(origin).filter(Status::is_file);
        let old = match file.origin.as_deref() {
            Some(origin) => Some((origin, status(origin).ok_or_else(|| Rejection::Stale(origin.into()))?)),
            None => None,
        };
        let kept_bits = old.filter(|_| file.content.is_none()).map_or(0, |(_, old)| old.mode);
        if file.mode & Status::SET_ID & !kept_bits != 0 {
            return Err(forbidden("sets a set-id bit on", &file.names[0]));
        }
        let Some((origin, old)) = old else { return Ok(()) };
        let is_chosen = file.mode != old.permissions() || matches!(file.stamp, Stamp::Set { .. });
        if is_chosen && !self.is_ours(&old) {
            return Err(forbidden("changes another owner's file,", origin));
        }
        if file.content.is_none() {
            return Ok(());
        }
        if self.fs.attributes(origin).are_lost_in_a_copy() {
            return Err(forbidden("changes a file that has extended attributes,", origin));
        }
        let held = self.fs.is_open(origin, OpenFor::Anything);
        // Bytes that were thrown away unread cannot be part of anything that a local job is in the middle of.
        let blind = !opened.contains(origin) && held == Some(false);
        if !quiet && !blind && self.target != Some(origin) {
            return Err(Rejection::NeedsQuiet(origin.to_owned()));
        }
        let shared = old.links > 1 || old.uid != self.fs.user();
        let in_place = shared || (held != Some(false) && self.target != Some(origin));
        if in_place && !self.fs.allows(origin, Access::READ_OK | Access::WRITE_OK) {
            return Err(forbidden("writes to the read-only file", origin));
        } else if in_place && (old.may_have_holes() || !file.holes.is_empty()) {
            return Err(forbidden("changes a sparse file in place,", origin));
        }
        self.rewrites.insert(origin, if in_place { Rewrite::InPlace } else { Rewrite::Replace });
        Ok(())
    }
}
