//! The authority's files, each written whole or not at all.

use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::Path;

use tempfile::NamedTempFile;

use super::error::{AuthorityError, Result};

pub const SECRET: u32 = 0o600;
pub const PUBLIC: u32 = 0o644;

pub fn at(path: &Path) -> impl Fn(io::Error) -> AuthorityError {
    move |source| AuthorityError::Io { path: path.to_owned(), source }
}

/// Whether `path` is anything but an empty directory or nothing.
pub fn is_taken(path: &Path) -> bool {
    fs::read_dir(path)
        .map_or_else(|_| path.symlink_metadata().is_ok(), |mut entries| entries.next().is_some())
}

pub fn read(path: &Path) -> Result<String> {
    fs::read_to_string(path).map_err(at(path))
}

pub fn create_dir(path: &Path, mode: u32) -> Result<()> {
    DirBuilder::new().recursive(true).mode(mode).create(path).map_err(at(path))
}

/// Fails if `path` exists.
pub fn create(path: &Path, text: &str, mode: u32) -> Result<()> {
    let persist = |file: NamedTempFile| Ok(file.persist_noclobber(path)?);
    stage(path, text, mode).and_then(persist).map(drop).map_err(at(path))
}

/// For public files only.
pub fn replace(path: &Path, text: &str) -> Result<()> {
    stage(path, text, PUBLIC).and_then(|file| Ok(file.persist(path)?)).map(drop).map_err(at(path))
}

fn stage(path: &Path, text: &str, mode: u32) -> io::Result<NamedTempFile> {
    let mut file = NamedTempFile::new_in(path.parent().unwrap_or(Path::new(".")))?;
    file.write_all(text.as_bytes())?;
    file.as_file().set_permissions(Permissions::from_mode(mode))?;
    Ok(file)
}
