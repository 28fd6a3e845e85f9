//! The steps of a commit, as the journal holds them. Each can be undone, whether or not it was done.
//!
//! An undo may come days later. So it acts only on the very inode that the step was about, and a file that it has no
//! place for is kept under another name.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use ferry_model::{Status, Time, bytes_of, path_of};

use crate::file_system::{FileSystem, Open, Times, is_temporary};

const RECOVERED: &str = ".ferry-recovered";

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[repr(i32)]
pub enum Action {
    Unknown = 0,
    /// Makes the directory `path`.
    MakeDirectory = 1,
    /// Gives a staged inode the absent name `path`.
    Add = 2,
    /// Gives a staged inode the name `path`, whose old inode has the second name `other`.
    Replace = 3,
    /// Moves `path` to the absent name `other`.
    Move = 4,
    /// Changes the inode at `path` in place. `other` is a copy of its old bytes, if those change.
    Alter = 5,
}

#[derive(Clone, prost::Message)]
pub struct Step {
    #[prost(enumeration = "Action", tag = "1")]
    pub action: i32,
    #[prost(bytes = "vec", tag = "2")]
    path: Vec<u8>,
    #[prost(bytes = "vec", tag = "3")]
    other: Vec<u8>,
    /// That is added, moved or altered. A directory that the commit itself makes has none yet.
    #[prost(uint64, optional, tag = "4")]
    inode: Option<u64>,
    /// A staged file's time. Or the time and the mode of an altered one, before the step.
    #[prost(message, optional, tag = "5")]
    modified: Option<ferry_proto::Time>,
    #[prost(uint32, tag = "6")]
    mode: u32,
}

/// The mode and the times that a directory is to have in the end.
#[derive(Clone, prost::Message)]
pub struct DirectoryUpdate {
    #[prost(bytes = "vec", tag = "1")]
    pub path: Vec<u8>,
    #[prost(uint32, optional, tag = "2")]
    pub mode: Option<u32>,
    #[prost(message, optional, tag = "3")]
    pub modified: Option<ferry_proto::Time>,
    #[prost(message, optional, tag = "4")]
    pub accessed: Option<ferry_proto::Time>,
    /// The time stands for the present, which whoever may write the directory may give it.
    #[prost(bool, tag = "5")]
    pub is_present: bool,
}

fn time_of(time: ferry_proto::Time) -> Time {
    Time { seconds: time.seconds, nanos: time.nanos }
}

impl Step {
    pub fn new(action: Action, path: &Path, other: Option<&Path>, inode: Option<u64>) -> Self {
        let other = other.map(|other| bytes_of(other).to_vec()).unwrap_or_default();
        Self { action: action.into(), path: bytes_of(path).to_vec(), other, inode, modified: None, mode: 0 }
    }

    /// With the time and the mode that the inode has before the step.
    pub fn of(self, status: &Status) -> Self {
        Self { modified: Some(status.modified.into()), mode: status.permissions(), ..self }
    }

    pub fn path(&self) -> &Path {
        path_of(&self.path)
    }

    pub fn other(&self) -> &Path {
        path_of(&self.other)
    }

    /// Gives the name of a file that had to be kept. Whatever was written after `stopped` is somebody else's work.
    pub fn undo(&self, fs: &dyn FileSystem, stopped: Option<Time>) -> io::Result<Option<PathBuf>> {
        let path = self.path();
        let other = self.other();
        let now = fs.status_of(path)?;
        let is_ours = |now: &Status| {
            Some(now.inode) == self.inode
                && self.modified.is_none_or(|staged| time_of(staged) == now.modified)
        };
        match self.action() {
            Action::Unknown => return Err(io::Error::other("a later ferry began it")),
            Action::MakeDirectory if now.is_some_and(|now| now.is_directory()) => {
                match fs.remove_directory(path) {
                    Err(error) if error.kind() != ErrorKind::DirectoryNotEmpty => return Err(error),
                    _ => {}
                }
            }
            Action::Add if now.as_ref().is_some_and(is_ours) => fs.remove_file(path)?,
            Action::MakeDirectory | Action::Add => {}
            Action::Replace => match (fs.status_of(other)?, now) {
                (None, _) => {}
                (Some(old), Some(now)) if old.identity() == now.identity() => {}
                (Some(_), Some(now)) if !is_ours(&now) => return self.keep_other(fs),
                (Some(_), _) => fs.rename(other, path)?,
            },
            Action::Move => {
                match fs.status_of(other)?.filter(|moved| self.inode.is_none_or(|inode| inode == moved.inode))
                {
                    None => {}
                    Some(_) if now.is_none() => fs.rename_new(other, path)?,
                    Some(_) if is_temporary(other) => return self.keep_other(fs),
                    // It is not ours: the step was never done.
                    Some(_) => {}
                }
            }
            Action::Alter => {
                return self.restore(fs, now.filter(|now| Some(now.inode) == self.inode), stopped);
            }
        }
        Ok(None)
    }

    fn restore(
        &self,
        fs: &dyn FileSystem,
        now: Option<Status>,
        stopped: Option<Time>,
    ) -> io::Result<Option<PathBuf>> {
        let (Some(now), Some(before)) = (now, self.modified.map(time_of)) else { return Ok(None) };
        let has_copy = !self.other.is_empty() && fs.status_of(self.other())?.is_some();
        if now.modified != before && stopped.is_some_and(|stopped| now.modified.min(now.changed) > stopped) {
            if !has_copy {
                return Ok(None);
            }
            let kept = self.recovered_name(fs);
            fs.open(&kept, Open::Create)?.append_file(self.other())?;
            return Ok(Some(kept));
        }
        if now.permissions() != self.mode {
            fs.set_mode(self.path(), self.mode)?;
        }
        if has_copy {
            let file = fs.open(self.path(), Open::Update)?;
            file.set_size(file.append_file(self.other())?)?;
        }
        let set = fs.set_times(self.path(), Times::Chosen { accessed: None, modified: before });
        unless_denied(set).map(|()| None)
    }

    fn keep_other(&self, fs: &dyn FileSystem) -> io::Result<Option<PathBuf>> {
        let name = self.recovered_name(fs);
        fs.rename_new(self.other(), &name).map(|()| Some(name))
    }

    fn recovered_name(&self, fs: &dyn FileSystem) -> PathBuf {
        let name = ferry_model::base_name(&self.path);
        let start = &name[..name.len().min(200)];
        let numbered = |number: u32| {
            self.path().with_file_name(path_of(&[start, format!("{RECOVERED}-{number}").as_bytes()].concat()))
        };
        (1..).map(numbered).find(|name| fs.status(name).is_err()).unwrap_or_default()
    }
}

impl DirectoryUpdate {
    pub fn time_of(path: &Path, modified: Time) -> Self {
        Self { path: bytes_of(path).to_vec(), modified: Some(modified.into()), ..Self::default() }
    }

    pub fn path(&self) -> &Path {
        path_of(&self.path)
    }

    pub fn apply(&self, fs: &dyn FileSystem) -> io::Result<()> {
        let path = self.path();
        // A local job has removed it since.
        let Some(now) = fs.status_of(path)?.filter(Status::is_directory) else { return Ok(()) };
        if let Some(mode) = self.mode.filter(|&mode| mode != now.permissions()) {
            fs.set_mode(path, mode)?;
        }
        let Some(modified) = self.modified.map(time_of) else { return Ok(()) };
        match self.is_present {
            true => fs.set_present(path, modified),
            false => fs.set_times(path, Times::Chosen { accessed: self.accessed.map(time_of), modified }),
        }
    }
}

/// Only a file's owner may set its time back. One that is left newer costs a rebuild at most.
pub fn unless_denied(set_back: io::Result<()>) -> io::Result<()> {
    match set_back {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Ok(()),
        result => result,
    }
}
