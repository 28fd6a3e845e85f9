//! Home's files under one job's changes: looking names up, and handing them over before the kernel changes them.

use std::collections::hash_map::{Entry, HashMap};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ferry_model::{Holes, Kind, Name, Snapshot, Status, Time, Trace, Use, programs};
use rustix::io::Errno;

use super::directories::Directories;
use super::forecast::Forecast;
use super::listing::Listing;
use super::owned::{Alteration, Kept, OWN_INODE, Owned};
use super::refusal::Refusal;
use super::rules::{Rules, group_handed_down};
use crate::input::Canaries;
use crate::job::Account;
use crate::origin::Origin;
use crate::outcome::Stop;
use crate::root::{NodeId, OnDisk, Root, Seen, State};
use crate::sys::rights::act_as_worker;
use crate::sys::tracee::Tracee;
use crate::trace::Recorder;

/// The kernel's limit.
pub(super) const LONGEST_NAME: usize = 255;

/// How long a job may wait for a file while it holds back files of its own.
const LONGEST_STANDOFF: Duration = Duration::from_secs(10);

/// What `stat` tells the job, and of what.
pub struct Shown {
    pub status: Status,
    /// The node whose entry at home some of it comes from.
    pub home: Option<NodeId>,
    /// The job's own file, as this machine describes it.
    pub own: Option<Status>,
}

pub struct View<'a> {
    pub root: &'a mut Root,
    pub origin: &'a mut dyn Origin,
    pub account: &'a Account,
    pub recorder: Recorder,
    pub canaries: Arc<Canaries>,
    /// The pipe that passes for a terminal.
    pub terminal: Option<(u64, u64)>,
    pub has_loopback: bool,
    pub owned: Owned,
    pub directories: Directories,
    /// The working directory of all the job's processes, until one changes its own.
    pub only_directory: Option<NodeId>,
    pub(super) forecast: Forecast,
    /// The device that the job's own files appear to be on, and the group that its directory hands down to them.
    device: u64,
    pub(super) inherited_group: Option<u32>,
    /// The nodes that this job has looked up.
    pub(super) visited: Vec<NodeId>,
    listings: HashMap<NodeId, Listing>,
    started: Instant,
    pub(super) started_at: Time,
    sleeps: u32,
    /// A missing name that the job keeps asking for.
    awaited: Option<NodeId>,
}

impl<'a> View<'a> {
    pub fn new(root: &'a mut Root, origin: &'a mut dyn Origin, account: &'a Account) -> Self {
        root.job += 1;
        Self {
            recorder: Recorder::new(),
            canaries: Arc::default(),
            terminal: None,
            has_loopback: false,
            root,
            origin,
            account,
            started: Instant::now(),
            started_at: Time::now(),
            device: 0,
            inherited_group: None,
            visited: Vec::new(),
            owned: Owned::default(),
            directories: Directories::default(),
            only_directory: None,
            forecast: Forecast::default(),
            listings: HashMap::new(),
            sleeps: 0,
            awaited: None,
        }
    }

    pub fn path(&self, node: NodeId) -> &[u8] {
        self.root.path(node)
    }

    pub fn rules(&self) -> Rules<'_> {
        Rules { root: self.root, account: self.account, inherited_group: self.inherited_group }
    }

    /// The job's own files take after its working directory.
    pub(super) fn start_in(&mut self, node: NodeId, directory: &Status) {
        self.only_directory = Some(node);
        self.device = directory.device;
        self.inherited_group = group_handed_down(directory);
    }

    /// The job's name for what a thread's descriptor or `AT_FDCWD` stands for, if it still has one.
    pub fn name_of(&self, tracee: &Tracee, fd: i32) -> Result<Option<Vec<u8>>, Errno> {
        match self.only_directory.filter(|&node| fd == libc::AT_FDCWD && !self.root[node].seen.owned) {
            Some(node) => Ok(Some(self.path(node).to_vec())),
            None => Ok(self.root.named(&tracee.descriptor_link(fd)?).map(Vec::from)),
        }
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
        self.root.place_unless_file(node)?;
        Ok(node)
    }

    pub(super) fn first_visit(&mut self, node: NodeId, home: Option<Arc<Snapshot>>) {
        self.root[node].seen = Seen { job: self.root.job, new: home.is_none(), home, ..Seen::default() };
        self.visited.push(node);
        self.depend(node, Use::Exists);
    }

    /// Raises the job's dependence on home's entry for `node` to at least `how`.
    pub fn depend(&mut self, node: NodeId, how: Use) {
        let seen = &mut self.root[node].seen;
        if let Some(entry) = &seen.home
            && seen.used < Some(how)
        {
            seen.used = Some(how);
            self.origin.used(entry.id, how);
        }
    }

    /// Gives the file at `node` its bytes, unless the disk has them from an earlier job.
    pub fn fill(&mut self, node: NodeId) -> Result<(), Stop> {
        let seen = &self.root[node].seen;
        let Some(mut entry) = seen.home.clone().filter(|_| !seen.owned && seen.used < Some(Use::Content))
        else {
            return Ok(());
        };
        if entry.state.kind == Kind::File(None) {
            entry = self.origin.hashed(&self.root[node].path)?;
            self.root[node].seen.home = Some(entry.clone());
        }
        let Some(digest) = entry.state.digest() else { return Ok(()) };
        self.root.place_file(node, &entry, digest, || {
            let _worker = act_as_worker();
            self.origin.open(&entry)
        })?;
        self.depend(node, Use::Content);
        Ok(())
    }

    /// What `stat` says of home's entry for `node`.
    pub fn home_status(&mut self, node: NodeId, entry: &Arc<Snapshot>) -> Status {
        self.depend(node, Use::Metadata);
        let mut status = entry.state.status;
        self.directories.apply(node, &mut status);
        // On most file systems each directory in it counts as a link.
        if status.links > 1 && self.directories.has_new_time(node) {
            for child in self.owned.taken_in(self.root, node) {
                let was = self.root.home(child).is_some_and(|home| home.state.status.is_directory());
                let is = self.rules().state(child).is_ok_and(|now| now.is(libc::S_IFDIR));
                status.links = (status.links + u64::from(is)).saturating_sub(was.into());
            }
        }
        status
    }

    /// What `stat` says of the file, pipe or socket that this machine describes as `actual`.
    pub fn disguise(&mut self, actual: Status) -> Shown {
        if let Some(kept) = self.owned.kept.get(&actual.identity())
            && let Some(entry) = &self.root[kept.node].seen.home
        {
            // The link that keeps the inode stands in for one of home's.
            let links = (entry.state.status.links + actual.links).saturating_sub(2);
            let Status { uid, gid, device, inode, .. } = entry.state.status;
            let status = Status { uid, gid, device, inode, links, ..actual };
            return Shown { status, home: Some(kept.node), own: Some(actual) };
        }
        if let Some((node, entry)) = self.root.unchanged(actual.identity()) {
            return Shown { status: self.home_status(node, &entry), home: Some(node), own: None };
        }
        if actual.is(libc::S_IFCHR) {
            return Shown { status: actual, home: None, own: None };
        }
        let uid = self.account.uid;
        let gid = self.rules().group();
        let status = Status { uid, gid, device: self.device, inode: actual.inode | OWN_INODE, ..actual };
        Shown { status, home: None, own: Some(actual) }
    }

    /// Gives `each` the names from `position` on, with the position after each, until it returns false.
    pub fn list(
        &mut self,
        directory: NodeId,
        position: usize,
        mut each: impl FnMut(&Name, usize) -> bool,
    ) -> Result<(), Refusal> {
        if position == 0 || !self.listings.contains_key(&directory) {
            self.start_listing(directory)?;
        }
        let names = self.listings.get(&directory).map_or(&[][..], |listed| &listed.names);
        for (index, name) in names.iter().enumerate().skip(position) {
            let child = self.root.seen_child(directory, &name.name);
            let go_on = match child.map(|child| self.rules().state(child)).transpose()? {
                Some(State::Absent) => true,
                Some(State::Own(status)) => {
                    each(&Name { file_type: (status.mode >> 12) as u8, ..name.clone() }, index + 1)
                }
                _ => each(name, index + 1),
            };
            if !go_on {
                break;
            }
        }
        Ok(())
    }

    /// The names now in one of home's directories, without `.` and `..`.
    pub fn names(&mut self, directory: NodeId) -> Result<Vec<Vec<u8>>, Refusal> {
        let mut names = Vec::new();
        self.list(directory, 0, |name, _| {
            names.push(name.name.to_vec());
            true
        })?;
        names.retain(|name| name != b"." && name != b"..");
        Ok(names)
    }

    fn start_listing(&mut self, directory: NodeId) -> Result<(), Stop> {
        let listing = match self.listings.entry(directory) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(room) => room.insert(Listing::of(self.root.path(directory), self.origin)?),
        };
        listing.count_round(self.sleeps, self.origin);
        listing.add_own_names(directory, self.root, &self.owned);
        Ok(())
    }

    /// Notes that a call has ended its walk at `node`, and so may depend on what was there before the job.
    pub(super) fn note_probe(&mut self, node: NodeId, state: &State) {
        let seen = &self.root[node].seen;
        let parent = &self.root[self.root[node].parent].seen;
        let is_homes = !seen.owned && parent.home.as_ref().is_some_and(|dir| dir.takes_names());
        // Another job may have made the same directory, and this name in it.
        let may_be_anothers = parent.owned && seen.new && matches!(state, State::Absent);
        if is_homes || may_be_anothers {
            self.recorder.probed(node);
        }
    }

    pub fn note_sleep(&mut self) {
        self.sleeps = self.sleeps.saturating_add(1);
    }

    /// Two jobs that each write a file and wait for the other's would wait for ever, since neither's
    /// changes are seen before it ends. So one that keeps asking for a name while it holds changes goes home.
    pub(super) fn note_miss(&mut self, node: NodeId) -> Result<(), Stop> {
        const POLLS: u32 = 8;
        const SPINS: u32 = 20_000;
        let misses = &mut self.root[node].seen.misses;
        *misses = misses.saturating_add(1);
        if *misses < POLLS
            || (self.sleeps < POLLS && *misses < SPINS)
            || self.rules().check_writable_in_parent(node).is_err()
        {
            return Ok(());
        }
        self.awaited = Some(node);
        self.origin.idles();
        if self.started.elapsed() > LONGEST_STANDOFF { self.check_standoff() } else { Ok(()) }
    }

    /// Fails if the job has waited for a file while others could not see its own.
    pub fn check_standoff(&self) -> Result<(), Stop> {
        let visible =
            |&node: &NodeId| self.root.home(self.root[node].parent).is_some_and(|dir| dir.is_changeable());
        match self.awaited {
            Some(node) if self.owned.taken.iter().any(visible) => {
                Err(Stop::home("writes files and then waits for", self.path(node)))
            }
            _ => Ok(()),
        }
    }

    /// Lets the job create the absent name `node`.
    pub fn create(&mut self, node: NodeId) -> Result<(), Refusal> {
        self.rules().check_writable_in_parent(node)?;
        self.rules().check_inheritance(node)?;
        if !self.root[node].seen.owned {
            self.withdraw_name(node);
            if self.rules().home_directory(node)?.is_changeable() {
                self.recorder.created(&self.root[node].path);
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
        let is_libtools = self.recorder.runs_libtool && programs::is_libtools(self.path(node));
        if is_first && (is_libtools || self.recorder.is_only_ensured(node)) {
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
        self.withdraw_status(parent);
    }

    fn withdraw_name(&self, node: NodeId) {
        self.forecast.withdraw_name(node, self.root.syscall_cache.as_ref())
    }

    fn withdraw_status(&mut self, directory: NodeId) {
        self.forecast.withdraw_status(directory, self.root.syscall_cache.as_ref())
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
        self.rules().check_changeable(node)?;
        self.withdraw_name(node);
        self.withdraw_status(self.root[node].parent);
        if self.root[node].seen.used == Some(Use::Content) {
            // The job may have it open.
            self.take(node, Alteration::Name)?;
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
    pub fn take(&mut self, node: NodeId, alteration: Alteration) -> Result<(), Refusal> {
        let entry = match self.rules().state(node)? {
            State::Absent => return Err(Errno::NOENT.into()),
            State::Home(entry) => entry,
            State::Own(status) => {
                if let Some(kept) = self.owned.kept.get_mut(&status.identity()) {
                    kept.alteration = kept.alteration.max(alteration);
                }
                return Ok(());
            }
        };
        self.rules().check_changeable(node)?;
        self.withdraw_name(node);
        if entry.state.attributes.are_lost_in_a_copy() {
            return Err(Stop::home("changes a file that has extended attributes,", self.path(node)).into());
        }
        if let Kind::File(_) = entry.state.kind {
            self.take_file(node, &entry.state.status, alteration)?;
        } else {
            if !self.rules().can_remake(node, &entry)? {
                return Err(
                    Stop::home("moves or changes what it could not make again,", self.path(node)).into()
                );
            }
            if entry.state.status.is_directory() {
                self.take_children(node)?;
            }
            // What is made in its place gets its mode and time.
            self.recorder.sandbox().inspected.insert(node);
            let status = self.home_status(node, &entry);
            self.owned.chosen_times.insert(status.modified);
            self.root.disk.set_mode_and_times(self.path(node), &status)?;
        }
        self.own(node);
        Ok(())
    }

    fn take_file(&mut self, node: NodeId, home: &Status, alteration: Alteration) -> Result<(), Stop> {
        if alteration == Alteration::Truncate && self.root[node].seen.used != Some(Use::Content) {
            self.root.clear(node)?;
            self.root.disk.make_file(self.path(node), &mut io::empty(), &Holes::default(), false)?;
        } else {
            self.fill(node)?;
        }
        if let (Some(file_cache), OnDisk::File { digest, executable, .. }) =
            (&self.root.file_cache, &self.root[node].on_disk)
        {
            file_cache.forget(digest, *executable);
        }
        let path = self.path(node).to_vec();
        self.root.disk.keep(&path)?;
        self.root.disk.set_mode_and_times(&path, home)?;
        if let Some(before) = self.root.disk.status(&path).map_err(io::Error::from)? {
            self.owned.kept.insert(before.identity(), Kept { node, before, alteration });
        }
        Ok(())
    }

    fn take_children(&mut self, directory: NodeId) -> Result<(), Refusal> {
        for name in self.names(directory)? {
            let child = self.look_up(directory, &name, b"", false)?;
            if self.rules().state(child)?.status().is_some() {
                self.take(child, Alteration::Name)?;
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
        self.owned.taken.push(top);
    }

    /// Home's entry for what is at `node`, though the job may have moved it there.
    pub fn home_state(&self, node: NodeId) -> Result<Option<Arc<Snapshot>>, Refusal> {
        Ok(match self.rules().state(node)? {
            State::Absent => None,
            State::Home(entry) => Some(entry),
            State::Own(status) => {
                self.owned.kept.get(&status.identity()).and_then(|it| self.root[it.node].seen.home.clone())
            }
        })
    }

    /// Changes the mode of one of home's directories.
    pub fn set_directory_mode(&mut self, node: NodeId, home: &Snapshot, mode: u32) -> Result<(), Stop> {
        self.rules().check_changeable(node)?;
        if home.state.status.mode & mode & 0o700 != 0o700 {
            return Err(Stop::home("changes its own rights to", self.path(node)));
        }
        self.withdraw_status(node);
        self.directories.overrides.entry(node).or_default().mode = Some(mode);
        Ok(())
    }

    /// None is the present.
    pub fn set_directory_time(&mut self, node: NodeId, modified: Option<Time>) -> Result<(), Stop> {
        self.rules().check_changeable(node)?;
        self.withdraw_status(node);
        let modified = modified.map_or_else(|| self.root.disk.touch(self.path(node)), Ok)?;
        let overrides = self.directories.overrides.entry(node).or_default();
        overrides.modified = Some(modified);
        overrides.is_time_set = true;
        Ok(())
    }

    pub fn take_trace(&mut self) -> Option<Trace> {
        if !self.origin.wants_trace() {
            return None;
        }
        let root = &*self.root;
        let changed = self.owned.all(root).filter(|&node| root.is_seen(node));
        let snapshot = |node: NodeId| root.home(node).map(|entry| entry.id);
        self.recorder.close(changed.map(|node| (node, root.path(node))), snapshot)
    }

    /// Undoes the job's changes.
    pub fn clean(self) -> io::Result<()> {
        for top in self.owned.tops(self.root) {
            self.root.disk.remove(&self.root[top].path)?;
        }
        self.root.remove_texts()?;
        self.root.stand_ins.clean()?;
        self.root.disk.release_kept()
    }
}
