//! The I/O around the pool: sub-makes' sockets, workers' connections, farms, the cache and the history.
//!
//! The top make runs all this on a thread of its own. It and each sub-make reach that through a [`PoolClient`], so only
//! the top make has an async runtime. What happens next is for `ferry_pool` to say: `driver` gives it each event, and
//! hands its actions to the modules that carry them out.
//!
//! This interface is internal to ferry and changes without notice.

mod address;
mod analysis;
mod blocking;
mod cache;
mod client;
mod connection;
mod descriptors;
mod driver;
mod farm;
#[cfg(test)]
mod fixtures;
#[doc(hidden)]
pub mod fuzzing;
mod history;
mod homecomings;
mod job;
mod notices;
mod options;
mod private;
mod recovery;
mod scout;
mod socket;
mod status;
mod terminal;
mod terms;
mod thread;
mod wire;
mod workspace;

pub use address::Address;
pub use cache::{Census, Disk as CacheDir, Misses};
pub use client::PoolClient;
pub use connection::{Stage, Trouble, WorkerStatus};
pub use ferry_tree::state::state_dir;
pub use notices::in_units;
pub use options::{AS_RUNNER, AS_SCOUT, AS_WORKER, CacheOptions, FarmOptions, Options, Rerun, SharedOptions};
pub use recovery::recover;
pub use scout::IN_OVERLAY;
pub use socket::{DOOR, is_in_scout};
pub use status::{Place, Probe, Targets, drain, survey};
pub use terms::{COLON_IN_PATH, Terms};
