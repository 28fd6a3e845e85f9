//! What is out of date, the scheduler and local jobs, for ferry.
//!
//! `plan` completes the makefile's graph by inference, `schedule` says which targets are ready, and `examine`
//! decides what becomes of each. `job` expands a target's commands, and starts them here or submits them to an
//! executor. `build` is the loop that joins these, and `course` takes it from the first target to the last.
//!
//! This interface is internal to ferry and changes without notice.

pub mod ahead;
mod archive;
mod build;
mod course;
pub mod dump;
mod examine;
mod failure;
#[doc(hidden)]
pub mod fuzzing;
mod job;
mod lines;
pub mod local;
pub mod mach;
pub mod makeflags;
mod messages;
pub mod meta;
mod names;
mod options;
mod plan;
mod reporting;
mod resources;
pub mod schedule;
mod shell;
mod speculation;
mod table;
#[cfg(test)]
mod tests;
mod times;
mod undeclared;
mod unmakeable;
pub mod watch;

pub use course::{report_stop, run, update_include};
pub use ferry_exec::{cause, without_error_numbers};
pub use local::jobserver::{Address, Jobserver};
pub use local::signals::{end_by_signal, reset_child_signal, was_interrupted};
pub use local::system::{cores, current_umask, find_program};
pub use names::path;
pub(crate) use names::split_directory;
pub use options::{DryRun, Options, Showing};
pub use resources::{Ending, Resources};
pub use times::{Mtime, Prefetch};
