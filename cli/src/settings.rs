//! ferry's long options, which `ferryctl` shares. Make's own short flags are in `make/`.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bstr::ByteSlice;
use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::{Arg, ArgMatches, Command, CommandFactory, FromArgMatches, Parser, ValueEnum};
use ferry_remote::COLON_IN_PATH;

use crate::Variable;
use crate::options::{self, Config, Defaults, Places, values};

/// Of the options' variables.
const PREFIX: &str = "FERRY_";

/// The variable of `--dialect`.
pub const DIALECT: &str = "FERRY_DIALECT";
/// Tells a sub-make what kind of make is above it. It is set from the first GNU make of a build downwards.
pub const PARENT: &str = "FERRY_PARENT_DIALECT";

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Remote {
    /// Use local cores too, and fall back to them
    Auto,
    /// Send away every job that can travel, and fail if no worker takes it
    Require,
    /// Use no workers
    Never,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Dialect {
    Bsd,
    Posix,
    Mach,
    Gnu,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum GraphFormat {
    Dot,
    Json,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Progress {
    /// On a terminal, with workers or a cache, and without -s
    Auto,
    Never,
}

const WORKERS: &str = "Workers";
const SEEN: &str = "What workers see";
const FARMS: &str = "Build farms";
const CACHE: &str = "The cache";
const MAKEFILES: &str = "Makefiles";
const WATCHING: &str = "Seeing a build";

#[derive(Clone, Debug, Default, Parser)]
#[command(name = "ferry", about = None, args_override_self = true, disable_help_flag = true)]
#[command(mut_args = values::as_switch)]
pub struct Settings {
    /// Comma-separated: host[:port], ssh://host, k8s://namespace/service, reapi://host:port/instance or embedded:N
    #[arg(long, value_name = "LIST", help_heading = WORKERS)]
    pub workers: Option<String>,
    /// When jobs go to workers [default: auto]
    #[arg(long, value_name = "WHEN", help_heading = WORKERS)]
    pub remote: Option<Remote>,
    /// How long --remote require waits for a worker that could take a job [default: 15]
    #[arg(long, value_name = "SECONDS", value_parser = values::count(1..=86_400), help_heading = WORKERS)]
    pub remote_wait: Option<u32>,
    /// Give idle slots to the jobs of directories that a recursive make has yet to come to [default: true]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    #[arg(value_parser = values::boolean, help_heading = WORKERS)]
    pub run_ahead: Option<bool>,
    /// How many jobs run on this machine [default: the cores with workers, else -j]
    #[arg(long, value_name = "N", value_parser = values::count(1..=u32::MAX).map(|jobs| jobs as usize))]
    #[arg(help_heading = WORKERS)]
    pub local_jobs: Option<usize>,
    /// This side's identity, as `ferryctl init` writes it to DIR/client
    #[arg(long, value_name = "DIR", value_parser = values::path(), help_heading = WORKERS)]
    pub tls: Option<PathBuf>,
    /// The command that reaches ssh:// workers, with any options [default: ssh]
    #[arg(long, value_name = "COMMAND", help_heading = WORKERS)]
    pub ssh: Option<String>,
    /// The kubeconfig for k8s:// workers [default: $KUBECONFIG, ~/.kube/config, or this pod's account]
    #[arg(long, value_name = "FILE", value_parser = values::path(), help_heading = WORKERS)]
    pub kubeconfig: Option<PathBuf>,
    /// The context in it [default: its current one]
    #[arg(long, value_name = "NAME", help_heading = WORKERS)]
    pub kube_context: Option<String>,

    /// One more tree that workers may read
    #[arg(long, value_name = "DIR", value_delimiter = ':', value_parser = values::listed_path())]
    #[arg(help_heading = SEEN)]
    pub share: Vec<PathBuf>,
    /// Let workers read the toolchains in your home that PATH or a script leads to [default: true]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    #[arg(value_parser = values::boolean, help_heading = SEEN)]
    pub share_toolchains: Option<bool>,
    /// An object directory outside the project, which workers may read and change
    #[arg(long, value_name = "DIR", value_delimiter = ':', value_parser = values::listed_path())]
    #[arg(help_heading = SEEN)]
    pub writable: Vec<PathBuf>,
    /// A file or tree that workers may never read
    #[arg(long, value_name = "PATH", value_delimiter = ':', value_parser = values::listed_path())]
    #[arg(help_heading = SEEN)]
    pub private: Vec<PathBuf>,
    /// A variable that is left out of remote jobs; a last * matches any ending
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = values::variable_name)]
    #[arg(help_heading = SEEN)]
    pub private_env: Vec<String>,

    /// Keep the results of jobs here, and replay those whose inputs are unchanged [default: never]
    #[arg(long, value_name = "DIR|URL", value_parser = PathBufValueParser::new().map(cache), help_heading = CACHE)]
    pub cache: Option<PathBuf>,
    /// The most that the cache may hold [default: 5G]
    #[arg(long, value_name = "SIZE", value_parser = values::size, help_heading = CACHE)]
    pub cache_size: Option<u64>,
    /// Store nothing in the cache's directory, or on its server if it has one
    #[arg(long, help_heading = CACHE)]
    pub cache_read_only: bool,
    /// A file with the bearer token for the cache's server
    #[arg(long, value_name = "FILE", value_parser = values::path(), help_heading = CACHE)]
    pub cache_token: Option<PathBuf>,
    /// Run the cache's hits again, and name each job whose result differs
    #[arg(long, help_heading = CACHE)]
    pub cache_verify: bool,
    /// One more variable that the cache takes to mean nothing; a last * matches any ending
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = values::variable_name)]
    #[arg(help_heading = CACHE)]
    pub cache_ignore_env: Vec<String>,
    /// A variable that the cache must not ignore
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = values::variable_name)]
    #[arg(help_heading = CACHE)]
    pub cache_keep_env: Vec<String>,

    /// Headers for reapi:// and http:// servers, one `name: value` to a line
    #[arg(long, value_name = "FILE", value_parser = values::path(), help_heading = FARMS)]
    pub reapi_headers: Option<PathBuf>,
    /// For reapis:// and https:// servers: ca.crt to trust, and tls.crt with tls.key to show
    #[arg(long, value_name = "DIR", value_parser = values::path(), help_heading = FARMS)]
    pub reapi_tls: Option<PathBuf>,
    /// The platform properties of a farm's actions, comma-separated: name=value
    #[arg(long, value_name = "LIST", help_heading = FARMS)]
    pub reapi_platform: Option<String>,
    /// How many jobs each farm is given at one time [default: 32]
    #[arg(long, value_name = "N", value_parser = values::count(1..=4096), help_heading = FARMS)]
    pub reapi_slots: Option<u32>,
    /// Write nothing to a reapi:// cache
    #[arg(long, help_heading = FARMS)]
    pub reapi_read_only: bool,

    /// The language of the makefiles, and the meaning of the short flags [default: by their text]
    #[arg(long, value_name = "NAME", help_heading = MAKEFILES)]
    pub dialect: Option<Dialect>,
    /// Name the dependencies that the makefiles lack
    #[arg(long, help_heading = MAKEFILES)]
    pub audit: bool,
    /// Give the serial build's result under -j, even where dependencies are missing
    #[arg(long, help_heading = MAKEFILES)]
    pub repair: bool,

    /// Under -j in the GNU dialect, put `--- target ---` above each job's output, as the others do
    #[arg(long, help_heading = WATCHING)]
    pub headings: bool,
    /// Write one line of JSON for each finished job: where it ran, and why
    #[arg(long, value_name = "FILE", value_parser = values::path(), help_heading = WATCHING)]
    pub report: Option<PathBuf>,
    /// Say why each target is made, why the cache missed, and why a scout stopped
    #[arg(long, help_heading = WATCHING)]
    pub explain: bool,
    /// Write a Perfetto trace of the build, or a page if the name ends in .html
    #[arg(long, value_name = "FILE", value_parser = values::path(), help_heading = WATCHING)]
    pub timeline: Option<PathBuf>,
    /// When a live line shows how far the build is [default: auto]
    #[arg(long, value_name = "WHEN", help_heading = WATCHING)]
    pub progress: Option<Progress>,
    /// Print the graph of the targets instead of making them [default: dot]
    #[arg(long, value_name = "FORMAT", num_args = 0..=1, require_equals = true, default_missing_value = "dot")]
    #[arg(help_heading = WATCHING)]
    pub graph: Option<GraphFormat>,
    /// Write the compiler runs that were seen, for clangd
    #[arg(long, value_name = "FILE", value_parser = values::path(), help_heading = WATCHING)]
    pub compile_commands: Option<PathBuf>,

    /// Whether `--workers` stood on the command line, which implies `-j auto`.
    #[arg(skip)]
    pub workers_on_command_line: bool,
    #[arg(skip)]
    pub remote_on_command_line: bool,
    /// Where a kubeconfig is looked for without `--kubeconfig`, as that was before any `-C`. Empty if none is needed.
    #[arg(skip)]
    pub kube_search: Vec<PathBuf>,
    /// The variables through which sub-makes inherit these settings.
    #[arg(skip)]
    pub inherited: Vec<Variable>,
    /// The same, for the pool. A make moves `inherited` into its environment.
    #[arg(skip)]
    pub variables: Vec<Variable>,
    /// Warnings of variables that were probably meant to be options.
    #[arg(skip)]
    pub misspelt: Vec<String>,
    /// The options that did not stand on the command line, each with the variable or the key that set it.
    #[arg(skip)]
    places: Places,
}

/// The value of `--cache` that turns off a cache from a variable or the file.
const NO_CACHE: &str = "never";

fn cache(place: PathBuf) -> PathBuf {
    let is_directory = place != Path::new(NO_CACHE) && !place.to_string_lossy().contains("://");
    if is_directory { values::anchored(place) } else { place }
}

impl Settings {
    /// The long option `name`, given without its dashes.
    pub fn find(name: &str) -> Option<Arg> {
        Self::command().get_arguments().find(|arg| arg.get_long() == Some(name)).cloned()
    }

    /// Whether a word such as `--workers=a` is one of these options.
    pub fn has_option(word: &[u8]) -> bool {
        let name = word.strip_prefix(b"--").and_then(|option| option.split_str("=").next());
        name.is_some_and(|name| Self::find(&name.to_str_lossy()).is_some())
    }

    /// The long option that this name is a slip of.
    pub fn meant_by(name: &str) -> Option<String> {
        options::slip_of(name, Self::command().get_arguments().filter_map(Arg::get_long)).map(str::to_owned)
    }

    /// This user's variables and configuration file.
    pub fn defaults() -> Result<Defaults, String> {
        Ok(Defaults { config: Config::of_user()?, ..Defaults::of_environment() })
    }

    pub fn resolve(command_line: &[OsString], defaults: &Defaults) -> Result<Self, String> {
        // Setting the parser up would be a fair part of a make that has nothing to do.
        let has_variables = defaults.variables.iter().any(|(name, _)| name != PARENT);
        if command_line.is_empty() && !has_variables && defaults.config.is_none() {
            return Ok(Self::default());
        }
        let mut command = Self::command();
        let (matches, places) = defaults.under(&mut command, PREFIX, command_line)?;
        let mut settings = Self::from_arg_matches(&matches).map_err(|error| error.to_string())?;
        settings.cache.take_if(|place| *place == Path::new(NO_CACHE));
        let is_typed = |option: &str| {
            command_line.iter().any(|word| word.to_string_lossy().split('=').next() == Some(option))
        };
        settings.workers_on_command_line = is_typed("--workers");
        settings.remote_on_command_line = is_typed("--remote");
        if settings.workers.as_deref().is_some_and(ferry_pods::Service::is_among) {
            settings.kube_search = ferry_pods::search_path();
        }
        settings.inherited = inherited(&command, &matches);
        settings.variables = settings.inherited.clone();
        settings.misspelt = defaults.misspelt(&command, PREFIX);
        settings.places = places;
        settings.places.retain(|option, _| !is_typed(&format!("--{option}")));
        // The file's dialect is for the top make. One below has its parent's to go by.
        let is_from_file = settings.places.get("dialect").is_some_and(|place| place != DIALECT);
        if is_from_file && defaults.variables.iter().any(|(name, _)| name == PARENT) {
            settings.dialect = None;
            settings.inherited.retain(|(name, _)| name != DIALECT.as_bytes());
        }
        Ok(settings)
    }

    /// For an option that has a value: whether that stood on the command line.
    pub fn is_typed(&self, option: &str) -> bool {
        !self.places.contains_key(option)
    }

    /// The way into the cluster of `k8s://` workers. Starts `ferry-kube`, and waits for it to read the kubeconfig.
    pub fn kubernetes(&self) -> Result<Arc<ferry_pods::Cluster>, String> {
        let choice = ferry_pods::Choice {
            file: self.kubeconfig.as_ref().map(OsString::from),
            search: self.kube_search.iter().map(OsString::from).collect(),
            context: self.kube_context.clone(),
        };
        ferry_pods::Cluster::open(&choice).map(Arc::new).map_err(|why| ferry_exec::printable(&why))
    }

    /// How a message names the source of an option's value.
    pub fn place_of(&self, option: &str) -> String {
        self.places.get(option).cloned().unwrap_or_else(|| format!("--{option}"))
    }
}

/// A sub-make reads the file again, so a list drops what it has twice, or it would grow at each level.
fn inherited(command: &Command, matches: &ArgMatches) -> Vec<Variable> {
    let variable = |(option, written): (&Arg, Vec<&OsStr>)| {
        // Its `!=` commands may run makes, which must not print their graphs.
        let name = option.get_long().filter(|name| *name != "graph")?;
        let paths = matches.try_get_many::<PathBuf>(option.get_id().as_str()).ok().flatten();
        let items = paths.map_or(written, |paths| paths.map(|path| path.as_os_str()).collect());
        let distinct = items.iter().enumerate().filter(|(position, item)| !items[..*position].contains(item));
        let separator = option.get_value_delimiter().map(String::from).unwrap_or_default();
        // The directory that anchors a path may have a colon in its name.
        let colon = if separator == ":" { COLON_IN_PATH } else { b':' };
        let value =
            bstr::join(separator, distinct.map(|(_, item)| item.as_encoded_bytes().replace(":", [colon])));
        Some((options::variable_of(PREFIX, name).into_bytes(), value))
    };
    options::given(command, matches).filter_map(variable).collect()
}
