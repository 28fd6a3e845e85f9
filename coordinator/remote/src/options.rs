//! What the user has said about the pool.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ferry_exec::Job;
use ferry_pool::Config;
use ferry_pool::place::{Limits, PATIENCE};
use ferry_reapi::{Access, Url};
use ferry_tls::Identity;

use crate::address::Address;
use crate::descriptors;
use crate::terms::Terms;

/// As ferry's first argument, makes it `ferry-worker`, so that one program is all that has to be there.
pub const AS_WORKER: &str = "--as-worker";
/// Likewise for `ferry-runner`.
pub const AS_RUNNER: &str = "--as-runner";
/// Likewise for the process that confines a scout.
pub const AS_SCOUT: &str = "--as-scout";

/// How the top make was started, and so how its scout is.
#[derive(Clone)]
pub struct Rerun {
    pub dir: PathBuf,
    /// With the name that it was called by.
    pub words: Vec<OsString>,
    pub env: Vec<(OsString, OsString)>,
    /// As in `Job`.
    pub descriptors: Vec<u32>,
    pub outputs_are_one: bool,
}

#[derive(Clone, Default)]
pub struct Options {
    pub addresses: Vec<Address>,
    /// Needed where an address is a host's or a Service's.
    pub identity: Option<Identity>,
    /// Needed where an address is a Service's.
    pub kubernetes: Option<Arc<ferry_pods::Cluster>>,
    /// Whether a job that can travel must.
    pub require: bool,
    /// How long such a job waits for a worker. None for the usual time.
    pub patience: Option<Duration>,
    /// Jobs in all; none for every slot there is.
    pub jobs: Option<usize>,
    pub local_jobs: usize,
    /// Those of this machine, which embedded workers share out.
    pub cores: usize,
    pub share: Vec<PathBuf>,
    pub shares_toolchains: bool,
    /// More directories that count as the project's, by their real names.
    pub writable: Vec<PathBuf>,
    /// What is private, and what sub-makes' options are compared with.
    pub terms: Terms,
    /// The shell command that `ssh://` addresses are reached by.
    pub ssh: String,
    /// The `ferry` program, which embedded and `ssh://` workers run.
    pub program: PathBuf,
    pub farm: FarmOptions,
    pub cache: Option<CacheOptions>,
    pub audit: bool,
    pub repair: bool,
    /// None if nothing is to run ahead.
    pub scout: Option<Rerun>,
    /// Whether to say why the cache missed, and why a scout stopped.
    pub explain: bool,
    pub compile_commands: Option<PathBuf>,
    /// Whether the user has interrupted the build.
    pub was_interrupted: Option<fn() -> bool>,
}

#[derive(Clone, Default)]
pub struct CacheOptions {
    pub dir: PathBuf,
    pub limit_bytes: u64,
    /// The server that `dir` is in front of.
    pub shared: Option<SharedOptions>,
    /// Whether nothing is stored in `dir`.
    pub read_only: bool,
    /// Whether hits are run again and compared.
    pub verify: bool,
    /// More variables to leave out of the key, and ones to keep in it.
    pub ignore_env: Vec<String>,
    pub keep_env: Vec<String>,
}

#[derive(Clone)]
pub struct SharedOptions {
    pub url: Url,
    pub access: Access,
    pub read_only: bool,
}

#[derive(Clone, Default)]
pub struct FarmOptions {
    pub access: Access,
    /// What the farm's workers are chosen by.
    pub platform: Vec<(String, String)>,
    /// How many jobs each farm is given at one time.
    pub slots: usize,
}

impl Options {
    pub(crate) fn for_pool(&self) -> Config {
        let Self { jobs, local_jobs, require, repair, explain, .. } = *self;
        Config {
            limits: Limits {
                jobs,
                local_jobs,
                require,
                patience: self.patience.unwrap_or(PATIENCE),
                most_children: descriptors::most_children(),
            },
            addresses: self.addresses.iter().map(Address::to_string).collect(),
            has_cache: self.cache.is_some(),
            verifies: self.cache.as_ref().is_some_and(|cache| cache.verify),
            repair,
            scouts: self.scout.is_some(),
            explain,
        }
    }

    pub(crate) fn caches(&self, job: &Job) -> bool {
        self.cache.is_some() && !job.uncached
    }

    /// Whether all that the job does must be known, wherever it runs.
    pub(crate) fn observes(&self, job: &Job) -> bool {
        self.caches(job) || self.analyses_jobs() || self.repair
    }

    /// Whether anything of a job may leave this machine.
    pub(crate) fn reaches_out(&self) -> bool {
        !self.addresses.is_empty() || self.cache.as_ref().is_some_and(|cache| cache.shared.is_some())
    }

    /// Whether the reads and changes of every job are wanted, and not only of those that could be cached.
    pub(crate) fn analyses_jobs(&self) -> bool {
        self.audit || self.compile_commands.is_some()
    }
}
