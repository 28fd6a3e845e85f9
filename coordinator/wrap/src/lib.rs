//! The commands of other build tools, with no makefile around them: one that goes through the executor as a
//! job (`ferryctl exec`), and the tool itself, for which the executor is kept open (`ferryctl run`).
//!
//! This interface is internal to ferry and changes without notice.

mod command;
mod gnu_make;
mod job;
mod lend;
mod ninja;
mod process;
mod variables;

pub use command::{current_dir, is_in_job};
pub use gnu_make::hook::ARGUMENT as RECIPE;
pub use gnu_make::serve as run_recipe;
pub use job::run_command;
pub use lend::{Parallelism, is_silent, lend};
pub use ninja::{AS_REDIRECTOR, serve as run_ninja_command};
pub use process::{OWN_FAILURE, Process};
