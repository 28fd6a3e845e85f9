//! The store's directory: its version, its lock and the names in it.
//!
//! ```text
//! ferry-store          the version; locked while the store is open
//! blobs/SCOPE/DIGEST   both in hexadecimal
//! incoming/            blobs being written
//! scratch/             the caller's
//! ferry-discarded-*    what is left of another user's store
//! ```

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use ferry_model::{Digest, hex, unhex};

use crate::index::{Key, Scope};

pub(crate) const MARKER: &str = "ferry-store";
pub(crate) const PARTS: [&str; 3] = ["blobs", "incoming", "scratch"];
pub(crate) const DISCARDED: &str = "ferry-discarded-";
const VERSION: &[u8] = b"ferry store 1\n";

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("the store {} is in use by another process; give each its own directory", .0.display())]
    InUse(PathBuf),
    #[error("{} holds other files and is not a ferry store; name an empty or new directory", .0.display())]
    NotAStore(PathBuf),
    #[error("the store {} is of another version of ferry; remove it, or name another directory", .0.display())]
    OtherVersion(PathBuf),
    #[error("{} is not a directory of this user; remove the store, or name another directory", .0.display())]
    NotOwned(PathBuf),
    #[error("the store {} is that of user {owner}; give --replace-store, or name another directory", dir.display())]
    OtherUser { dir: PathBuf, owner: u32 },
    #[error("cannot use {} as a store: {source}; name a directory that this user can write", dir.display())]
    Io { dir: PathBuf, source: io::Error },
}

pub(crate) struct Layout {
    dir: PathBuf,
    marker: File,
}

/// A blob that an earlier run left.
pub(crate) struct Found {
    pub key: Key,
    pub size: u64,
    pub used: SystemTime,
}

impl Layout {
    pub fn open(dir: &Path) -> Result<Self, OpenError> {
        let failed = |source| OpenError::Io { dir: dir.to_owned(), source };
        let dir = std::path::absolute(dir).map_err(failed)?;
        create_private(&dir).map_err(failed)?;
        if !is_empty(&dir).map_err(failed)? && !dir.join(MARKER).is_file() {
            return Err(OpenError::NotAStore(dir));
        }
        let owner = fs::symlink_metadata(dir.join(MARKER)).map(|marker| marker.uid());
        if let Some(owner) = owner.ok().filter(|&owner| owner != rustix::process::geteuid().as_raw()) {
            return Err(OpenError::OtherUser { dir, owner });
        }
        let marker = open_marker(&dir).map_err(failed)?;
        match marker.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(OpenError::InUse(dir)),
            Err(TryLockError::Error(source)) => return Err(failed(source)),
        }
        let layout = Self { dir, marker };
        if !layout.has_this_version().map_err(failed)? {
            return Err(OpenError::OtherVersion(layout.dir.clone()));
        }
        for part in PARTS.map(|name| layout.dir.join(name)) {
            create_private(&part).map_err(failed)?;
            // The top may be open to all, as a Kubernetes volume is, so another user may have been first.
            let found = fs::symlink_metadata(&part).map_err(failed)?;
            if !found.is_dir() || found.uid() != rustix::process::geteuid().as_raw() {
                return Err(OpenError::NotOwned(part));
            }
            // A copy, or a volume's `fsGroup`, may have opened it to others since it was made.
            if found.mode() & 0o077 != 0 {
                fs::set_permissions(&part, Permissions::from_mode(0o700)).map_err(failed)?;
            }
        }
        for entry in fs::read_dir(layout.incoming_dir()).map_err(failed)? {
            remove_any(&entry.map_err(failed)?.path());
        }
        Ok(layout)
    }

    /// An empty marker is that of a new store, and gets the version.
    fn has_this_version(&self) -> io::Result<bool> {
        let mut text = Vec::new();
        (&self.marker).take(256).read_to_end(&mut text)?;
        if text.is_empty() {
            (&self.marker).write_all(VERSION)?;
        }
        Ok(text.is_empty() || text == VERSION)
    }

    /// Lists the blobs, and removes whatever else lies among them.
    pub fn scan(&self) -> io::Result<Vec<Found>> {
        let mut found = Vec::new();
        for entry in fs::read_dir(self.blobs_dir())? {
            let entry = entry?;
            match unhex(entry.file_name().as_encoded_bytes()) {
                Some(scope) if entry.file_type()?.is_dir() => {
                    scan_scope(&entry.path(), Scope(scope), &mut found)?
                }
                _ => remove_any(&entry.path()),
            }
        }
        Ok(found)
    }

    pub fn list(&self, scope: Scope) -> Vec<Digest> {
        let files = fs::read_dir(self.scope_dir(scope)).into_iter().flatten().flatten();
        let date = |file: fs::DirEntry| {
            let digest = unhex(file.file_name().as_encoded_bytes())?;
            Some((file.metadata().ok()?.modified().ok()?, digest))
        };
        let mut dated: Vec<_> = files.filter_map(date).collect();
        dated.sort_unstable();
        dated.into_iter().rev().map(|(_, digest)| digest).collect()
    }

    fn blobs_dir(&self) -> PathBuf {
        self.dir.join("blobs")
    }

    fn scope_dir(&self, scope: Scope) -> PathBuf {
        self.blobs_dir().join(hex(&scope.0))
    }

    pub fn incoming_dir(&self) -> PathBuf {
        self.dir.join("incoming")
    }

    pub fn scratch_dir(&self) -> PathBuf {
        self.dir.join("scratch")
    }

    pub fn path(&self, key: &Key) -> PathBuf {
        self.dir.join(format!("blobs/{}/{}", hex(&key.scope.0), hex(&key.digest)))
    }

    /// Moves the finished file `from` to its place.
    pub fn install(&self, from: &Path, key: &Key) -> io::Result<()> {
        let to = self.path(key);
        loop {
            match fs::rename(from, &to) {
                // The directory is new, or has just gone with its last blob.
                Err(error) if error.kind() == io::ErrorKind::NotFound && from.exists() => {
                    create_private(&self.scope_dir(key.scope))?
                }
                result => return result,
            }
        }
    }

    /// A scope's directory goes with its last blob, since each result that is kept has a scope of its own.
    pub fn remove(&self, key: &Key) {
        remove_any(&self.path(key));
        let _ = fs::remove_dir(self.scope_dir(key.scope));
    }
}

impl Drop for Layout {
    /// Closing is not enough: a child between `fork` and `exec` shares the lock.
    fn drop(&mut self) {
        let _ = self.marker.unlock();
    }
}

fn open_marker(dir: &Path) -> io::Result<File> {
    let mut options = File::options();
    options.read(true).write(true).create(true).truncate(false).mode(0o600);
    options.custom_flags(rustix::fs::OFlags::NOFOLLOW.bits().cast_signed()).open(dir.join(MARKER))
}

fn scan_scope(dir: &Path, scope: Scope, found: &mut Vec<Found>) -> io::Result<()> {
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        let metadata = entry.metadata()?;
        match unhex(entry.file_name().as_encoded_bytes()) {
            Some(digest) if metadata.is_file() => {
                let key = Key { scope, digest };
                found.push(Found { key, size: metadata.len(), used: metadata.modified()? });
            }
            _ => remove_any(&entry.path()),
        }
    }
    // Succeeds only for a client that has no blob left.
    let _ = fs::remove_dir(dir);
    Ok(())
}

pub(crate) fn create_private(dir: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(dir)
}

/// A fresh file system holds `lost+found`.
fn is_empty(dir: &Path) -> io::Result<bool> {
    let is_no_obstacle = |name: &[u8]| name == b"lost+found" || name.starts_with(DISCARDED.as_bytes());
    Ok(fs::read_dir(dir)?
        .all(|entry| entry.is_ok_and(|entry| is_no_obstacle(entry.file_name().as_encoded_bytes()))))
}

/// What cannot be removed is never served, and the next start tries again.
fn remove_any(path: &Path) {
    let _ = fs::remove_file(path).or_else(|_| fs::remove_dir_all(path));
}
