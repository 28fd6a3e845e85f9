//! Turns the settings into an executor: the top make's own pool, or a sub-make's line to it.

use std::process::ExitCode;

use ferry_build::executor::Executor;
use ferry_remote::{AS_WORKER, Address, Line, Options};
use ferry_tls::{Identity, Role};

use crate::settings::{Remote, Settings};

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
pub fn open(settings: &Settings, limit: Limit) -> Result<Option<Box<dyn Executor>>, String> {
    if settings.remote == Some(Remote::Never) {
        return Ok(None);
    }
    if let Some(line) = Line::join() {
        return Ok(Some(Box::new(line)));
    }
    let require = settings.remote == Some(Remote::Require);
    let list = match (&settings.workers, limit) {
        (Some(list), Limit::Count(_) | Limit::Auto) => list,
        (None, Limit::Count(_) | Limit::Auto) if require => {
            return Err("--remote require needs workers; give --workers LIST".to_owned());
        }
        _ => return Ok(None),
    };
    let addresses = Address::parse_list(list)?;
    let dials = addresses.iter().any(|address| matches!(address, Address::Host { .. }));
    let cores = || std::thread::available_parallelism().map_or(1, usize::from);
    let options = Options {
        addresses,
        identity: dials.then(|| identity(settings)).transpose()?,
        require,
        jobs: if let Limit::Count(jobs) = limit { Some(jobs.max(1)) } else { None },
        local_jobs: settings.local_jobs.map_or_else(cores, |jobs| jobs as usize),
        share: shared(settings)?,
        private: settings.private.iter().chain(&settings.tls).cloned().collect(),
        private_env: settings.private_env.clone(),
        ssh: settings.ssh.clone().unwrap_or_else(|| "ssh".to_owned()),
        program: std::env::current_exe()
            .map_err(|error| format!("cannot find ferry's own program: {error}"))?,
    };
    let line = Line::start(options).map_err(|error| format!("cannot set up the pool of workers: {error}"))?;
    Ok(Some(Box::new(line)))
}

fn identity(settings: &Settings) -> Result<Identity, String> {
    let missing =
        "workers on other machines need an identity; run `ferryctl init DIR`, and give --tls DIR/client";
    Identity::load(settings.tls.as_ref().ok_or(missing)?, Role::Client).map_err(|error| error.to_string())
}

fn shared(settings: &Settings) -> Result<Vec<std::path::PathBuf>, String> {
    let real = |dir: &std::path::PathBuf| {
        dir.canonicalize().map_err(|error| format!("--share {}: {error}", dir.display()))
    };
    settings.share.iter().map(real).collect()
}

/// If this process was started as an embedded or `ssh://` worker, serves as one and gives the exit status.
pub fn serve_if_embedded() -> Option<ExitCode> {
    let mut arguments = std::env::args_os().skip(1).peekable();
    arguments.next_if(|first| first == AS_WORKER)?;
    Some(serve(arguments))
}

/// `ferry-worker`, with the arguments after the program's name.
#[cfg(target_os = "linux")]
pub fn serve(arguments: impl Iterator<Item = std::ffi::OsString>) -> ExitCode {
    crate::worker::main(arguments)
}

#[cfg(not(target_os = "linux"))]
pub fn serve(_: impl Iterator<Item = std::ffi::OsString>) -> ExitCode {
    eprintln!("ferry-worker: workers run only on Linux");
    ExitCode::FAILURE
}
