//! What home would let a job do to a name, and what a commit could do after it.
//!
//! The job has other rights on this machine than at home, so the kernel's own checks would give the wrong answers.

use ferry_model::{Attributes, Snapshot, Status};
use rustix::io::Errno;

use super::refusal::Refusal;
use crate::job::Account;
use crate::outcome::Stop;
use crate::root::{NodeId, Root, State};

/// The group that a directory gives to what is made in it, if it has the set-group-id bit.
pub(super) fn group_handed_down(directory: &Status) -> Option<u32> {
    (directory.mode & Status::SET_GROUP != 0).then_some(directory.gid)
}

#[derive(Clone, Copy)]
pub struct Rules<'a> {
    pub(super) root: &'a Root,
    pub(super) account: &'a Account,
    /// The group that the job's directory hands down to new files.
    pub(super) inherited_group: Option<u32>,
}

impl Rules<'_> {
    /// Fails if the job has taken away its own right to look.
    pub fn state(&self, node: NodeId) -> Result<State, Refusal> {
        let seen = &self.root[node].seen;
        if !seen.owned {
            return Ok(seen.home.clone().map_or(State::Absent, State::Home));
        }
        match self.root.disk.status(self.root.path(node)) {
            Ok(status) => Ok(status.map_or(State::Absent, State::Own)),
            Err(Errno::ACCESS) => Err(self.denied(node)),
            Err(errno) => Err(errno.into()),
        }
    }

    pub fn group(&self) -> u32 {
        self.inherited_group.unwrap_or(self.account.gid)
    }

    /// The answer to a call that the modes of the job's own files forbid. The job has no privileges here,
    /// so if it has them at home, it must go there.
    pub fn denied(&self, node: NodeId) -> Refusal {
        match self.account.uid {
            0 => Stop::home("needs root's rights to", self.root.path(node)).into(),
            _ => Errno::ACCESS.into(),
        }
    }

    /// The answer to a write that home forbids. Unless the mode is why, only home knows the error.
    pub fn unwritable(&self, node: NodeId, home: &Status) -> Refusal {
        let uid = self.account.uid;
        match uid == 0 || (uid == home.uid && home.mode & 0o200 != 0) {
            true => Stop::home("writes to the protected", self.root.path(node)).into(),
            false => Errno::ACCESS.into(),
        }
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
        Stop::home("writes outside the project, to", self.root.path(node))
    }

    pub fn check_changeable(&self, node: NodeId) -> Result<(), Stop> {
        match &self.root[node].seen.home {
            Some(entry) if !entry.is_changeable() => Err(self.outside(node)),
            _ => Ok(()),
        }
    }

    /// The nearest directory above `node` that is still home's. The job's own ones take after it.
    pub fn home_directory(&self, node: NodeId) -> Result<&Snapshot, Stop> {
        let mut above = self.root[node].parent;
        while self.root[above].seen.owned {
            above = self.root[above].parent;
        }
        self.root.home(above).ok_or_else(|| Stop::home("loses its way to", self.root.path(node)))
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
        let why = "moves a file into or out of a set-group-id directory, to";
        if group(from)? == group(to)? { Ok(()) } else { Err(Stop::home(why, self.root.path(to))) }
    }

    /// Fails if a file made at `node` would get more from its directory than the sandbox can give it.
    pub fn check_inheritance(&self, node: NodeId) -> Result<(), Stop> {
        let directory = self.home_directory(node)?;
        if directory.state.attributes.contains(Attributes::DEFAULT_LIST) {
            Err(Stop::home("would inherit an access list, in", self.root.path(node)))
        } else if directory.is_changeable()
            && group_handed_down(&directory.state.status) != self.inherited_group
        {
            Err(Stop::home("would inherit another group than its directory's, in", self.root.path(node)))
        } else {
            Ok(())
        }
    }

    /// Whether a directory or link that a commit makes at `node` is the same as home's `entry`.
    pub fn can_remake(&self, node: NodeId, entry: &Snapshot) -> Result<bool, Stop> {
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
}
