//! Receiving a blob: hashed and counted as it streams, and visible only when whole.

use std::io::{self, Write};
use std::sync::Arc;

use ferry_model::{Digest, hex};
use sha2::{Digest as _, Sha256};
use tempfile::NamedTempFile;

use crate::blob::{Blob, Hold};
use crate::index::{Key, footprint};
use crate::layout::create_private;
use crate::seal::Seal;
use crate::space::Space;

#[derive(Debug, thiserror::Error)]
pub enum WriteError {
    #[error("the content does not have the digest and size that were announced")]
    Mismatch,
    #[error("cannot write to the store: {0}")]
    Io(#[from] io::Error),
}

/// Receives one announced blob, unbuffered. Dropping it leaves nothing.
pub struct Writer {
    incoming: Incoming,
    key: Key,
    size: u64,
    overran: bool,
}

impl Writer {
    pub(crate) fn new(incoming: Incoming, key: Key, size: u64) -> Self {
        Self { incoming, key, size, overran: false }
    }

    pub fn finish(self) -> Result<Blob, WriteError> {
        if self.overran || self.incoming.written != self.size || self.incoming.digest() != self.key.digest {
            return Err(WriteError::Mismatch);
        }
        Ok(self.incoming.commit(self.key)?)
    }
}

impl Write for Writer {
    /// Bytes beyond the announced size give `InvalidData`.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if bytes.len() as u64 > self.size - self.incoming.written {
            self.overran = true;
            let message =
                format!("blob {} is longer than the {} bytes announced", hex(&self.key.digest), self.size);
            return Err(io::Error::new(io::ErrorKind::InvalidData, message));
        }
        self.incoming.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A file in `incoming/`.
pub(crate) struct Incoming {
    file: NamedTempFile,
    room: Room,
    hasher: Sha256,
    written: u64,
}

/// Counts against the limit as bytes arrive, so that announcing a huge blob evicts nothing.
struct Room {
    space: Arc<Space>,
    bytes: u64,
}

impl Incoming {
    pub fn new(space: &Arc<Space>) -> io::Result<Self> {
        let dir = space.layout.incoming_dir();
        let file = space.with_room(|| match NamedTempFile::new_in(&dir) {
            // Someone emptied the store under a running worker.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                create_private(&dir).and_then(|()| NamedTempFile::new_in(&dir))
            }
            result => result,
        })?;
        Ok(Self { file, room: Room { space: space.clone(), bytes: 0 }, hasher: Sha256::new(), written: 0 })
    }

    pub fn digest(&self) -> Digest {
        self.hasher.clone().finalize().into()
    }

    /// Replaces any file that `key` has: those who have it open keep reading the same bytes.
    pub fn commit(mut self, key: Key) -> io::Result<Blob> {
        let space = self.room.space.clone();
        let hold = Hold::new(&space, key);
        let mut seal = hold.lock_seal();
        space.with_room(|| space.layout.install(self.file.path(), &key))?;
        self.file.disable_cleanup(true);
        *seal = Seal::trusting(self.file.as_file()).ok().filter(|seal| seal.size() == self.written);
        space.change(|index| {
            index.resize_incoming(std::mem::take(&mut self.room.bytes), 0);
            index.set_size(&key, Some(self.written));
        });
        drop(seal);
        Ok(Blob::new(hold, self.written))
    }
}

impl Write for Incoming {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.room.resize(footprint(self.written + bytes.len() as u64));
        let count = self.room.space.with_room(|| self.file.as_file().write(bytes))?;
        self.hasher.update(&bytes[..count]);
        self.written += count as u64;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Room {
    fn resize(&mut self, bytes: u64) {
        if bytes != self.bytes {
            self.space.change(|index| index.resize_incoming(self.bytes, bytes));
            self.bytes = bytes;
        }
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        self.resize(0);
    }
}
