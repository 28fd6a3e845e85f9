//! What a job was seen to do with files and programs, by their names alone. Meta mode and the audit go by this.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::PathBuf;

/// What a job did with a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum How {
    /// It looked for the name, which was absent.
    Missed,
    /// It found the name, and did not open it.
    Found,
    Listed,
    Read,
    Written,
    Removed,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Access {
    /// Absolute, and free of links.
    pub path: PathBuf,
    pub how: How,
}

/// A program that a job started.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Program {
    /// Absolute. It may hold links.
    pub path: PathBuf,
    pub arguments: Vec<OsString>,
    pub directory: PathBuf,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Observed {
    /// What a job asks of a file after it has changed it is left out.
    pub accesses: Vec<Access>,
    pub programs: Vec<Program>,
    /// What went straight to a terminal.
    pub terminal_output: Vec<u8>,
    /// Why not all was seen. It follows "it".
    pub gap: Option<String>,
}

impl Observed {
    /// Adds what a later process of the same job did.
    pub fn absorb(&mut self, later: Observed) {
        let is_change = |access: &Access| matches!(access.how, How::Written | How::Removed);
        let changed = |accesses: &[Access]| -> BTreeSet<PathBuf> {
            accesses.iter().filter(|access| is_change(access)).map(|access| access.path.clone()).collect()
        };
        let before = changed(&self.accesses);
        let after = changed(&later.accesses);
        self.accesses.retain(|access| !is_change(access) || !after.contains(&access.path));
        self.accesses
            .extend(later.accesses.into_iter().filter(|it| is_change(it) || !before.contains(&it.path)));
        self.accesses.sort_unstable();
        self.accesses.dedup();
        self.programs.extend(later.programs);
        self.gap = self.gap.take().or(later.gap);
    }
}
