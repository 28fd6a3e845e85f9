//! The pool of workers: placing jobs, serving files, and validating and committing results.
//!
//! The top make holds the pool, on a thread of its own. It and each sub-make reach it by a [`Line`], so only
//! the top make runs an async runtime. A job then goes one way:
//!
//! | Module | What it does for the job |
//! | --- | --- |
//! | `line` | Takes it from its make, and carries the answer back |
//! | `job` | Calls all that follows, and tries again until one result stands |
//! | `cache` | May have its result |
//! | `place` | Gives it a seat, on a worker or at home |
//! | `link`, `farm` | Carry an attempt, with what `files` says of the tree and `history` expects it to read |
//! | `commit` | Validates the result, and moves it into the tree |
//! | `analysis` | Compares it with the build's other jobs, at the end |
//!
//! This interface is internal to ferry and changes without notice.

mod analysis;
mod cache;
mod descriptors;
mod farm;
#[cfg(test)]
mod fixtures;
#[doc(hidden)]
pub mod fuzzing;
mod history;

mod job;
mod line;
mod link;
mod notices;
mod options;
pub mod place;
mod pool;
mod private;
mod recovery;
mod status;
mod thread;
mod wire;

pub use cache::{Census, Disk as CacheDir, SharedOptions};
pub use farm::FarmOptions;

pub use ferry_tree::state::{state_dir, undeclared_file};
pub use line::{COLON_IN_PATH, Line, Terms};
pub use link::{Address, Stage, Trouble, WorkerStatus};
pub use notices::in_units;
pub use options::{AS_RUNNER, AS_WORKER, CacheOptions, Options};
pub use recovery::recover;
pub use status::{Probe, drain, survey};

use notices::{printable, printable_whole};

/// A panic ends the whole process, so a poisoned lock is never seen in a release build.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// Runs file system work off the runtime's one thread, which must stay free for heartbeats.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        Err(_shutting_down) => std::future::pending().await,
    }
}
