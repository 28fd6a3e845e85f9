//! The coordinator's files: snapshots of them, the validation of what a job read, and the commit of what it changed.
//!
//! This interface is internal to ferry and changes without notice.

mod commit;
mod files;
#[cfg(test)]
mod fixtures;
mod private_paths;
mod spool;
pub mod state;

pub use commit::{Committer, Delivery, Layer, Occasion, Overlay, PRESENT, Rejection, recover};
pub use files::{
    ByPath, Digests, Meanwhile, Policy, Staleness, Tree, is_settled, likely_status, state_of, status_of,
};
pub use private_paths::PrivatePaths;
pub use spool::Spool;

/// A panic ends the whole process, so a poisoned lock is never seen in a release build.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
