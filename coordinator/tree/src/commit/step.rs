//! The steps of a commit, as the journal holds them. Each can be undone, whether or not it was done.
//!
//! An undo may come days later. So it acts only on the very inode that the step was about, and a file that it has no
//! place for is kept under another name.

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use ferry_model::{Status, Time, bytes_of, path_of};
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_OMIT};

use super::clock::{PRESENT, spec};
use crate::files::status_of;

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
pub struct Dress {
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
    pub fn undo(&self, stopped: Option<Time>) -> io::Result<Option<PathBuf>> {
        let (path, other) = (self.path(), self.other());
        let now = status_of(path)?;
        let is_ours = |now: &Status| {
            Some(now.inode) == self.inode
                && self.modified.is_none_or(|staged| time_of(staged) == now.modified)
        };
        match self.action() {
            Action::Unknown => return Err(io::Error::other("a later ferry began it")),
            Action::MakeDirectory if now.is_some_and(|now| now.is_directory()) => {
                match fs::remove_dir(path) {
                    Err(error) if error.kind() != ErrorKind::DirectoryNotEmpty => return Err(error),
                    _ => {}
                }
            }
            Action::Add if now.as_ref().is_some_and(is_ours) => fs::remove_file(path)?,
            Action::MakeDirectory | Action::Add => {}
            Action::Replace => match (status_of(other)?, now) {
                (None, _) => {}
                (Some(old), Some(now)) if old.identity() == now.identity() => {}
                (Some(_), Some(now)) if !is_ours(&now) => return keep(other, path),
                (Some(_), _) => fs::rename(other, path)?,
            },
            Action::Move => {
                match status_of(other)?.filter(|moved| self.inode.is_none_or(|inode| inode == moved.inode)) {
                    None => {}
                    Some(_) if now.is_none() => rename_new(other, path)?,
                    Some(_) if super::is_temporary(other) => return keep(other, path),
                    // It is not ours: the step was never done.
                    Some(_) => {}
                }
            }
            Action::Alter => return self.restore(now.filter(|now| Some(now.inode) == self.inode), stopped),
        }
        Ok(None)
    }

    fn restore(&self, now: Option<Status>, stopped: Option<Time>) -> io::Result<Option<PathBuf>> {
        let (Some(now), Some(before)) = (now, self.modified.map(time_of)) else { return Ok(None) };
        let has_copy = !self.other.is_empty() && status_of(self.other())?.is_some();
        if stopped
            .is_some_and(|stopped| now.modified != before && now.modified > stopped && now.changed > stopped)
        {
            let kept = has_copy.then(|| recovered_name(self.path()));
            return kept.map(|kept| fs::copy(self.other(), &kept).map(|_| kept)).transpose();
        }
        if now.permissions() != self.mode {
            fs::set_permissions(self.path(), Permissions::from_mode(self.mode))?;
        }
        if has_copy {
            let mut file = File::options().write(true).open(self.path())?;
            let size = io::copy(&mut File::open(self.other())?, &mut file)?;
            file.set_len(size)?;
        }
        match set_times(self.path(), None, before) {
            // Only its owner may set a time back. It then looks newer than it is, which costs a rebuild at most.
            Err(error) if error.kind() == ErrorKind::PermissionDenied => Ok(None),
            set => set.map(|()| None),
        }
    }
}

impl Dress {
    pub fn time_of(path: &Path, modified: Time) -> Self {
        Self { path: bytes_of(path).to_vec(), modified: Some(modified.into()), ..Self::default() }
    }

    pub fn apply(&self) -> io::Result<()> {
        let path = path_of(&self.path);
        // A local job has removed it since.
        let Some(now) = status_of(path)?.filter(Status::is_directory) else { return Ok(()) };
        if let Some(mode) = self.mode.filter(|&mode| mode != now.permissions()) {
            fs::set_permissions(path, Permissions::from_mode(mode))?;
        }
        let Some(modified) = self.modified else { return Ok(()) };
        match self.is_present {
            true => set_present(path, time_of(modified)),
            false => set_times(path, self.accessed.map(time_of), time_of(modified)),
        }
    }
}

pub fn set_times(path: &Path, accessed: Option<Time>, modified: Time) -> io::Result<()> {
    let last_access = accessed.map_or(Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT }, spec);
    let times = Timestamps { last_access, last_modification: spec(modified) };
    Ok(rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)?)
}

/// Only a file's owner may choose its time, but whoever can write it may set the present one.
pub fn set_present(path: &Path, time: Time) -> io::Result<()> {
    match set_times(path, Some(time), time) {
        Err(error) if error.raw_os_error() == Some(libc::EPERM) => {
            Ok(rustix::fs::utimensat(CWD, path, &PRESENT, AtFlags::SYMLINK_NOFOLLOW)?)
        }
        set => set,
    }
}

/// It is never more open than it is to be in the end, but for its owner.
pub fn make_directory(path: &Path, mode: Option<u32>) -> io::Result<()> {
    fs::DirBuilder::new().mode(mode.unwrap_or(0o777) & 0o777 | 0o700).create(path)
}

/// Fails if `to` exists.
pub fn rename_new(from: &Path, to: &Path) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    match rustix::fs::renameat_with(CWD, from, CWD, to, rustix::fs::RenameFlags::NOREPLACE) {
        // NFS lacks the flag.
        Err(rustix::io::Errno::INVAL) => {}
        renamed => return Ok(renamed?),
    }
    match status_of(to)? {
        Some(_) => Err(ErrorKind::AlreadyExists.into()),
        None => fs::rename(from, to),
    }
}

fn recovered_name(path: &Path) -> PathBuf {
    let name = bytes_of(Path::new(path.file_name().unwrap_or_default()));
    let start = &name[..name.len().min(200)];
    let numbered = |number: u32| {
        path.with_file_name(path_of(&[start, format!("{RECOVERED}-{number}").as_bytes()].concat()))
    };
    (1..).map(numbered).find(|name| name.symlink_metadata().is_err()).unwrap_or_default()
}

fn keep(backup: &Path, beside: &Path) -> io::Result<Option<PathBuf>> {
    let name = recovered_name(beside);
    rename_new(backup, &name).map(|()| Some(name))
}

/// Removes whatever is at `path`, though it hold directories that their owner may not write.
pub fn remove_all(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Ok(()) => return Ok(()),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return Ok(()),
        Err(error) if !status_of(path)?.is_some_and(|status| status.is_directory()) => return Err(error),
        Err(_) => {}
    }
    fs::remove_dir_all(path).or_else(|_| {
        let mut directories = vec![path.to_owned()];
        while let Some(dir) = directories.pop() {
            let _ = fs::set_permissions(&dir, Permissions::from_mode(0o700));
            let entries = fs::read_dir(&dir)?.flatten();
            directories.extend(
                entries.filter(|it| it.file_type().is_ok_and(|kind| kind.is_dir())).map(|it| it.path()),
            );
        }
        fs::remove_dir_all(path)
    })
}
