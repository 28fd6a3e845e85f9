//! Turns the settings into an executor: the top make's own pool, or a sub-make's line to it.

use std::process::ExitCode;

use ferry_build::executor::Executor;
use ferry_remote::{AS_WORKER, Address, CacheOptions, Line, Options};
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

pub const DEFAULT_CACHE_BYTES: u64 = 5 << 30;

/// The list of workers that a make with this limit uses.
pub fn workers(settings: &Settings, limit: Limit) -> Option<&str> {
    settings.workers.as_deref().filter(|_| limit != Limit::Unset && settings.remote != Some(Remote::Never))
}

/// The executor for this make, if it is to have one.
pub fn open(settings: &Settings, limit: Limit) -> Result<Option<Box<dyn Executor>>, String> {
    let observes =
        settings.cache.is_some() || settings.audit || settings.repair || settings.compile_commands.is_some();
    if settings.remote == Some(Remote::Never) && !observes {
        return Ok(None);
    }
    if let Some(line) = Line::join() {
        return Ok(Some(Box::new(line)));
    }
    let require = settings.remote == Some(Remote::Require) && limit != Limit::Unset;
    let addresses = match workers(settings, limit) {
        Some(list) => Address::parse_list(list)?,
        None if require => return Err("--remote require needs workers; give --workers LIST".to_owned()),
        None if observes => Vec::new(),
        None => return Ok(None),
    };
    let dials = addresses.iter().any(|address| matches!(address, Address::Host { .. }));
    let cores = || std::thread::available_parallelism().map_or(1, usize::from);
    let jobs = if let Limit::Count(jobs) = limit { Some(jobs.max(1)) } else { None };
    let local_jobs = settings.local_jobs.map(|jobs| jobs as usize).or(jobs.filter(|_| addresses.is_empty()));
    let cache = settings.cache.clone().map(|dir| CacheOptions {
        dir,
        limit_bytes: settings.cache_size.unwrap_or(DEFAULT_CACHE_BYTES),
        verify: settings.cache_verify,
        ignore_env: settings.cache_ignore_env.clone(),
        keep_env: settings.cache_keep_env.clone(),
    });
    let options = Options {
        addresses,
        cache,
        audit: settings.audit,
        repair: settings.repair,
        explain: settings.explain,
        compile_commands: settings.compile_commands.clone(),
        identity: dials.then(|| identity(settings)).transpose()?,
        require,
        jobs,
        local_jobs: local_jobs.unwrap_or_else(cores),
        share: shared(settings)?,
        private: settings.private.iter().chain(&settings.tls).cloned().collect(),
        private_env: settings.private_env.clone(),
        ssh: settings.ssh.clone().unwrap_or_else(|| "ssh".to_owned()),
        program: std::env::current_exe()
            .map_err(|error| format!("cannot find ferry's own program: {error}"))?,
    };
    let line = Line::start(options).map_err(|error| match error.kind() {
        std::io::ErrorKind::Other => error.to_string(),
        _ => format!("cannot set up the pool of workers: {error}"),
    })?;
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
