//! When the result of a job may be used again. The coordinator's cache and a worker's go by the same rules.
//!
//! A job that is about to run is a [`Question`], whose key leads to the entries of like runs. A [`CacheEntry`] is
//! derived from one [`Run`], and answers a question if all its dependencies still hold in the [`World`].
//! [`Dependence`] says how far a run depends on each of its reads. Nothing here touches a file.
//!
//! A question has two keys. The exact one holds the job's directory and nearly all its variables. The portable one is
//! the same for a project at any path and under any `PATH`, and leads only to runs of known programs. Such an entry is
//! [fitted](CacheEntry::fit) to the question before it is checked.
//!
//! This interface is internal to ferry and changes without notice.

mod binding;
mod bystanders;
mod check;
mod compilers;
mod dependence;
mod dependencies;
mod entry;
mod first_format;
mod fit;
mod identity;
mod libraries;
mod loader_cache;
mod locale;
mod outputs;
mod portable;
mod question;
mod reuse;
mod root;
mod rules;
mod scan;
mod search;
mod shell;
mod variables;

pub use check::{Difference, World};
pub use dependence::{Blobs, Dependence, Run};
pub use entry::{CacheEntry, Dependency, Depth};
pub use question::{Question, Recipe};
pub use scan::Scanner;
pub use variables::{Ignored, SHORTEST_SECRET, matches};

pub use ferry_model::{Digest, digest_of};
