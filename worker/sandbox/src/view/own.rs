//! Handing names over to the job, before the kernel changes them.

use std::io;

use rustix::io::Errno;

use super::nodes::OnDisk;
use super::{Kept, NodeId, Refusal, State, View};
use crate::origin::{Kind, Meta, Time, Use};
use crate::outcome::Stop;

/// What the job is about to do to a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// Rename or link it, or change its mode or times.
    Inode,
    Write,
    /// Throw its bytes away, which then need not be fetched.
    Truncate,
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

    /// Fails unless the job may add or remove the name `node`.
    pub fn check_writable_in_parent(&self, node: NodeId) -> Result<(), Refusal> {
        let parent = self.root[node].parent;
        match self.state(parent)? {
            State::Absent => Err(Errno::NOENT.into()),
            State::Own(meta) if meta.mode & 0o300 != 0o300 => Err(self.denied(parent)),
            State::Home(entry) if !entry.rights.write => Err(Errno::ACCESS.into()),
            State::Home(entry) if !entry.takes_names() => Err(self.outside(node).into()),
            _ => Ok(()),
        }
    }

    fn outside(&self, node: NodeId) -> Stop {
        Stop::home("writes outside the project, to", self.path(node))
    }

    fn check_changeable(&self, node: NodeId) -> Result<(), Stop> {
        match &self.root[node].seen.home {
            Some(entry) if !entry.changeable => Err(self.outside(node)),
            _ => Ok(()),
        }
    }

    /// Lets the job create the absent name `node`.
    pub fn create(&mut self, node: NodeId) -> Result<(), Refusal> {
        self.check_writable_in_parent(node)?;
        if !self.root[node].seen.owned {
            if let Some(diary) = &mut self.diary
                && self.root[self.root[node].parent].seen.home.as_ref().is_some_and(|dir| dir.changeable)
            {
                diary.created(&self.root[node].path);
            }
            self.root.clear(node)?;
            self.own(node);
        }
        Ok(())
    }

    pub fn create_directory(&mut self, node: NodeId) -> Result<(), Refusal> {
        self.create(node)?;
        if self.root[node].seen.new {
            self.origin.makes_directory(&self.root[node].path);
        }
        Ok(())
    }

    /// Removes home's file, link or empty directory at `node`, without ever fetching it.
    pub fn remove(&mut self, node: NodeId) -> Result<(), Refusal> {
        self.check_changeable(node)?;
        if self.root[node].seen.used == Some(Use::Content) {
            // The job may have it open.
            self.take(node, Need::Inode)?;
            return Ok(self.root.disk.remove(self.path(node))?);
        }
        self.root.clear(node)?;
        self.own(node);
        Ok(())
    }

    /// Makes whatever is at `node` the job's own, as it is at home. A directory comes with all that it holds.
    pub fn take(&mut self, node: NodeId, need: Need) -> Result<(), Refusal> {
        let entry = match self.state(node)? {
            State::Absent => return Err(Errno::NOENT.into()),
            State::Home(entry) => entry,
            State::Own(meta) => {
                if let Some(kept) = self.kept.get_mut(&meta.identity()) {
                    kept.written |= need != Need::Inode;
                }
                return Ok(());
            }
        };
        self.check_changeable(node)?;
        match entry.kind {
            Kind::File(_) => self.take_file(node, &entry.meta, need)?,
            Kind::Link(_) => self.dress(node, &entry.meta)?,
            Kind::Directory { .. } => {
                self.take_children(node)?;
                let meta = self.home_meta(node, &entry);
                self.dress(node, &meta)?;
            }
        }
        self.own(node);
        Ok(())
    }

    fn take_file(&mut self, node: NodeId, home: &Meta, need: Need) -> Result<(), Stop> {
        if need == Need::Truncate && self.root[node].seen.used != Some(Use::Content) {
            self.root.clear(node)?;
            self.root.disk.make_file(self.path(node), &mut io::empty(), false)?;
        } else {
            self.fill(node)?;
        }
        if let (Some(attic), OnDisk::File { digest, executable }) =
            (&self.root.attic, &self.root[node].on_disk)
        {
            attic.forget(digest, *executable);
        }
        let path = self.path(node).to_vec();
        self.root.disk.keep(&path)?;
        self.root.disk.dress(&path, home)?;
        if let Some(before) = self.root.disk.meta(&path).map_err(io::Error::from)? {
            self.kept.insert(before.identity(), Kept { node, before, written: need != Need::Inode });
        }
        Ok(())
    }

    fn take_children(&mut self, directory: NodeId) -> Result<(), Refusal> {
        for name in self.names(directory)? {
            let child = self.look_up(directory, &name, b"", false)?;
            if self.state(child)?.meta().is_some() {
                self.take(child, Need::Inode)?;
            }
        }
        let children: Vec<NodeId> = self.root[directory].children.values().copied().collect();
        for leftover in children {
            self.root.clear(leftover)?;
        }
        Ok(())
    }

    fn dress(&mut self, node: NodeId, home: &Meta) -> io::Result<()> {
        self.chosen_times.insert(home.modified);
        self.root.disk.dress(self.path(node), home)
    }

    fn own(&mut self, top: NodeId) {
        for node in self.root.subtree(top) {
            self.root.placed(node, OnDisk::Nothing, None);
            self.root[node].seen.owned = true;
        }
        self.taken.push(top);
    }

    /// Changes the mode of one of home's directories.
    pub fn set_directory_mode(&mut self, node: NodeId, home: &Meta, mode: u32) -> Result<(), Stop> {
        self.check_changeable(node)?;
        if home.mode & mode & 0o700 != 0o700 {
            return Err(Stop::home("changes its own rights to", self.path(node)));
        }
        self.redressed.entry(node).or_default().mode = Some(mode);
        Ok(())
    }

    pub fn set_directory_time(&mut self, node: NodeId, modified: Time) -> Result<(), Stop> {
        self.check_changeable(node)?;
        self.redressed.entry(node).or_default().modified = Some(modified);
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
            .filter_map(|node| self.root.disk.meta(self.path(node)).ok()?)
            .map(|meta| meta.blocks * 512)
            .sum()
    }

    /// Undoes the job's changes.
    pub fn clean(self) -> io::Result<()> {
        for top in self.tops() {
            self.root.disk.remove(&self.root[top].path)?;
        }
        self.root.disk.release_kept()
    }
}
