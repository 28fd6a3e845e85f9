//! A blob in use: kept from eviction, and checked each time it is opened.

use std::fs::{self, File};
use std::io;
use std::sync::Arc;

use ferry_model::{Digest, hex};
use parking_lot::MutexGuard;
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use crate::index::{Key, SharedSeal};
use crate::seal::Seal;
use crate::space::Space;

/// A sound blob. It holds no descriptor, and is not evicted while it or a clone lives.
#[derive(Clone)]
pub struct Blob {
    hold: Arc<Hold>,
    size: u64,
}

impl Blob {
    pub(crate) fn new(hold: Hold, size: u64) -> Self {
        Self { hold: Arc::new(hold), size }
    }

    pub fn digest(&self) -> Digest {
        self.hold.key.digest
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Opens the content for reading. Copy it: a hard link would let its user alter the store.
    ///
    /// Gives `NotFound` if the file was lost or damaged meanwhile. Storing the blob again mends this one too.
    pub fn open(&self) -> io::Result<File> {
        self.hold.open_sound()?.map(|(file, _)| file).ok_or_else(|| {
            let message = format!("blob {} was lost or damaged in the store", hex(&self.digest()));
            io::Error::new(io::ErrorKind::NotFound, message)
        })
    }
}

/// Keeps one key from eviction.
pub(crate) struct Hold {
    space: Arc<Space>,
    key: Key,
    seal: SharedSeal,
}

impl Hold {
    pub fn new(space: &Arc<Space>, key: Key) -> Self {
        let seal = space.index().hold(key);
        Self { space: space.clone(), key, seal }
    }

    /// Taken before the index's lock, never after it.
    pub fn lock_seal(&self) -> MutexGuard<'_, Option<Seal>> {
        self.seal.lock()
    }

    pub fn into_sound_blob(self) -> io::Result<Option<Blob>> {
        let seal = *self.lock_seal();
        let path = self.space.layout.path(&self.key);
        let intact = seal.filter(|seal| fs::symlink_metadata(path).is_ok_and(|file| seal.covers(&file)));
        let size = match intact {
            Some(seal) => Some(seal.size()),
            None => self.open_sound()?.map(|(_, size)| size),
        };
        Ok(size.map(|size| Blob::new(self, size)))
    }

    /// The file and its size. It is hashed unless its seal stands, and deleted if it is damaged.
    fn open_sound(&self) -> io::Result<Option<(File, u64)>> {
        let mut seal = self.lock_seal();
        if let Some(file) = self.open_file()? {
            let metadata = file.metadata()?;
            if !seal.is_some_and(|seal| seal.covers(&metadata)) {
                *seal = Seal::verifying(&file, self.key.digest)?;
                self.space.index().set_size(&self.key, seal.map(|seal| seal.size()));
            }
            if let Some(seal) = *seal {
                return Ok(Some((file, seal.size())));
            }
        }
        *seal = None;
        self.space.layout.remove(&self.key);
        self.space.index().set_size(&self.key, None);
        Ok(None)
    }

    /// `None` when the fault is the file's own, unlike a lack of descriptors.
    fn open_file(&self) -> io::Result<Option<File>> {
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        match rustix::fs::open(self.space.layout.path(&self.key), flags, Mode::empty()) {
            Ok(descriptor) => Ok(Some(descriptor.into())),
            Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::ACCESS | Errno::IO) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.space.change(|index| index.release(&self.key));
    }
}
