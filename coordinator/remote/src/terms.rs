//! A make's options, and what becomes of a sub-make's in a pool that the top make has set up.
//!
//! What keeps something at home is obeyed. What would take another pool is named in a warning.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;

use ferry_pool::Remote;

use crate::private::{self, Secrets, Variable};

/// Stands for a colon within a path, in a variable whose paths are separated by colons.
pub const COLON_IN_PATH: u8 = 0x1f;

const PREFIX: &str = "FERRY_";
/// The files that hold credentials are private too.
const PRIVATE_FILES: &[&str] = &["tls", "kubeconfig", "reapi-tls", "reapi-headers", "cache-token"];
/// A sub-make that differs in one of these does without the cache, which might store or replay what it has ruled out.
const OF_CACHE: &[&str] =
    &["cache", "cache-verify", "cache-ignore-env", "cache-keep-env", "cache-read-only", "reapi-read-only"];
/// A sub-make that differs in one of these goes by the top make's.
const OF_POOL: &[&str] = &[
    "workers",
    "remote-wait",
    "local-jobs",
    "tls",
    "ssh",
    "kubeconfig",
    "kube-context",
    "cache-size",
    "cache-token",
    "writable",
    "share-toolchains",
    "reapi-headers",
    "reapi-tls",
    "reapi-platform",
    "reapi-slots",
    "compile-commands",
];
const SWITCHES: &[&str] =
    &["audit", "cache-read-only", "cache-verify", "explain", "reapi-read-only", "repair"];

/// The options of one make, as the variables that stand for them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    pub(crate) options: Vec<Variable>,
    pub(crate) secrets: Secrets,
}

/// Where one make's jobs differ from the top make's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Overrides {
    pub remote: Option<Remote>,
    pub uncached: bool,
}

fn variable_of(option: &str) -> String {
    format!("{PREFIX}{}", option.to_uppercase().replace('-', "_"))
}

/// A command that another tool starts has its variables as the user wrote them.
fn anchored(path: PathBuf) -> PathBuf {
    let home = std::env::var_os("HOME").map(PathBuf::from);
    let in_home = path.strip_prefix("~").ok().zip(home).map(|(rest, home)| home.join(rest));
    in_home.or_else(|| std::path::absolute(&path).ok()).unwrap_or(path)
}

impl Terms {
    pub fn new(variables: impl IntoIterator<Item = Variable>) -> Self {
        let is_option =
            |(name, value): &Variable| name.as_bytes().starts_with(PREFIX.as_bytes()) && !value.is_empty();
        let mut terms =
            Self { options: variables.into_iter().filter(is_option).collect(), ..Self::default() };
        let credentials =
            PRIVATE_FILES.iter().filter_map(|option| terms.value(option)).map(|file| anchored(file.into()));
        let paths = terms.paths("private").into_iter().chain(credentials).collect();
        let names = terms.value("private-env").unwrap_or_default().to_string_lossy();
        let patterns = Vec::from_iter(
            names
                .split([',', ':', ';', ' '])
                .map(str::trim)
                .filter(|name| !name.is_empty())
                .map(str::to_owned),
        );
        terms.secrets = Secrets { paths, variables: private::of_this_process(patterns.iter()), patterns };
        terms
    }

    /// For an option that has no effect in this make.
    pub fn forget(&mut self, option: &str) {
        let variable = variable_of(option);
        self.options.retain(|(name, _)| *name != *variable);
    }

    /// Takes in what the makes above this one keep private.
    pub fn inherit(&mut self, secrets: Secrets) {
        self.secrets.paths.extend(secrets.paths);
        self.secrets.patterns.extend(secrets.patterns);
        self.secrets.variables.extend(secrets.variables);
    }

    fn value(&self, option: &str) -> Option<&OsStr> {
        let variable = variable_of(option);
        self.options.iter().find(|(name, _)| *name == *variable).map(|(_, value)| value.as_os_str())
    }

    pub(crate) fn paths(&self, option: &str) -> Vec<PathBuf> {
        let items = self.value(option).unwrap_or_default().as_bytes().split(|&byte| byte == b':');
        let path = |item: &[u8]| {
            let bytes = item.iter().map(|&byte| if byte == COLON_IN_PATH { b':' } else { byte });
            anchored(OsString::from_vec(bytes.collect()).into())
        };
        items.filter(|item| !item.is_empty()).map(path).collect()
    }

    pub(crate) fn is_on(&self, switch: &str) -> bool {
        let is = |word: &&str| self.value(switch).is_some_and(|value| value.eq_ignore_ascii_case(word));
        ["true", "yes", "on", "1"].iter().any(is)
    }

    fn differs(&self, top: &Self, option: &str) -> bool {
        match self.value(option) {
            None => false,
            Some(_) if SWITCHES.contains(&option) => self.is_on(option) != top.is_on(option),
            value => value != top.value(option),
        }
    }

    /// What is to hold for this sub-make's jobs, and a warning for each option that is not obeyed. What it does not
    /// say is as for its `parent`.
    pub(crate) fn settle(&self, top: &Self, parent: Overrides) -> (Overrides, Vec<String>) {
        let mut warnings = Vec::new();
        let overrides = Overrides {
            remote: self.settle_remote(top, &mut warnings).or(parent.remote),
            uncached: self.settle_cache(top, &mut warnings).unwrap_or(parent.uncached),
        };
        let is_idle = |option: &str| option == "workers" && overrides.remote == Some(Remote::Never);
        let is_added = |switch| self.is_on(switch) && !top.is_on(switch);
        let differing =
            OF_POOL.iter().copied().filter(|option| self.differs(top, option) && !is_idle(option));
        for option in differing.chain(is_added("audit").then_some("audit")) {
            warnings.push(format!(
                "a sub-make's --{option} has no effect, since it shares the top make's pool; give it to the top make"
            ));
        }
        if is_added("run-ahead") && top.forbids_guesses() {
            warnings.push("a sub-make's --run-ahead has no effect, since the top make has it off".to_owned());
        }
        if is_added("explain") && top.has_cache() {
            warnings.push(
                "a sub-make's --explain does not say why the cache missed; give it to the top make"
                    .to_owned(),
            );
        }
        (overrides, warnings)
    }

    fn settle_remote(&self, top: &Self, warnings: &mut Vec<String>) -> Option<Remote> {
        let when = self.value("remote")?;
        Some(match when.as_bytes() {
            b"auto" => Remote::Auto,
            b"require" if top.value("workers").is_some() => Remote::Require,
            b"require" => {
                let cause = "a sub-make's --remote require has no effect, since the top make has no workers";
                warnings.push(format!("{cause}; give it --workers and -j"));
                Remote::Auto
            }
            b"never" => Remote::Never,
            _ => {
                let when = when.display();
                warnings.push(format!(
                    "{PREFIX}REMOTE takes auto, require or never, not `{when}`; the job runs here"
                ));
                Remote::Never
            }
        })
    }

    pub(crate) fn has_timeline(&self) -> bool {
        self.value("timeline").is_some()
    }

    /// Whether no job of this make, nor of one below it, may run before its turn.
    pub(crate) fn forbids_guesses(&self) -> bool {
        self.value("run-ahead").is_some() && !self.is_on("run-ahead") && !self.is_on("repair")
    }

    fn has_cache(&self) -> bool {
        self.value("cache").is_some_and(|place| place != "never")
    }

    /// Whether its jobs are kept out of the cache. None if it says nothing of that.
    fn settle_cache(&self, top: &Self, warnings: &mut Vec<String>) -> Option<bool> {
        if self.value("cache").is_some() && !self.has_cache() {
            return Some(true);
        }
        let has_cache = self.has_cache() || top.has_cache();
        let Some(option) = OF_CACHE.iter().find(|option| has_cache && self.differs(top, option)) else {
            return self.has_cache().then_some(false);
        };
        warnings.push(format!(
            "a sub-make's --{option} differs from the top make's, so its jobs do without the cache; give both the same"
        ));
        Some(true)
    }
}
