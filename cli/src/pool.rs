//! Turns the settings into an executor: the top make's own pool, or a sub-make's client of it.

use std::ffi::OsString;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::Duration;

use ferry_build::{cause, cores};
use ferry_exec::Executor;
use ferry_reapi::{Access, Url};
use ferry_remote::{Address, CacheOptions, FarmOptions, Options, PoolClient, Rerun, SharedOptions, Terms};
use ferry_tls::Role;

use crate::Variable;
use crate::settings::{Remote, Settings};

/// What `-j` says. `--workers` on the command line implies `Auto`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Jobs {
    Count(usize),
    Auto,
}

pub const DEFAULT_CACHE_BYTES: u64 = 5 << 30;
const DEFAULT_FARM_SLOTS: u32 = 32;

/// The list of workers in use. A make without a job limit is serial, and has none whatever is configured.
pub fn workers(settings: &Settings, limit: Option<Jobs>) -> Option<&str> {
    settings.workers.as_deref().filter(|_| limit.is_some() && settings.remote != Some(Remote::Never))
}

/// How a make was started, beside the words and the variables that its process still has.
pub struct Origin {
    /// Before any `-C`.
    pub dir: PathBuf,
    pub level: u32,
    /// Those that lead to the build's records.
    pub variables: Vec<Variable>,
}

impl Origin {
    /// The same for a real make and for the one that stands for it in a scout.
    fn call(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        (&self.dir, self.level, Vec::from_iter(std::env::args_os())).hash(&mut hasher);
        hasher.finish()
    }

    fn rerun(&self) -> Rerun {
        let text = |bytes: &Vec<u8>| OsString::from_vec(bytes.clone());
        Rerun {
            dir: self.dir.clone(),
            words: std::env::args_os().collect(),
            env: std::env::vars_os()
                .chain(self.variables.iter().map(|(name, value)| (text(name), text(value))))
                .collect(),
            descriptors: ferry_build::local::inherited::descriptors(),
            outputs_are_one: ferry_build::local::output::outputs_are_one(),
        }
    }
}

fn observes(settings: &Settings) -> bool {
    settings.cache.is_some() || settings.audit || settings.repair || settings.compile_commands.is_some()
}

/// The executor for a make in a scout. None if the pool has no use for its guesses.
pub fn open_in_scout(settings: &Settings, limit: Option<Jobs>, origin: &Origin) -> Option<Box<dyn Executor>> {
    let client = PoolClient::join_on(&mut terms(settings, limit), origin.call())?;
    (settings.remote != Some(Remote::Never) || observes(settings)).then(|| Box::new(client) as _)
}

/// The executor for this make or other tool, if it is to have one. Only a make has an `origin`.
pub fn open(
    settings: &Settings,
    limit: Option<Jobs>,
    origin: Option<&Origin>,
) -> Result<Option<Box<dyn Executor>>, String> {
    if ferry_remote::is_in_scout() {
        return Ok(None);
    }
    let observes = observes(settings);
    let call = origin.map_or(0, Origin::call);
    let mut terms = terms(settings, limit);
    if settings.remote == Some(Remote::Never) && !observes {
        // It runs all its jobs itself, but what it keeps private is private for the build's other makes too.
        if !settings.private.is_empty() || !settings.private_env.is_empty() {
            drop(PoolClient::join_on(&mut terms, call));
        }
        return Ok(None);
    }
    if let Some(client) = PoolClient::join_on(&mut terms, call) {
        return Ok(Some(Box::new(client)));
    }
    let require = settings.remote == Some(Remote::Require) && limit.is_some();
    let addresses = match workers(settings, limit) {
        Some(list) => Address::parse_list(list, &settings.place_of("workers"))?,
        None if require => return Err("--remote require needs workers; give --workers LIST".to_owned()),
        None if observes => Vec::new(),
        None => return Ok(None),
    };
    let has_service = addresses.iter().any(|address| matches!(address, Address::Kubernetes(_)));
    let dials = has_service || addresses.iter().any(|address| matches!(address, Address::Host { .. }));
    let jobs = if let Some(Jobs::Count(jobs)) = limit { Some(jobs.max(1)) } else { None };
    let local_jobs = settings.local_jobs.or(jobs.filter(|_| addresses.is_empty()));
    let cache = cache_place(settings)?;
    let farm = farm(settings, &addresses, cache.as_ref().and_then(|(_, url)| url.as_ref()))?;
    let has_server = cache.as_ref().is_some_and(|(_, url)| url.is_some());
    let access = match &settings.cache_token {
        Some(file) if has_server => farm.access.with_token(file)?,
        Some(_) if settings.is_typed("cache-token") => {
            return Err("--cache-token is for a server; give --cache its URL".to_owned());
        }
        _ => farm.access.clone(),
    };
    let cache = cache.map(|(dir, url)| CacheOptions {
        dir,
        read_only: settings.cache_read_only && !has_server,
        shared: url.map(|url| SharedOptions {
            url,
            access,
            read_only: settings.reapi_read_only || settings.cache_read_only,
        }),
        limit_bytes: settings.cache_size.unwrap_or(DEFAULT_CACHE_BYTES),
        verify: settings.cache_verify,
        ignore_env: settings.cache_ignore_env.clone(),
        keep_env: settings.cache_keep_env.clone(),
    });
    let runs_ahead = settings.repair || (settings.run_ahead != Some(false) && !addresses.is_empty());
    let has_slots_to_spare = limit.is_some() && jobs != Some(1) && cfg!(target_os = "linux");
    let options = Options {
        scout: origin.filter(|_| runs_ahead && has_slots_to_spare).map(Origin::rerun),
        addresses,
        farm,
        cache,
        audit: settings.audit,
        repair: settings.repair,
        explain: settings.explain,
        cores: ferry_build::cores(),
        was_interrupted: Some(ferry_build::was_interrupted),
        compile_commands: settings.compile_commands.clone(),
        identity: dials.then(|| crate::identity::load(settings.tls.as_deref(), Role::Client)).transpose()?,
        kubernetes: has_service.then(|| settings.kubernetes()).transpose()?,
        require,
        patience: settings.remote_wait.map(|seconds| Duration::from_secs(seconds.into())),
        jobs,
        local_jobs: local_jobs.unwrap_or_else(cores),
        share: real_names(&settings.share, "share", "share")?,
        shares_toolchains: settings.share_toolchains != Some(false),
        writable: real_names(&settings.writable, "write in", "writable")?,
        terms,
        ssh: settings.ssh.clone().unwrap_or_else(|| "ssh".to_owned()),
        program: std::env::current_exe()
            .map_err(|error| format!("cannot find ferry's own program: {}", cause(&error)))?,
    };
    let client = PoolClient::start(options).map_err(|error| match error.kind() {
        std::io::ErrorKind::Other => error.to_string(),
        _ => format!("cannot set up the pool of workers: {}", cause(&error)),
    })?;
    Ok(Some(Box::new(client)))
}

fn terms(settings: &Settings, limit: Option<Jobs>) -> Terms {
    let variables = settings.variables.iter().cloned();
    let mut terms =
        Terms::new(variables.map(|(name, value)| (OsString::from_vec(name), OsString::from_vec(value))));
    if workers(settings, limit).is_none() {
        terms.forget("workers");
    }
    if limit.is_none() && settings.remote == Some(Remote::Require) {
        terms.forget("remote");
    }
    terms
}

/// The directory of the cache, and the server behind it if there is one.
pub fn cache_place(settings: &Settings) -> Result<Option<(PathBuf, Option<Url>)>, String> {
    let Some(setting) = &settings.cache else { return Ok(None) };
    let word = setting.to_string_lossy();
    let Some((scheme, _)) = word.split_once("://") else { return Ok(Some((setting.to_owned(), None))) };
    let url = Url::of_cache(&word)
        .unwrap_or_else(|| Err(format!("give a directory, http:// or reapi://, not {scheme}://")));
    let url = url.map_err(|why| format!("{}: {why}", settings.place_of("cache")))?;
    let state = ferry_remote::state_dir()
        .ok_or("--cache: there is no place for the local cache; set XDG_CACHE_HOME")?;
    Ok(Some((state.join("cache"), Some(url))))
}

fn farm(settings: &Settings, addresses: &[Address], cache: Option<&Url>) -> Result<FarmOptions, String> {
    let farms = addresses
        .iter()
        .filter_map(|address| if let Address::Farm(url) = address { Some(url) } else { None });
    let urls = Vec::from_iter(farms.chain(cache));
    Ok(FarmOptions {
        access: Access::load(&urls, settings.reapi_tls.as_deref(), settings.reapi_headers.as_deref())?,
        platform: ferry_reapi::parse_platform(settings.reapi_platform.as_deref().unwrap_or_default())?,
        slots: settings.reapi_slots.unwrap_or(DEFAULT_FARM_SLOTS) as usize,
    })
}

fn real_names(dirs: &[PathBuf], purpose: &str, option: &str) -> Result<Vec<PathBuf>, String> {
    let real = |dir: &PathBuf| {
        dir.canonicalize().map_err(|error| {
            format!("cannot {purpose} {}: {}; check --{option}", dir.display(), cause(&error))
        })
    };
    dirs.iter().map(real).collect()
}
