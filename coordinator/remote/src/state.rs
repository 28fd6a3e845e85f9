//! The files in which ferry remembers things between builds. All of it can be lost at no cost but time.

use std::fs::{self, DirBuilder};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

/// `$XDG_CACHE_HOME/ferry`, or failing that a directory of this user's under `/tmp`.
pub fn state_dir() -> Option<PathBuf> {
    let set = |name: &str| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let uid = rustix::process::geteuid().as_raw();
    let ours = |path: &Path| fs::symlink_metadata(path).is_ok_and(|meta| meta.is_dir() && meta.uid() == uid);
    // Under `sudo`, $HOME may be another user's, who could then no longer write to what is made here.
    let home = set("HOME").filter(|home| fs::metadata(home).is_ok_and(|meta| meta.uid() == uid));
    let cache = set("XDG_CACHE_HOME").or_else(|| Some(home?.join(".cache"))).map(|cache| cache.join("ferry"));
    let fallback = std::env::temp_dir().join(format!("ferry-{uid}"));
    let usable = |dir: &PathBuf| DirBuilder::new().recursive(true).mode(0o700).create(dir).is_ok();
    let cache = cache.filter(usable).and_then(|dir| dir.canonicalize().ok()).filter(|dir| ours(dir));
    cache.or_else(|| Some(fallback).filter(|dir| usable(dir) && ours(dir))?.canonicalize().ok())
}

/// A stored file is a SHA-256 and the protobuf message that it covers. The format's version is in its name.
pub fn load<M: prost::Message + Default>(path: &Path) -> M {
    let bytes = fs::read(path).unwrap_or_default();
    let body = bytes.split_first_chunk::<32>().filter(|(sum, body)| Sha256::digest(body).as_slice() == *sum);
    body.and_then(|(_, body)| M::decode(body).ok()).unwrap_or_default()
}

pub fn save(path: &Path, message: &impl prost::Message) {
    let write = || -> std::io::Result<()> {
        let (dir, body) = (path.parent().unwrap_or(path), message.encode_to_vec());
        fs::create_dir_all(dir)?;
        let mut file = tempfile::NamedTempFile::new_in(dir)?;
        file.write_all(&[Sha256::digest(&body).as_slice(), &body].concat())?;
        Ok(file.persist(path).map(drop)?)
    };
    let _ = write();
}
