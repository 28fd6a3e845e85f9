//! What is out of date, the scheduler and local jobs, for ferry.
//!
//! `plan` completes the makefile's graph by inference, `schedule` says which targets are ready, and `examine`
//! decides what becomes of each. `job` expands a target's commands, and starts them here or submits them to an
//! executor. `build` is the loop that joins these, and `course` takes it from the first target to the last. Each part
//! keeps its own state, and is lent the `Context`: the targets as planned, the options and the console.
//!
//! The loop knows those parts only as a `Language`, which `pmake` makes of them. `gnu` is the other language.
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
pub mod gnu;
mod job;
mod language;
mod lines;
mod live_line;
pub mod local;
pub mod mach;
pub mod makeflags;
pub mod meta;

mod options;
mod plan;
mod pmake;
mod resources;
pub mod schedule;
mod scout;
mod shell;
mod table;
#[cfg(test)]
mod tests;
mod times;
mod unmakeable;
mod waits;
pub mod watch;

pub use course::{report_stop, run, update_include};
pub use ferry_exec::{cause, without_error_numbers};
pub use ferry_makefile::path;
pub(crate) use ferry_makefile::split_directory;
pub use local::jobserver::{Address, Jobserver};
pub use local::signals::{end_by_signal, reset_child_signal, was_interrupted};
pub use local::system::{cores, current_umask, find_program};
pub use options::{DryRun, Options, Showing};
pub use resources::{Ending, Resources};
pub use times::{Mtime, Prefetch};
