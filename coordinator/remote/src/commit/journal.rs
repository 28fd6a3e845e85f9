//! Temporary names in the tree. Each is written down before it is used, so that if ferry is killed, the next
//! build with workers can remove it.
//!
//! A journal is a file of paths, each ended by a NUL, which its build keeps locked.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::files::TEMPORARY_PREFIX;

pub struct Journal {
    dir: Option<PathBuf>,
    file: Option<(File, PathBuf)>,
    /// Random, and then counted up.
    next: u64,
}

/// Removes whatever has this name when it is dropped.
pub struct TemporaryName(pub PathBuf);

impl Journal {
    pub fn open(state: Option<&Path>) -> Self {
        let dir = state.map(|dir| dir.join("journals-1"));
        dir.iter().flat_map(fs::read_dir).flatten().flatten().for_each(|entry| sweep(&entry.path()));
        Self { dir, file: None, next: fastrand::u64(..) ^ u64::from(std::process::id()) << 32 }
    }

    pub fn name_in(&mut self, dir: &Path) -> TemporaryName {
        self.next = self.next.wrapping_add(1);
        let path = dir.join(format!("{TEMPORARY_PREFIX}{:016x}", self.next));
        if self.file.is_none() {
            self.file = self.create();
        }
        // Without a journal a kill could leave a stray file, which is no reason to fail a build.
        if let Some((file, _)) = &mut self.file {
            let _ = file.write_all(&[path.as_os_str().as_bytes(), b"\0"].concat());
        }
        TemporaryName(path)
    }

    fn create(&self) -> Option<(File, PathBuf)> {
        let dir = self.dir.as_ref()?;
        fs::create_dir_all(dir).ok()?;
        let path = dir.join(format!("{:016x}", self.next));
        let file = File::create_new(&path).ok()?;
        file.lock().ok().map(|()| (file, path))
    }

    pub fn close(&mut self) {
        self.file.take().iter().for_each(|(_, path)| drop(fs::remove_file(path)));
    }
}

/// An empty journal may be one whose build has yet to lock it.
fn sweep(journal: &Path) {
    let Some(_lock) = File::open(journal).ok().filter(|file| file.try_lock().is_ok()) else { return };
    let Some(text) = fs::read(journal).ok().filter(|text| !text.is_empty()) else { return };
    for path in text.split(|&byte| byte == 0).map(|path| Path::new(OsStr::from_bytes(path))) {
        if path.file_name().is_some_and(|name| name.as_bytes().starts_with(TEMPORARY_PREFIX.as_bytes())) {
            drop(TemporaryName(path.to_owned()));
        }
    }
    let _ = fs::remove_file(journal);
}

impl Drop for TemporaryName {
    fn drop(&mut self) {
        if fs::remove_file(&self.0).is_err_and(|error| error.kind() != std::io::ErrorKind::NotFound) {
            let _ = fs::remove_dir_all(&self.0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_names_in_the_recorded_journal_are_swept() {
        let dir = tempfile::tempdir().unwrap();
        let journal = "journals-1/00000000000000a1";
        let text = fs::read_to_string(crate::fixtures::path("state").join(journal)).unwrap();
        let [file, directory] =
            [".ferry-tmp-00000000000000a1", ".ferry-tmp-00000000000000a2"].map(|name| dir.path().join(name));
        fs::write(&file, "half").unwrap();
        fs::create_dir_all(directory.join("half")).unwrap();
        fs::create_dir(dir.path().join("journals-1")).unwrap();
        fs::write(
            dir.path().join(journal),
            text.replace(crate::fixtures::PROJECT, dir.path().to_str().unwrap()),
        )
        .unwrap();
        Journal::open(Some(dir.path()));
        assert!(!file.exists() && !directory.exists());
    }

    #[test]
    fn a_dead_builds_names_are_swept_and_a_live_ones_are_not() {
        let dir = tempfile::tempdir().unwrap();
        let mut journal = Journal::open(Some(dir.path()));
        let name = std::mem::ManuallyDrop::new(journal.name_in(dir.path()));
        fs::write(&name.0, "half").unwrap();
        Journal::open(Some(dir.path()));
        assert!(name.0.exists());
        // Closing the file is not enough while another test's child is between `fork` and `exec`.
        journal.file.take().unwrap().0.unlock().unwrap();
        Journal::open(Some(dir.path()));
        assert!(!name.0.exists());
        assert_eq!(fs::read_dir(dir.path().join("journals-1")).unwrap().count(), 0);
    }
}
