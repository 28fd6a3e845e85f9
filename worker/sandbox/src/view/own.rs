//! Handing names over to the job, before the kernel changes them.

use std::io;
use std::sync::Arc;

use ferry_model::{Attributes, Holes, Kind, Snapshot, Status, Time, Use, programs};
use rustix::io::Errno;

use super::nodes::OnDisk;
use super::{Kept, NodeId, Refusal, State, View};
use crate::outcome::Stop;

/// What the job is about to do to a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Dependency {
    /// Rename or link it.
    Name,
    /// Change its mode or times.
    Status,
    Write,
    /// Throw its bytes away, which then need not be fetched.
    Truncate,
}

/// The group that a directory gives to what is made in it, if it has the set-group-id bit.
pub(super) fn group_handed_down(directory: &Status) -> Option<u32> {
    (directory.mode & Status::SET_GROUP != 0).then_some(directory.gid)
}

impl View<'_> {
    /// The answer to a call that the modes of the job's own files forbid. The job has no privileges here,
    /// so if it has them at home, it must go there.
    pub fn denied(&self, node: NodeId) -> Refusal {
        match self.account.uid {
            0 => Stop::home("needs root's rights to", self.path(node)).into(),
            _ => Errno::ACCESS.into(),
        }
    }

    /// The answer to a write that home forbids. Unless the mode is why, only home knows the error.
    pub fn unwritable(&self, node: NodeId, home: &Status) -> Refusal {
        let uid = self.account.uid;
        match uid == 0 || (uid == home.uid && home.mode & 0o200 != 0) {
            true => Stop::home("writes to the protected", self.path(node)).into(),
            false => Errno::ACCESS.into(),
        }
    }

    /// The kernel may run a file that the tracer may not read.
    pub fn unreadable(&self, node: NodeId) -> Stop {
        Stop::home("runs a program that cannot be read,", self.path(node))
    }

    pub fn check_writable(&self, directory: NodeId) -> Result<(), Refusal> {
        match self.state(directory)? {
            State::Absent => Err(Errno::NOENT.into()),
            State::Own(status) if status.mode & 0o300 != 0o300 => Err(self.denied(directory)),
            State::Home(entry) if !entry.state.rights.write => {
                Err(self.unwritable(directory, &entry.state.status))
            }
            _ => Ok(()),
        }
    }

    /// Fails unless the job may add or remove the name `node`.
    pub fn check_writable_in_parent(&self, node: NodeId) -> Result<(), Refusal> {
        let parent = &self.root[self.root[node].parent];
        self.check_writable(self.root[node].parent)?;
        match &parent.seen.home {
            Some(entry) if !parent.seen.owned && !entry.takes_names() => Err(self.outside(node).into()),
            _ => Ok(()),
        }
    }

    fn outside(&self, node: NodeId) -> Stop {
        Stop::home("writes outside the project, to", self.path(node))
    }

    fn check_changeable(&self, node: NodeId) -> Result<(), Stop> {
        match &self.root[node].seen.home {
            Some(entry) if !entry.is_changeable() => Err(self.outside(node)),
            _ => Ok(()),
        }
    }

    /// The nearest directory above `node` that is still home's. The job's own ones take after it.
    fn home_directory(&self, node: NodeId) -> Result<&Snapshot, Stop> {
        let mut above = self.root[node].parent;
        while self.root[above].seen.owned {
            above = self.root[above].parent;
        }
        self.root[above].seen.home.as_deref().ok_or_else(|| Stop::home("loses its way to", self.path(node)))
    }

    /// The whole root is one file system, and home's tree need not be.
    pub fn check_same_file_system(&self, one: NodeId, other: NodeId) -> Result<(), Refusal> {
        let device = |node| self.home_directory(node).map(|directory| directory.state.status.device);
        if device(one)? == device(other)? { Ok(()) } else { Err(Errno::XDEV.into()) }
    }

    /// A commit makes each file in the directory that it ends in, which must give it the group that it was made with.
    pub fn check_same_group(&self, from: NodeId, to: NodeId) -> Result<(), Stop> {
        let group =
            |node| self.home_directory(node).map(|directory| group_handed_down(&directory.state.status));
        match group(from)? == group(to)? {
            true => Ok(()),
            false => {
                Err(Stop::home("moves a file into or out of a set-group-id directory, to", self.path(to)))
            }
        }
    }

    /// Fails if a file made at `node` would get more from its directory than the sandbox can give it.
    pub fn check_inheritance(&self, node: NodeId) -> Result<(), Stop> {
        let directory = self.home_directory(node)?;
        if directory.state.attributes.contains(Attributes::DEFAULT_LIST) {
            Err(Stop::home("would inherit an access list, in", self.path(node)))
        } else if directory.is_changeable()
            && group_handed_down(&directory.state.status) != self.inherited_group
        {
            Err(Stop::home("would inherit another group than its directory's, in", self.path(node)))
        } else {
            Ok(())
        }
    }

    /// Whether a directory or link that a commit makes at `node` is the same as home's `entry`.
    pub(super) fn can_remake(&self, node: NodeId, entry: &Snapshot) -> Result<bool, Stop> {
        let status = &entry.state.status;
        let is_as_new = match status.is_directory() {
            true => {
                group_handed_down(status) == self.inherited_group
                    && status.device == self.home_directory(node)?.state.status.device
            }
            false => status.links == 1,
        };
        let is_users = (status.uid, status.gid) == (self.account.uid, self.group());
        Ok(is_as_new && is_users && !entry.state.attributes.are_lost_in_a_copy())
    }

    /// Lets the job create the absent name `node`.
    pub fn create(&mut self, node: NodeId) -> Result<(), Refusal> {
        self.check_writable_in_parent(node)?;
        self.check_inheritance(node)?;
        if !self.root[node].seen.owned {
            if self.home_directory(node)?.is_changeable() {
                self.diary.created(&self.root[node].path);
            }
            self.root.clear(node)?;
            self.own(node);
        }
        self.will_change_name(node);
        Ok(())
    }

    pub fn create_directory(&mut self, node: NodeId) -> Result<(), Refusal> {
        let is_first = self.root[node].seen.new && !self.root[node].seen.was_made;
        self.create(node)?;
        self.root[node].seen.was_made = true;
        let is_libtools = self.diary.runs_libtool && programs::is_libtools(self.path(node));
        if is_first && (is_libtools || self.diary.is_only_ensured(node)) {
            self.directories.ensured.insert(node);
            self.origin.ensures_directory(&self.root[node].path);
        }
        Ok(())
    }

    /// The call in hand removes or replaces the job's own `node`, if it succeeds.
    pub fn will_lose_name(&mut self, node: NodeId) {
        if !self.directories.ensured.is_empty() {
            for within in self.root.subtree(node) {
                self.directories.doubt(within);
            }
        }
        self.will_change_name(node);
    }

    fn will_change_name(&mut self, node: NodeId) {
        let parent = self.root[node].parent;
        if self.has_time_that_counts(parent) {
            self.directories.pending.push(parent);
        }
    }

    /// The job's other directories have their times on disk.
    fn has_time_that_counts(&self, directory: NodeId) -> bool {
        let seen = &self.root[directory].seen;
        self.directories.ensured.contains(&directory)
            || (!seen.owned && seen.home.as_ref().is_some_and(|entry| entry.is_changeable()))
    }

    /// A call has just changed names in `directory`, and the kernel has stamped it.
    pub fn touched(&mut self, directory: NodeId) {
        if let Ok(Some(status)) = self.root.disk.status(self.path(directory)) {
            self.directories.touched(directory, status.modified);
        }
    }

    /// Removes home's file, link or empty directory at `node`, without ever fetching it.
    pub fn remove(&mut self, node: NodeId) -> Result<(), Refusal> {
        self.check_changeable(node)?;
        if self.root[node].seen.used == Some(Use::Content) {
            // The job may have it open.
            self.take(node, Dependency::Name)?;
            self.root.disk.remove(self.path(node))?;
        } else {
            self.root.clear(node)?;
            self.own(node);
        }
        let parent = self.root[node].parent;
        if self.has_time_that_counts(parent) {
            let now = self.root.disk.touch(self.path(parent))?;
            self.directories.touched(parent, now);
        }
        Ok(())
    }

    /// Makes whatever is at `node` the job's own, as it is at home. A directory comes with all that it holds.
    pub fn take(&mut self, node: NodeId, need: Dependency) -> Result<(), Refusal> {
        let entry = match self.state(node)? {
            State::Absent => return Err(Errno::NOENT.into()),
            State::Home(entry) => entry,
            State::Own(status) => {
                if let Some(kept) = self.kept.get_mut(&status.identity()) {
                    kept.need = kept.need.max(need);
                }
                return Ok(());
            }
        };
        self.check_changeable(node)?;
        if entry.state.attributes.are_lost_in_a_copy() {
            return Err(Stop::home("changes a file that has extended attributes,", self.path(node)).into());
        }
        if let Kind::File(_) = entry.state.kind {
            self.take_file(node, &entry.state.status, need)?;
        } else {
            if !self.can_remake(node, &entry)? {
                return Err(
                    Stop::home("moves or changes what it could not make again,", self.path(node)).into()
                );
            }
            if entry.state.status.is_directory() {
                self.take_children(node)?;
            }
            // What is made in its place gets its mode and time.
            self.diary.sandbox().inspected.insert(node);
            let status = self.home_status(node, &entry);
            self.chosen_times.insert(status.modified);
            self.root.disk.dress(self.path(node), &status)?;
        }
        self.own(node);
        Ok(())
    }

    fn take_file(&mut self, node: NodeId, home: &Status, need: Dependency) -> Result<(), Stop> {
        if need == Dependency::Truncate && self.root[node].seen.used != Some(Use::Content) {
            self.root.clear(node)?;
            self.root.disk.make_file(self.path(node), &mut io::empty(), &Holes::default(), false)?;
        } else {
            self.fill(node)?;
        }
        if let (Some(attic), OnDisk::File { digest, executable, .. }) =
            (&self.root.attic, &self.root[node].on_disk)
        {
            attic.forget(digest, *executable);
        }
        let path = self.path(node).to_vec();
        self.root.disk.keep(&path)?;
        self.root.disk.dress(&path, home)?;
        if let Some(before) = self.root.disk.status(&path).map_err(io::Error::from)? {
            self.kept.insert(before.identity(), Kept { node, before, need });
        }
        Ok(())
    }

    fn take_children(&mut self, directory: NodeId) -> Result<(), Refusal> {
        for name in self.names(directory)? {
            let child = self.look_up(directory, &name, b"", false)?;
            if self.state(child)?.status().is_some() {
                self.take(child, Dependency::Name)?;
            }
        }
        let children: Vec<NodeId> = self.root[directory].children.values().copied().collect();
        for leftover in children {
            self.root.clear(leftover)?;
        }
        Ok(())
    }

    fn own(&mut self, top: NodeId) {
        for node in self.root.subtree(top) {
            self.root.placed(node, OnDisk::Nothing, None);
            self.root[node].seen.owned = true;
        }
        self.taken.push(top);
    }

    /// Home's entry for what is at `node`, though the job may have moved it there.
    pub fn home_state(&self, node: NodeId) -> Result<Option<Arc<Snapshot>>, Refusal> {
        Ok(match self.state(node)? {
            State::Absent => None,
            State::Home(entry) => Some(entry),
            State::Own(status) => {
                self.kept.get(&status.identity()).and_then(|it| self.root[it.node].seen.home.clone())
            }
        })
    }

    /// Changes the mode of one of home's directories.
    pub fn set_directory_mode(&mut self, node: NodeId, home: &Snapshot, mode: u32) -> Result<(), Stop> {
        self.check_changeable(node)?;
        if home.state.status.mode & mode & 0o700 != 0o700 {
            return Err(Stop::home("changes its own rights to", self.path(node)));
        }
        self.directories.dressings.entry(node).or_default().mode = Some(mode);
        Ok(())
    }

    /// None is the present.
    pub fn set_directory_time(&mut self, node: NodeId, modified: Option<Time>) -> Result<(), Stop> {
        self.check_changeable(node)?;
        let modified = modified.map_or_else(|| self.root.disk.touch(self.path(node)), Ok)?;
        let dressing = self.directories.dressings.entry(node).or_default();
        dressing.modified = Some(modified);
        dressing.is_time_set = true;
        Ok(())
    }

    pub fn note_chosen_time(&mut self, modified: Time) {
        self.chosen_times.insert(modified);
    }

    /// The owned names whose parents are not owned.
    pub(super) fn tops(&self) -> Vec<NodeId> {
        self.taken.iter().copied().filter(|&node| !self.root[self.root[node].parent].seen.owned).collect()
    }

    /// The bytes on disk of all that the job has written.
    pub fn bytes_written(&self) -> u64 {
        let owned = self.tops().into_iter().flat_map(|top| self.root.subtree(top));
        owned
            .filter_map(|node| self.root.disk.status(self.path(node)).ok()?)
            .map(|status| status.blocks * 512)
            .sum()
    }

    /// Undoes the job's changes.
    pub fn clean(self) -> io::Result<()> {
        for top in self.tops() {
            self.root.disk.remove(&self.root[top].path)?;
        }
        if self.has_texts {
            self.root.disk.remove(super::fill::TEXTS)?;
        }
        self.root.disk.release_kept()
    }
}
