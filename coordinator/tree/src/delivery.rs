//! A result on its way to the tree, and the circumstances of its commit.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use ferry_model::{Changes, Reads, Trace};

use crate::file_system::OpenFor;
use crate::spool::Spool;
use crate::tree::Tree;

/// All that an attempt brought back, but for its output.
#[derive(Clone)]
pub struct Delivery {
    pub worker: u32,
    pub reads: Reads,
    pub changes: Changes,
    pub data: Arc<Spool>,
    pub trace: Option<Trace>,
    /// Whether it is the result of an earlier run.
    pub kept: bool,
}

impl Delivery {
    /// A project file that the job read, and that something here may have open for writing.
    pub fn unfinished_input(&self, tree: &Tree) -> Option<PathBuf> {
        self.reads
            .opened()
            .filter(|snapshot| !snapshot.is_stable() && snapshot.state.status.is_file())
            .find(|snapshot| tree.file_system().is_open(&snapshot.path, OpenFor::Writing) != Some(false))
            .map(|snapshot| snapshot.path.to_path_buf())
    }
}

pub struct Occasion<'a> {
    /// The real name of the file that the job is to make.
    pub target: Option<&'a Path>,
    /// Whether a local job ran during the attempt.
    pub untraced: bool,
    /// Whether no local job is running, and none will start.
    pub quiet: bool,
    /// Set when the job's make wants no more results.
    pub closed: &'a AtomicBool,
}
