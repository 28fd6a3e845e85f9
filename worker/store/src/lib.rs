//! Blobs by SHA-256, bounded on disk. Synchronous and thread-safe; knows nothing of the network or of make.
//!
//! Nothing is synced to disk: a blob that a crash damaged fails its hash on first use, and is fetched again.
//!
//! This interface is internal to ferry and changes without notice.

mod blob;
mod index;
mod layout;
mod seal;
mod space;
#[cfg(target_os = "linux")]
mod takeover;
#[cfg(test)]
mod tests;
mod writer;

use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use sha2::{Digest as _, Sha256};

pub use blob::Blob;
pub use ferry_model::Digest;
pub use index::{Scope, Stats};
pub use layout::OpenError;
#[cfg(target_os = "linux")]
pub use takeover::{Takeover, take_over};
pub use writer::{WriteError, Writer};

use blob::Hold;
use index::{Index, Key};
use layout::Layout;
use space::Space;
use writer::Incoming;

const SMALL: usize = 120 << 10;

/// A handle on one store directory, which stays locked until the last handle, blob and writer are gone.
#[derive(Clone)]
pub struct Store(Arc<Space>);

impl Store {
    /// Opens the store in `dir`, or makes one if `dir` is absent or empty.
    ///
    /// The store exceeds `limit_bytes` only by blobs that are held or being written.
    pub fn open(dir: &Path, limit_bytes: u64) -> Result<Self, OpenError> {
        let layout = Layout::open(dir)?;
        let mut found = layout.scan().map_err(|source| OpenError::Io { dir: dir.to_owned(), source })?;
        found.sort_by_key(|blob| blob.used);
        let index = Index::new(limit_bytes, found.iter().map(|blob| (blob.key, blob.size)));
        Ok(Self(Arc::new(Space::new(layout, index))))
    }

    /// A directory for the caller's own use. The store neither counts nor removes what is in it.
    pub fn scratch_dir(&self) -> PathBuf {
        self.0.layout.scratch_dir()
    }

    /// Answers from memory, so a later [`get`](Self::get) may still find the blob damaged or evicted.
    pub fn contains(&self, scope: Scope, digest: Digest) -> bool {
        self.0.index().contains(&Key { scope, digest })
    }

    /// The blob, if `scope` put it here and it is sound. A damaged one is deleted.
    pub fn get(&self, scope: Scope, digest: Digest) -> io::Result<Option<Blob>> {
        let blob = match self.contains(scope, digest) {
            true => Hold::new(&self.0, Key { scope, digest }).into_sound_blob()?,
            false => None,
        };
        self.0.index().count_lookup(blob.is_some());
        Ok(blob)
    }

    /// All that `scope` has here, the newest first. It reads the scope's directory.
    pub fn digests_in(&self, scope: Scope) -> Vec<Digest> {
        self.0.layout.list(scope)
    }

    /// Starts to receive a blob whose digest and size are known.
    pub fn writer(&self, scope: Scope, digest: Digest, size: u64) -> io::Result<Writer> {
        Ok(Writer::new(Incoming::new(&self.0)?, Key { scope, digest }, size))
    }

    /// Stores all that `reader` gives.
    pub fn insert(&self, scope: Scope, reader: &mut dyn Read) -> io::Result<Blob> {
        let mut start = Vec::with_capacity(SMALL);
        reader.take(SMALL as u64).read_to_end(&mut start)?;
        // A rebuild gives many of the same outputs, and making a file costs more than hashing a small one.
        let whole = (start.len() < SMALL).then(|| Key { scope, digest: Sha256::digest(&start).into() });
        if let Some(key) = whole.filter(|key| self.contains(scope, key.digest))
            && let Some(blob) = Hold::new(&self.0, key).into_sound_blob()?
        {
            return Ok(blob);
        }
        let mut incoming = Incoming::new(&self.0)?;
        io::copy(&mut start.as_slice().chain(io::BufReader::with_capacity(SMALL, reader)), &mut incoming)?;
        let digest = incoming.digest();
        incoming.commit(Key { scope, digest })
    }

    pub fn limit(&self) -> u64 {
        self.0.index().limit
    }

    /// Evicts down to the new limit at once.
    pub fn set_limit(&self, bytes: u64) {
        self.0.change(|index| index.limit = bytes);
    }

    /// The room on disk of all blobs, with those being written.
    pub fn occupied(&self) -> u64 {
        self.0.index().occupied()
    }

    /// The part of that which no limit can evict.
    pub fn in_use(&self) -> u64 {
        self.0.index().in_use()
    }

    pub fn stats(&self) -> Stats {
        self.0.index().stats()
    }
}
