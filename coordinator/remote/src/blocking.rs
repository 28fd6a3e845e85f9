//! Waiting for slow work without holding up the runtime.

use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::descriptors::most_threads;

/// Runs file system work off the runtime's one thread, which must stay free for heartbeats.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        Err(_shutting_down) => std::future::pending().await,
    }
}

/// The few threads that work for guesses. Hundreds of those may start at once, and a real job must not queue behind them.
#[derive(Clone)]
pub struct SlowLane(Arc<Semaphore>);

impl Default for SlowLane {
    fn default() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self(Arc::new(Semaphore::new((cores / 2).clamp(2, (most_threads() / 2).max(2)))))
    }
}

impl SlowLane {
    pub async fn run(self, work: impl FnOnce() + Send + 'static) {
        let _turn = self.0.acquire().await;
        blocking(work).await;
    }
}
