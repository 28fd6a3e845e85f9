//! Who may use a cache's directory, and the modes that follow from that.
//!
//! A cache is its owner's alone, unless the directory that `--cache` names can be written by others. Even then every
//! file starts as its owner's, and only an entry that is known to hold nothing private is opened to them.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use rustix::fs::OFlags;

const PRIVATE_FILE: u32 = 0o600;
const SET_GROUP: u32 = 0o2000;
const STICKY: u32 = 0o1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audience {
    Owner,
    Group(u32),
    Everyone,
}

impl Audience {
    pub fn of(dir: &Path) -> Self {
        match dir.metadata() {
            // Anyone may write in `/tmp`, and that invites nobody.
            Ok(meta) if meta.mode() & (STICKY | 0o002) == STICKY | 0o002 => Self::Owner,
            Ok(meta) if meta.mode() & 0o002 != 0 => Self::Everyone,
            Ok(meta) if meta.mode() & 0o020 != 0 => Self::Group(meta.gid()),
            _ => Self::Owner,
        }
    }

    fn directory_mode(self) -> u32 {
        match self {
            Self::Owner => 0o700,
            Self::Group(_) => 0o770 | SET_GROUP,
            Self::Everyone => 0o777,
        }
    }

    /// Whether they may do this at a path of such a mode and group. `right` is 4 to read, or 1 to pass through.
    pub fn may(self, right: u32, mode: u32, group: Option<u32>) -> bool {
        match self {
            Self::Owner => true,
            Self::Group(ours) if group == Some(ours) => mode & right << 3 != 0,
            Self::Group(_) | Self::Everyone => mode & right != 0,
        }
    }

    /// Makes the directory, or mends the mode of one that is there and is this user's.
    pub fn make_directory(self, dir: &Path) -> io::Result<()> {
        match DirBuilder::new().mode(0o700).create(dir) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
            _ => self.set_mode(dir, self.directory_mode()),
        }
    }

    /// They need to write it too, to set the time of its last use.
    pub fn open_file(self, file: &Path) -> io::Result<()> {
        self.set_mode(file, self.directory_mode() & 0o666)
    }

    pub fn is_open(self, file: &Path) -> bool {
        file.metadata().is_ok_and(|meta| self.may(4, meta.mode(), Some(meta.gid())))
    }

    /// Leaves alone what is another user's. It follows no link, since others may be able to put one here.
    fn set_mode(self, path: &Path, mode: u32) -> io::Result<()> {
        let meta = fs::symlink_metadata(path)?;
        let group = if let Self::Group(group) = self { group } else { meta.gid() };
        let is_right = meta.mode() & 0o7777 == mode && meta.gid() == group;
        if is_right || meta.is_symlink() || meta.uid() != rustix::process::geteuid().as_raw() {
            return Ok(());
        }
        let file = open_unfollowed(path)?;
        // Its own group must not get what was meant for one that this user is not in.
        let has_group = meta.gid() == group || std::os::unix::fs::fchown(&file, None, Some(group)).is_ok();
        // Where this fails, the file system is read-only or has no modes, and the cache is of use all the same.
        let _ = file.set_permissions(Permissions::from_mode(if has_group { mode } else { mode & 0o700 }));
        Ok(())
    }
}

/// Takes a file away from everyone but its owner, if that is this user.
pub fn close_file(file: &Path) {
    let _ = Audience::Owner.set_mode(file, PRIVATE_FILE);
}

/// For reading. A FIFO in the place of a file must not hold the build up.
pub fn open_unfollowed(path: &Path) -> io::Result<File> {
    let flags = OFlags::NOFOLLOW | OFlags::NONBLOCK;
    File::options().read(true).custom_flags(flags.bits().cast_signed()).open(path)
}
