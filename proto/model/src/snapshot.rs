//! One thing that was true of one path at one time.

use std::path::Path;
use std::sync::Arc;

use crate::{State, bytes_of};

/// A snapshot never changes. A newer one about the same path has another id.
#[derive(Clone, Debug)]
pub struct Snapshot {
    pub id: u64,
    pub path: Arc<Path>,
    pub zone: Zone,
    /// Whether jobs may add names to this directory, though it is not shared.
    pub temporary: bool,
    pub state: State,
}

/// How far a path is shared with workers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Zone {
    /// The project, its object directories, and what this build left in a temporary directory.
    Project,
    /// Search directories: read only, but as likely to change as the project.
    Sources,
    /// `PATH` and `--share`.
    Tools,
    System,
    /// Not shared. A directory here can be passed through.
    Closed,
    /// Not shared, whatever holds it.
    Private,
}

impl Zone {
    /// Whether a program here is the system's or a shared toolchain's, and so is what its name says.
    pub fn is_installed(self) -> bool {
        matches!(self, Self::System | Self::Tools)
    }
}

/// What is asked about a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Want {
    Entry,
    /// The entry with a digest, however large the file.
    Digest,
    Listing,
}

impl Snapshot {
    pub fn is_listing(&self) -> bool {
        self.state.listing().is_some()
    }

    /// Builds seldom change the toolchain, so workers need not ask about it again for each job.
    pub fn is_stable(&self) -> bool {
        self.zone.is_installed() || self.path.as_os_str().len() == 1
    }

    /// Whether a result may change this file, or the names in this directory.
    pub fn is_changeable(&self) -> bool {
        self.zone == Zone::Project
    }

    /// Whether a result may add names to this directory.
    pub fn takes_names(&self) -> bool {
        self.is_changeable() || self.temporary
    }

    pub fn says_the_same_as(&self, other: &Self) -> bool {
        (self.zone, self.temporary) == (other.zone, other.temporary) && self.state == other.state
    }
}

/// Whether a path is absolute, and has no empty, `.` or `..` component.
pub fn is_clean(path: &Path) -> bool {
    let bytes = bytes_of(path);
    let sound = |name: &[u8]| !matches!(name, b"" | b"." | b"..") && !name.contains(&0);
    bytes == b"/"
        || (bytes.len() < 4096
            && bytes.starts_with(b"/")
            && bytes[1..].split(|&byte| byte == b'/').all(sound))
}
