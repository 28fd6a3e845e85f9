//! What a job changed. Nothing here has been checked against a tree.

use std::path::{Path, PathBuf};

use crate::{Digest, Holes, Time};

/// The time that a changed file is to get at home.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stamp {
    Kept,
    /// Home's present time. The value is from the worker's clock, and only puts outputs in order.
    Written(Time),
    /// A time that the job chose.
    Set {
        accessed: Time,
        modified: Time,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Content {
    pub digest: Digest,
    pub size: u64,
    /// Where the bytes start, when those of all the result's files are laid end to end.
    pub offset: u64,
}

/// One inode, with all the names under which the job left it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileChange {
    /// At least one.
    pub names: Vec<PathBuf>,
    /// The name that the inode had before, unless the job made it.
    pub origin: Option<PathBuf>,
    /// None only if there is an origin, whose bytes are unchanged.
    pub content: Option<Content>,
    /// Of the new content.
    pub holes: Holes,
    pub mode: u32,
    pub stamp: Stamp,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DirectoryChange {
    pub path: PathBuf,
    /// None where only the time was set.
    pub mode: Option<u32>,
    pub stamp: Stamp,
    /// The job made it as `mkdir -p` does, and would have gone on in the same way had it been there.
    pub is_ensured: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LinkChange {
    pub path: PathBuf,
    pub target: PathBuf,
    pub stamp: Stamp,
}

/// A directory whose time moved because names came or went in it, if only for a moment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Touch {
    pub path: PathBuf,
    /// Of the last such change, as in [`Stamp::Written`].
    pub time: Time,
    /// How many there were.
    pub count: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    /// Innermost first.
    pub removals: Vec<PathBuf>,
    /// Outermost first.
    pub directories: Vec<DirectoryChange>,
    pub links: Vec<LinkChange>,
    pub files: Vec<FileChange>,
    pub touches: Vec<Touch>,
    /// The sum of the sizes of the files' contents.
    pub bytes: u64,
}

impl Changes {
    /// Gives the file's content its offset. None if the sizes are past all reason.
    pub fn add_file(&mut self, mut file: FileChange) -> Option<()> {
        if let Some(content) = &mut file.content {
            content.offset = self.bytes;
            self.bytes = self.bytes.checked_add(content.size)?;
        }
        self.files.push(file);
        Some(())
    }

    pub fn contents(&self) -> impl Iterator<Item = Content> {
        self.files.iter().filter_map(|file| file.content)
    }

    /// The names of the files and links that are to be there afterwards.
    pub fn leaves(&self) -> impl Iterator<Item = &Path> {
        let files = self.files.iter().flat_map(|file| &file.names);
        files.chain(self.links.iter().map(|link| &link.path)).map(PathBuf::as_path)
    }

    /// Every name that is added, changed or removed.
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        let others = self.removals.iter().chain(self.directories.iter().map(|directory| &directory.path));
        others.map(PathBuf::as_path).chain(self.leaves())
    }

    pub fn stamps(&self) -> impl Iterator<Item = Stamp> {
        let files = self.files.iter().map(|file| file.stamp);
        let links = self.links.iter().map(|link| link.stamp);
        let directories = self.directories.iter().map(|directory| directory.stamp);
        let touches = self.touches.iter().map(|touch| Stamp::Written(touch.time));
        files.chain(links).chain(directories).chain(touches)
    }

    /// The job would have found this directory, and not made it.
    pub fn keep_directory(&mut self, path: &Path) {
        self.directories.retain(|directory| directory.path != path);
        self.untouch_parent(path);
    }

    /// The job would not have added the name `path`.
    pub fn untouch_parent(&mut self, path: &Path) {
        self.touches.retain_mut(|touch| {
            if path.parent() == Some(&touch.path) {
                touch.count = touch.count.saturating_sub(1);
            }
            touch.count > 0
        });
    }

    /// The job would have added the name `path` at `time`.
    pub fn touch_parent(&mut self, path: &Path, time: Time) {
        let Some(parent) = path.parent() else { return };
        match self.touches.iter_mut().find(|touch| touch.path == parent) {
            Some(touch) => {
                touch.count = touch.count.saturating_add(1);
                touch.time = touch.time.max(time);
            }
            None => self.touches.push(Touch { path: parent.to_owned(), time, count: 1 }),
        }
    }
}
