//! Knowing that a file still holds what was hashed, without hashing it again.
//!
//! A write in the same tick of the file system's clock as the last one would leave both times as they were.
//! So sealing first sets the modification time into the past, where no write can leave it. That time also
//! tells the next run when the blob was last used.

use std::fs::{File, Metadata};
use std::io::{self, Seek};
use std::time::{Duration, Instant, SystemTime};

use ferry_model::{Digest, Status, copy_hashing};

/// Longer than a tick of any file system.
const BACKDATE: Duration = Duration::from_secs(3);
/// A blob in use is hashed again this often, which finds decay and keeps its time of use fresh.
const LIFETIME: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy)]
pub(crate) struct Seal {
    status: Status,
    made: Instant,
}

impl Seal {
    /// Seals a file whose content the caller knows.
    pub fn trusting(file: &File) -> io::Result<Self> {
        file.set_modified(SystemTime::now() - BACKDATE)?;
        Ok(Self { status: Status::from(&file.metadata()?), made: Instant::now() })
    }

    /// Seals a file if it hashes to `digest`, and leaves it at its start.
    pub fn verifying(mut file: &File, digest: Digest) -> io::Result<Option<Self>> {
        if !file.metadata()?.is_file() {
            return Ok(None);
        }
        let seal = Self::trusting(file)?;
        // A file that the disk cannot give back is as damaged as one with other bytes.
        let has_digest = copy_hashing(file, io::sink()).is_ok_and(|(found, _)| found == digest);
        let sound = has_digest && seal.covers(&file.metadata()?);
        file.rewind()?;
        Ok(sound.then_some(seal))
    }

    pub fn covers(&self, file: &Metadata) -> bool {
        self.status == Status::from(file) && self.made.elapsed() < LIFETIME
    }

    pub fn size(&self) -> u64 {
        self.status.size
    }
}
