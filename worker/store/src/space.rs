//! The store's directory with its index, kept within the limit. Every handle, blob and writer shares one.

use std::io;

use parking_lot::{Mutex, MutexGuard};

use crate::index::Index;
use crate::layout::Layout;

pub(crate) struct Space {
    pub layout: Layout,
    index: Mutex<Index>,
}

impl Space {
    pub fn new(layout: Layout, index: Index) -> Self {
        let space = Self { layout, index: Mutex::new(index) };
        space.change(|_| ());
        space
    }

    pub fn index(&self) -> MutexGuard<'_, Index> {
        self.index.lock()
    }

    /// Changes the index, then evicts down to the limit.
    pub fn change(&self, change: impl FnOnce(&mut Index)) {
        let mut index = self.index();
        change(&mut index);
        while index.is_over_limit() && self.evict_oldest(&mut index) {}
    }

    /// The file goes while the index is locked, so that it cannot be one that a writer has just put back.
    fn evict_oldest(&self, index: &mut Index) -> bool {
        index.take_oldest().map(|key| self.layout.remove(&key)).is_some()
    }

    /// Runs `step`, and while the disk is full gives up blobs to make room for it.
    pub fn with_room<T>(&self, mut step: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        loop {
            match step() {
                Err(error) if matches!(error.kind(), StorageFull | QuotaExceeded) => {
                    if !self.evict_oldest(&mut self.index()) {
                        return Err(error);
                    }
                }
                result => return result,
            }
        }
    }
}
