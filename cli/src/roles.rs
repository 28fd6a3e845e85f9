//! Which program a process is to be. `ferry` can be any of them, so that it is the one file that an embedded
//! worker, an `ssh://` host or a farm needs, and the image has `ferryctl` and `ferry-worker` only as links.

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use ferry_remote::{AS_RUNNER, AS_WORKER};
use ferry_wrap::{AS_REDIRECTOR, RECIPE};

use crate::{ctl, make};

/// ninja's commands start ferry by this name; see [`AS_REDIRECTOR`].
const SHELL: &str = "/bin/sh";

pub fn ferry() -> ExitCode {
    let (called_as, words) = command_line();
    match words.first().and_then(|first| first.to_str()) {
        _ if called_as == SHELL => ctl::as_shell(called_as, words),
        #[cfg(target_os = "linux")]
        Some(ferry_build::watch::AS_WATCHER) => crate::watcher::main(&words[1..]),
        #[cfg(target_os = "linux")]
        Some(ferry_remote::AS_SCOUT) => crate::scout::main(&words[1..]),
        Some(AS_WORKER | AS_RUNNER | AS_REDIRECTOR | RECIPE) => as_ferryctl(&words),
        _ if Path::new(&called_as).ends_with("ferryctl") => as_ferryctl(&words),
        _ if Path::new(&called_as).ends_with("ferry-worker") => as_worker(&words),
        _ => make::main(called_as, words),
    }
}

pub fn ferryctl() -> ExitCode {
    let (called_as, words) = command_line();
    if called_as == SHELL { ctl::as_shell(called_as, words) } else { as_ferryctl(&words) }
}

pub fn ferry_worker() -> ExitCode {
    as_worker(&command_line().1)
}

pub fn ferry_runner() -> ExitCode {
    as_runner(&command_line().1)
}

/// The name that the program was called by, and the words after it.
fn command_line() -> (OsString, Vec<OsString>) {
    let mut words = std::env::args_os();
    (words.next().unwrap_or_else(|| "ferry".into()), words.collect())
}

/// It holds pools too, so it can be their workers and runners.
fn as_ferryctl(words: &[OsString]) -> ExitCode {
    match words.split_first() {
        Some((first, rest)) if first == AS_WORKER => as_worker(rest),
        Some((first, rest)) if first == AS_RUNNER => as_runner(rest),
        #[cfg(target_os = "linux")]
        Some((first, rest)) if first == AS_REDIRECTOR => crate::watcher::redirect(rest),
        _ => ctl::main(words),
    }
}

#[cfg(target_os = "linux")]
fn as_worker(words: &[OsString]) -> ExitCode {
    crate::worker::main(words)
}

#[cfg(target_os = "linux")]
fn as_runner(words: &[OsString]) -> ExitCode {
    ferry_agent::runner::main(words.iter().cloned())
}

#[cfg(not(target_os = "linux"))]
use as_worker as as_runner;

#[cfg(not(target_os = "linux"))]
fn as_worker(_: &[OsString]) -> ExitCode {
    crate::complain("ferry-worker", "workers run only on Linux");
    ExitCode::FAILURE
}
