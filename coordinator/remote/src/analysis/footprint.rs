//! What one job did in the project, as far as an audit cares.

use std::path::{Path, PathBuf};

use ferry_exec::{Access, How};

pub struct Footprint {
    pub accesses: Vec<Access>,
    /// Files that it made and removed again.
    pub scratch: Vec<PathBuf>,
    /// Of the names that it wrote, the directories. A later job may remove them.
    pub directories: Vec<PathBuf>,
    pub failed: bool,
    pub makes_directories: bool,
    /// Its compiler writes down what it reads, for the next build.
    pub lists_its_reads: bool,
}

impl Footprint {
    pub fn with(&self, hows: &'static [How]) -> impl Iterator<Item = &Path> {
        self.accesses.iter().filter(|access| hows.contains(&access.how)).map(|access| access.path.as_path())
    }
}
