//! Turns the settings into an executor: the top make's own pool, or a sub-make's line to it.

use ferry_build::executor::Executor;

use crate::settings::Settings;

/// The job limit that a make was given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    /// Neither `-j`, here or inherited, nor `--workers` on the command line.
    Unset,
    Count(usize),
    /// `-j auto`, which `--workers` on the command line implies.
    Auto,
}

/// The executor for this make, if it is to have one.
pub fn open(settings: &Settings, _limit: Limit) -> Result<Option<Box<dyn Executor>>, String> {
    match settings.workers {
        Some(_) => Err("this build of ferry cannot use workers".to_owned()),
        None => Ok(None),
    }
}

/// If this process was started as an embedded worker, serves as one and gives the exit status.
pub fn serve_if_embedded() -> Option<std::process::ExitCode> {
    None
}
