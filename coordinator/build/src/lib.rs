//! What is out of date, the scheduler and local jobs, for ferry.
//!
//! `plan` completes the makefile's graph by inference, `schedule` says which targets are ready, and `out_of_date`
//! whether they need making. `script` and `shell` turn commands into a process, which runs in `local` or goes to an
//! executor. `build` is the loop that joins them.
//!
//! This interface is internal to ferry and changes without notice.

mod archive;
mod build;
pub mod dump;
mod forecast;
#[doc(hidden)]
pub mod fuzzing;
pub mod local;
mod locals;
pub mod mach;
pub mod makeflags;
pub mod meta;
mod options;
mod out_of_date;
mod plan;
mod resources;
pub mod schedule;
mod script;
mod shell;
mod table;
mod times;
mod undeclared;
mod waits;
pub mod watch;

pub use build::{report_stop, run, update_include};
pub use ferry_exec::{cause, without_error_numbers};
pub use local::jobserver::{Address, Jobserver};
pub use local::signals::{end_by_signal, reset_child_signal, was_interrupted};
pub use local::system::{current_umask, find_program};
pub use options::{DryRun, Options, Showing};
pub use resources::{Ending, Resources};
pub use times::{Mtime, Prefetch};

/// How many cores this process may use.
pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// Make's names are bytes; the system's are paths.
pub fn path(name: &[u8]) -> &std::path::Path {
    use std::os::unix::ffi::OsStrExt;
    std::path::Path::new(std::ffi::OsStr::from_bytes(name))
}

/// Splits a name after its last slash.
#[inline]
pub(crate) fn split_directory(name: &[u8]) -> (&[u8], &[u8]) {
    name.split_at(name.iter().rposition(|&byte| byte == b'/').map_or(0, |slash| slash + 1))
}
