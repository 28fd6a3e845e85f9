//! The Mach dialect's flags, and its search for files.

use crate::split_directory;
use crate::times::Mtime;

/// The Mach flags that bear on a build, and where files are sought.
#[derive(Clone, Debug, Default)]
pub struct Setup {
    /// In the order of search, each with its slash. The working directory is the empty name.
    pub directories: Vec<Vec<u8>>,
    /// `-c`
    pub without_rcs: bool,
    /// `-u`
    pub keeps_check_outs: bool,
    /// `-x`
    pub only_checks_out: bool,
    /// `-y`
    pub checks_revisions: bool,
}

impl Setup {
    fn places<'a>(&'a self, name: &'a [u8]) -> impl Iterator<Item = Vec<u8>> {
        let is_pinned = name.starts_with(b"/") || name.starts_with(b"./");
        let directories = self.directories.iter().filter(move |directory| !is_pinned || directory.is_empty());
        directories.map(move |directory| [directory, name].concat())
    }

    pub fn find(&self, name: &[u8]) -> Option<Vec<u8>> {
        self.places(name).find(|file| Mtime::of(file).exists())
    }

    pub(crate) fn can_find(&self, name: &[u8]) -> bool {
        self.find(name).is_some() || self.find_history(name).is_some()
    }

    pub(crate) fn find_elsewhere(&self, name: &[u8]) -> Option<Vec<u8>> {
        self.places(name).find(|file| file != name && Mtime::of(file).exists())
    }

    /// The `,v` file of `name`, beside any place where it could be, or in `RCS` there.
    pub fn find_history(&self, name: &[u8]) -> Option<Vec<u8>> {
        let histories = self.places(name).filter(|_| !self.without_rcs).flat_map(|file| {
            let (directory, base) = split_directory(&file);
            [&b""[..], b"RCS/"].map(|home| [directory, home, base, b",v"].concat())
        });
        histories.into_iter().find(|history| Mtime::of(history).exists())
    }
}
