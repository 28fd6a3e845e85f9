//! A bound on the transfers that are under way.

use tokio::sync::{Semaphore, SemaphorePermit};

/// Bounds the bytes on their way in one direction, so that a slow network still ends each transfer in time.
pub(crate) struct Window(Semaphore);

impl Window {
    const BYTES: u64 = 8 << 20;

    pub fn new() -> Self {
        Self(Semaphore::new(Self::BYTES as usize))
    }

    /// There is room for 4 large transfers, or for 64 small ones.
    pub async fn enter(&self, sizes: impl Iterator<Item = u64>) -> Option<SemaphorePermit<'_>> {
        let bytes = sizes.fold(0, u64::saturating_add).clamp(Self::BYTES / 64, Self::BYTES / 4);
        self.0.acquire_many(bytes as u32).await.ok()
    }
}
