//! Knowing that a file still holds what was hashed, without hashing it again.
//!
//! A write in the same tick of the file system's clock as the last one would leave both times as they were.
//! So sealing first sets the modification time into the past, where no write can leave it. That time also
//! tells the next run when the blob was last used.

use std::fs::{File, Metadata};
use std::io::{self, BufRead, BufReader, Seek};
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant, SystemTime};

use sha2::{Digest as _, Sha256};

use crate::key::Digest;

pub(crate) const CHUNK: usize = 128 << 10;
/// Longer than a tick of any file system.
const BACKDATE: Duration = Duration::from_secs(3);
/// A blob in use is hashed again this often, which finds decay and keeps its time of use fresh.
const LIFETIME: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, PartialEq, Eq)]
struct Stamp {
    inode: u64,
    size: u64,
    modified: (i64, i64),
    changed: (i64, i64),
}

#[derive(Clone, Copy)]
pub(crate) struct Seal {
    stamp: Stamp,
    made: Instant,
}

impl Stamp {
    fn of(file: &Metadata) -> Self {
        let modified = (file.mtime(), file.mtime_nsec());
        let changed = (file.ctime(), file.ctime_nsec());
        Self { inode: file.ino(), size: file.len(), modified, changed }
    }
}

impl Seal {
    /// Seals a file whose content the caller knows.
    pub fn trusting(file: &File) -> io::Result<Self> {
        file.set_modified(SystemTime::now() - BACKDATE)?;
        Ok(Self { stamp: Stamp::of(&file.metadata()?), made: Instant::now() })
    }

    /// Seals a file if it hashes to `digest`, and leaves it at its start.
    pub fn verifying(mut file: &File, digest: Digest) -> io::Result<Option<Self>> {
        if !file.metadata()?.is_file() {
            return Ok(None);
        }
        let seal = Self::trusting(file)?;
        // A file that the disk cannot give back is as damaged as one with other bytes.
        let sound = hash(file).is_ok_and(|found| found == digest) && seal.covers(&file.metadata()?);
        file.rewind()?;
        Ok(sound.then_some(seal))
    }

    pub fn covers(&self, file: &Metadata) -> bool {
        self.stamp == Stamp::of(file) && self.made.elapsed() < LIFETIME
    }

    pub fn size(&self) -> u64 {
        self.stamp.size
    }
}

fn hash(file: &File) -> io::Result<Digest> {
    let mut reader = BufReader::with_capacity(CHUNK, file);
    let mut hasher = Sha256::new();
    loop {
        let chunk = reader.fill_buf()?;
        if chunk.is_empty() {
            return Ok(Digest(hasher.finalize().into()));
        }
        hasher.update(chunk);
        let length = chunk.len();
        reader.consume(length);
    }
}
