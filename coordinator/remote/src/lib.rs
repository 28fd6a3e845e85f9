//! The pool of workers: placing jobs, serving files, and validating and committing results.
//!
//! The top make holds the pool, on a thread of its own. It and each sub-make reach it by a [`Line`], so only
//! the top make runs an async runtime. From there a job goes through `job`, which tries until one result
//! stands; `place`, which gives it a seat; `link`, which carries an attempt; and `commit`.
//!
//! This interface is internal to ferry and changes without notice.

mod cache;
mod commit;
mod farm;
mod files;
mod history;
mod hub;
mod job;
mod line;
mod link;
mod operate;
mod options;
pub mod place;
mod pool;
mod spool;
mod state;
mod study;

pub use cache::{Census, Disk as CacheDir, SharedOptions};
pub use farm::FarmOptions;
pub use history::undeclared_file;
pub use line::Line;
pub use link::{Address, Stage, Trouble, WorkerStatus};
pub use operate::{Probe, drain, survey};
pub use options::{AS_RUNNER, AS_WORKER, CacheOptions, Options};
pub use pool::in_units;
pub use state::state_dir;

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

/// A worker's words, made fit for one line of a terminal or a report.
fn printable(text: &str) -> String {
    const LONGEST: usize = 500;
    printable_whole(&text[..text.char_indices().nth(LONGEST).map_or(text.len(), |(end, _)| end)])
}

fn printable_whole(text: &str) -> String {
    let mut line = String::new();
    for character in text.chars() {
        if character.is_control() { line.extend(character.escape_default()) } else { line.push(character) }
    }
    line
}
