//! The command line of `ferry-worker`.

use std::ffi::OsString;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use clap::{CommandFactory, FromArgMatches, Parser, ValueEnum};
use ferry_proto::DEFAULT_PORT;

use crate::options::{self, Defaults, Stop, values};

/// Of the options' variables.
const PREFIX: &str = "FERRY_WORKER_";
const METRICS_PORT: u16 = 7478;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Sandbox {
    /// A user namespace if the host allows one, else chroot, else landlock
    Auto,
    /// A user namespace, which needs no privileges
    Namespace,
    /// chroot, which needs root with SYS_CHROOT, SETUID, SETGID and KILL
    Chroot,
    /// Landlock, which needs neither privileges nor user namespaces
    Landlock,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum LogLevel {
    Error,
    Warn,
    Info,
    /// With a line for each job
    Debug,
}

/// Runs jobs for ferry. It needs no toolchain and no shared file system: each job's files come from its
/// coordinator. SIGTERM drains it: it finishes its jobs, takes no new ones, and exits.
#[derive(Debug, Parser)]
#[command(name = "ferry-worker", version, args_override_self = true, mut_args = values::as_switch)]
#[command(after_help = "Each option is also a variable: --store-size is FERRY_WORKER_STORE_SIZE.")]
pub struct Arguments {
    /// The address and port to serve on; without an address, all those of IPv6 and IPv4
    #[arg(long, value_name = "ADDR", default_value = ":7477", value_parser = values::listening(DEFAULT_PORT))]
    pub listen: String,
    /// This worker's identity, as `ferryctl init` writes it to DIR/worker
    #[arg(long, value_name = "DIR", value_parser = values::path())]
    pub tls: Option<PathBuf>,
    /// Jobs at one time [default: the cores that the CPU quota allows, with 512 MiB of memory for each]
    #[arg(long, value_name = "N", value_parser = values::count(1..=2048))]
    pub slots: Option<u32>,
    /// Where files are kept and jobs run [default: under $XDG_CACHE_HOME/ferry/workers]
    #[arg(long, value_name = "DIR", value_parser = values::path())]
    pub store: Option<PathBuf>,
    /// The most that the store keeps, apart from the files of running jobs
    #[arg(long, value_name = "SIZE", default_value = "10G", value_parser = values::size)]
    pub store_size: u64,
    /// The most that the store, the slots and their jobs take together; a job that does not fit goes back to its coordinator
    #[arg(long, value_name = "SIZE", value_parser = volume_size)]
    pub volume_size: Option<u64>,
    /// Delete what a worker of another user has left in --store, and start a new store there
    #[arg(long)]
    pub replace_store: bool,
    /// Serve /metrics, /healthz and /readyz here, without TLS; the port is 7478 unless given
    #[arg(long, value_name = "ADDR", value_parser = values::listening(METRICS_PORT))]
    pub metrics: Option<String>,
    /// A label that targets can require with .WORKER_LABELS
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    pub label: Vec<String>,
    /// How jobs are confined
    #[arg(long, value_name = "MODE", default_value = "auto")]
    pub sandbox: Sandbox,
    /// The user and group ids that jobs run as, one for each slot, where the worker is root
    #[arg(long, value_name = "FIRST-LAST", default_value = "60706-61183", value_parser = ids)]
    pub job_ids: RangeInclusive<u32>,
    /// Let no job answer its own system calls, nor change its copy of libc in memory to do so; this is slower
    #[arg(long)]
    pub trace_every_call: bool,
    /// The form of the log on standard error
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub log_format: LogFormat,
    /// How much is logged
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    pub log_level: LogLevel,
    /// Serve one coordinator on standard input and output, as ssh:// workers do
    #[arg(long, hide = true)]
    pub stdio: bool,

    /// Processes and threads of one job
    #[arg(long, value_name = "N", default_value = "4096", value_parser = values::count(1..=u32::MAX), help_heading = LIMITS)]
    pub job_processes: u32,
    /// Memory of one job [default: nine tenths of the worker's]
    #[arg(long, value_name = "SIZE", value_parser = values::size, help_heading = LIMITS)]
    pub job_memory: Option<u64>,
    /// Bytes that one job may write
    #[arg(long, value_name = "SIZE", default_value = "64G", value_parser = values::size, help_heading = LIMITS)]
    pub job_disk: u64,

    /// Take jobs only while the machine is idle, run them at the lowest priority, and hand them back when it is not
    #[arg(long, help_heading = DESK)]
    pub when_idle: bool,
    /// The most cores that the owner's programs may keep busy
    #[arg(long, value_name = "CORES", default_value = "0.5", value_parser = values::cores, help_heading = DESK)]
    pub idle_load: f64,
    /// The least memory that must be available
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = values::size, help_heading = DESK)]
    pub idle_memory: u64,
    /// The least time since the owner's last input
    #[arg(long, value_name = "N", default_value = "300", value_parser = values::count(0..=u32::MAX), help_heading = DESK)]
    pub idle_seconds: u32,
    /// Files, or directories of them, whose access time shows input [default: the terminals, and logind's word on the desktop]
    #[arg(long, value_name = "PATH", value_delimiter = ':', value_parser = values::path(), help_heading = DESK)]
    pub idle_input: Vec<PathBuf>,

    /// Warnings of variables that were probably meant to be options.
    #[arg(skip)]
    pub misspelt: Vec<String>,
}

impl Arguments {
    pub fn resolve(words: &[OsString], defaults: &Defaults) -> Result<Self, Stop> {
        let mut command = Self::command();
        // First alone, so that a bad variable does not stand in the way of `--help`.
        options::parse(&mut command, words)?;
        let (matches, _) = defaults.under(&mut command, PREFIX, words).map_err(Stop::Refusal)?;
        let arguments = Self::from_arg_matches(&matches).map_err(|error| Stop::Refusal(error.to_string()))?;
        Ok(Self { misspelt: defaults.misspelt(&command, PREFIX), ..arguments })
    }
}

fn volume_size(text: &str) -> Result<u64, &'static str> {
    values::size(text).ok().filter(|&bytes| bytes >= 1 << 20).ok_or("a size of at least 1M, as in 16G")
}

/// Root's id is none to give, and the highest stands for no id at all.
fn ids(text: &str) -> Result<RangeInclusive<u32>, &'static str> {
    let range = text.split_once('-').and_then(|(first, last)| Some(first.parse().ok()?..=last.parse().ok()?));
    let is_sound =
        |range: &RangeInclusive<u32>| !range.is_empty() && *range.start() > 0 && *range.end() < u32::MAX;
    range.filter(is_sound).ok_or("two ids above 0, as in 60706-61183")
}

const LIMITS: &str = "Limits, past which a job goes back to its coordinator";
const DESK: &str = "On a borrowed desk";
