//! What every program needs of its own process: its environment, its complaints and its end.

use std::fmt::Display;
use std::os::unix::ffi::OsStringExt;

use ferry_build::without_error_numbers;
use ferry_makefile::Environment;
use ferry_report::Console;
use rustix::process::{Resource, Rlimit, setrlimit};

/// A variable's name and value.
pub type Variable = (Vec<u8>, Vec<u8>);

pub fn environment() -> Environment {
    std::env::vars_os().map(|(name, value)| (name.into_vec(), value.into_vec())).collect()
}

/// Empty if it is not set.
pub fn variable<'a>(environment: &'a Environment, name: &str) -> &'a [u8] {
    environment.get(name.as_bytes()).map_or(&[], Vec::as_slice)
}

/// One line on standard error, which may be closed.
pub fn complain(program: &str, problem: impl Display) {
    Console::default().complain(without_error_numbers(format!("{program}: {problem}")));
}

/// Ends by the signal that ended a child. The core file that is worth having is the child's.
pub fn end_as_child_did(signal: i32) -> ! {
    let _ = setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
    ferry_build::end_by_signal(signal)
}
