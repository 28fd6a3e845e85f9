//! What the sandbox is told about the files at home, and what it reports of their use.

use std::fs::File;
use std::io;
use std::sync::Arc;

use ferry_model::{Content, Snapshot, Use};

use crate::outcome::Stop;

/// The job's home. Paths are absolute, and free of `.`, `..` and symbolic links.
///
/// Calls come from the tracing thread while the job is stopped, and may block. Except in `open` and `keep`,
/// that thread has only the job's rights to files.
pub trait Origin {
    /// The file, directory or link at `path`. It takes note if there is none. `ahead` is what the job's path goes
    /// on with.
    fn entry(&mut self, path: &[u8], ahead: &[u8]) -> Result<Option<Arc<Snapshot>>, Stop>;

    /// What `entry` would give, if that is known without asking. It takes no note.
    fn peek(&self, _path: &[u8]) -> Option<Option<Arc<Snapshot>>> {
        None
    }

    /// As `entry`, for a name that the job is about to invent: absent unless already known to exist.
    fn new_name(&mut self, path: &[u8]) -> Result<Option<Arc<Snapshot>>, Stop>;

    /// The entry of a file, with its digest.
    fn hashed(&mut self, path: &[u8]) -> Result<Arc<Snapshot>, Stop>;

    fn listing(&mut self, path: &[u8]) -> Result<Arc<Snapshot>, Stop>;

    /// The bytes of a file whose digest is known.
    fn open(&mut self, file: &Snapshot) -> Result<File, Stop>;

    /// Notes a use of the snapshot `id`.
    fn used(&mut self, id: u64, how: Use);

    /// Notes that the job relies on `path` being absent, though it never asked.
    fn assumed_absent(&mut self, path: &[u8]);

    /// Notes that the job makes a directory of the absent `path`, and so far would not mind one being there.
    fn ensures_directory(&mut self, path: &[u8]);

    /// Takes the bytes of an output, before the root is cleaned.
    fn keep(&mut self, file: &mut File) -> Result<Content, Stop>;

    /// A file's holes, if a result can have them all.
    fn holes(&self, file: &File) -> io::Result<Option<ferry_model::Holes>>;

    /// A whole process of the job sleeps, or keeps asking for a name that is not there.
    fn idles(&mut self) {}

    /// Whether later jobs of this generation can be expected to find `path` as this one has.
    fn is_stable(&self, _path: &[u8]) -> bool {
        false
    }

    /// Differs from every earlier value once a stable snapshot may have changed.
    fn generation(&self) -> Option<u64> {
        None
    }

    /// Whether the outcome is to have the job's trace.
    fn wants_trace(&self) -> bool {
        false
    }
}
