//! The files in which ferry remembers things between builds. All of it can be lost at no cost but time.

use std::fs::{self, DirBuilder, Permissions};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::Access;
use sha2::{Digest, Sha256};

/// The directories with a file for each project. Each format's version is in its name.
pub const READS: &str = "reads-1";
pub const DURATIONS: &str = "paths-1";
pub const FARM: &str = "farm-1";
/// Only release 0.1 wrote these, one for each make's directory.
pub const UNDECLARED: &str = "undeclared-1";
/// A file that has not been written for this long is removed. A CI machine may build in a new directory each time.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(30 * 24 * 3600);

/// `$XDG_CACHE_HOME/ferry`, and a directory of this user's under `/tmp` for when that cannot be written.
fn candidates() -> (Option<PathBuf>, PathBuf) {
    let set = |name: &str| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let uid = rustix::process::geteuid().as_raw();
    // Under `sudo`, $HOME may be another user's, who could then no longer write to what is made here.
    let home = || set("HOME").filter(|home| fs::metadata(home).is_ok_and(|meta| meta.uid() == uid));
    let cache = set("XDG_CACHE_HOME").or_else(|| Some(home()?.join(".cache")));
    (cache.map(|cache| cache.join("ferry")), std::env::temp_dir().join(format!("ferry-{uid}")))
}

fn is_ours(meta: fs::Metadata) -> bool {
    meta.is_dir() && meta.uid() == rustix::process::geteuid().as_raw()
}

/// The first of the two that can be used. It is made if need be.
pub fn state_dir() -> Option<PathBuf> {
    let (cache, fallback) = candidates();
    let ours = |dir: &Path| fs::symlink_metadata(dir).is_ok_and(is_ours);
    let exists = |dir: &PathBuf| DirBuilder::new().recursive(true).mode(0o700).create(dir).is_ok();
    let is_usable = |dir: &PathBuf| ours(dir) && rustix::fs::access(dir, Access::WRITE_OK).is_ok();
    let cache = cache.filter(exists).and_then(|dir| dir.canonicalize().ok()).filter(is_usable);
    let dir = cache.or_else(|| Some(fallback).filter(exists).filter(is_usable)?.canonicalize().ok())?;
    close_to_others(&dir);
    Some(dir)
}

/// It may have been made by hand, and what it holds names the user's files and has their bytes.
fn close_to_others(dir: &Path) {
    if fs::metadata(dir).is_ok_and(|meta| meta.mode() & 0o077 != 0) {
        let _ = fs::set_permissions(dir, Permissions::from_mode(0o700));
    }
}

/// A SHA-256 and the protobuf message that it covers. Where there is no place for it, nothing is remembered.
#[derive(Default)]
pub struct StateFile(Option<PathBuf>);

impl StateFile {
    pub fn named(state: Option<&Path>, name: &str) -> Self {
        Self(state.map(|state| state.join(name)))
    }

    pub fn of_project(state: Option<&Path>, kind: &str, project: Option<&Path>) -> Self {
        let name = |project: &Path| ferry_proto::hex(&Sha256::digest(project.as_os_str().as_bytes())[..16]);
        Self(state.zip(project).map(|(state, project)| state.join(kind).join(name(project))))
    }

    /// Empty if the file is absent or damaged.
    pub fn load<M: prost::Message + Default>(&self) -> M {
        let bytes = self.bytes();
        let body =
            bytes.split_first_chunk::<32>().filter(|(sum, body)| Sha256::digest(body).as_slice() == *sum);
        body.and_then(|(_, body)| M::decode(body).ok()).unwrap_or_default()
    }

    /// For a file that has no checksum. Empty if it is absent.
    pub fn bytes(&self) -> Vec<u8> {
        self.0.as_ref().and_then(|path| fs::read(path).ok()).unwrap_or_default()
    }

    pub fn is_new(&self) -> bool {
        self.0.as_ref().is_some_and(|path| !path.exists())
    }

    pub fn save(&self, message: &impl prost::Message) {
        let Some(path) = &self.0 else { return };
        let write = || -> std::io::Result<()> {
            let dir = path.parent().unwrap_or(path);
            let body = message.encode_to_vec();
            fs::create_dir_all(dir)?;
            let mut file = tempfile::NamedTempFile::new_in(dir)?;
            file.write_all(&[Sha256::digest(&body).as_slice(), &body].concat())?;
            Ok(file.persist(path).map(drop)?)
        };
        let _ = write();
    }
}

pub fn forget_old_projects(state: &Path) {
    let dirs =
        [READS, DURATIONS, FARM, UNDECLARED].into_iter().flat_map(|kind| fs::read_dir(state.join(kind)));
    for file in dirs.flatten().flatten() {
        let age = file.metadata().and_then(|meta| meta.modified()).ok().and_then(|time| time.elapsed().ok());
        if age.is_some_and(|age| age > FORGOTTEN_AFTER) {
            let _ = fs::remove_file(file.path());
        }
    }
}

/// The places that [`state_dir`] chooses from, as far as they exist and are this user's.
pub fn existing_dirs() -> impl Iterator<Item = PathBuf> {
    let (cache, fallback) = candidates();
    let cache = cache.filter(|dir| fs::metadata(dir).is_ok_and(is_ours));
    cache.into_iter().chain(Some(fallback).filter(|dir| fs::symlink_metadata(dir).is_ok_and(is_ours)))
}
