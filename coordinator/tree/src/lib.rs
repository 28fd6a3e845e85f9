//! The coordinator's files: snapshots of them, the validation of what a job read, and the commit of what it changed.
//!
//! All of it reaches files and time through a [`FileSystem`], and does the same each time that gives the same answers.
//! Only [`state`], which is what ferry remembers between builds, always uses the real one.
//!
//! This interface is internal to ferry and changes without notice.

mod by_path;
mod commit;
mod delivery;
mod digests;
mod file_system;
#[cfg(test)]
mod fixtures;
mod guesses;
mod held;
mod overlay;
mod policy;
mod real;
mod recent;
mod spool;
pub mod state;
mod toolchains;
mod tree;
mod validate;
mod walk;
mod world;

pub use by_path::ByPath;
pub use commit::{Committer, recover};
pub use delivery::{Delivery, Occasion};
pub use digests::Digests;
pub use file_system::{Clock, FileSystem, Open, OpenFile, OpenFor, Times, is_temporary};
pub use guesses::{Guesses, Holding, check_guess, lacks_source};
pub use overlay::Overlay;
pub use policy::{Inode, Policy};
pub use real::{PRESENT, REAL, likely_status};
pub use spool::Spool;
pub use tree::Tree;
pub use validate::{Meanwhile, Staleness};
pub use world::{HomeBlobs, Present};
