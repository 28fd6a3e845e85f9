//! The file system as one job sees it: home's files, under the job's own changes.
//!
//! Each name is a node. Until the job sets out to change a name, home is the authority for it, and the disk
//! holds only what the kernel has needed. From then on the node is *owned*: the disk is the authority for it
//! and for all that is under it, and the kernel carries out the job's calls. At the end the owned names
//! are compared with home's and cleared away; the rest stays on disk for the next job.

mod cacheable;
mod capture;
mod directories;
mod forecast;
mod listing;
mod overlay;
mod owned;
mod refusal;
mod resolve;
mod rules;

pub use self::cacheable::{admit, cache_answer, replay_cached_answers};
pub use self::capture::capture;
pub use self::overlay::{Shown, View};
pub use self::owned::Alteration;
pub use self::refusal::Refusal;
pub use self::resolve::{Found, Lookup, Place, enter, find_program, resolve};
