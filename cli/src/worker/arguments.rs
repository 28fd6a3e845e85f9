//! The command line of `ferry-worker`.

use std::path::PathBuf;

use clap::{Parser, ValueEnum};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Sandbox {
    /// A user namespace if the host allows one, else chroot
    Auto,
    /// A user namespace, which needs no privileges
    Namespace,
    /// chroot, which needs root with SYS_CHROOT, SETUID, SETGID and KILL
    Chroot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

/// Runs jobs for ferry. It needs no toolchain and no shared file system: each job's files come from its
/// coordinator. SIGTERM drains it: it finishes its jobs, takes no new ones, and exits.
#[derive(Debug, Parser)]
#[command(name = "ferry-worker", version)]
pub struct Arguments {
    /// The address and port to serve on
    #[arg(long, value_name = "ADDR", env = "FERRY_WORKER_LISTEN", default_value = "0.0.0.0:7477")]
    pub listen: String,
    /// This worker's identity, as `ferryctl init` writes it to DIR/worker
    #[arg(long, value_name = "DIR", env = "FERRY_WORKER_TLS")]
    pub tls: Option<PathBuf>,
    /// Jobs at one time [default: the cores that the CPU quota allows, with 512 MiB of memory for each]
    #[arg(long, value_name = "N", env = "FERRY_WORKER_SLOTS", value_parser = clap::value_parser!(u32).range(1..=2048))]
    pub slots: Option<u32>,
    /// Where files are kept and jobs run [default: under $XDG_CACHE_HOME/ferry/workers]
    #[arg(long, value_name = "DIR", env = "FERRY_WORKER_STORE")]
    pub store: Option<PathBuf>,
    /// The most that the store keeps, apart from the files of running jobs
    #[arg(long, value_name = "SIZE", env = "FERRY_WORKER_STORE_SIZE", default_value = "10G", value_parser = crate::size::parse)]
    pub store_size: u64,
    /// Serve /metrics, /healthz and /readyz here, without TLS
    #[arg(long, value_name = "ADDR", env = "FERRY_WORKER_METRICS")]
    pub metrics: Option<String>,
    /// A label that targets can require with .WORKER_LABELS
    #[arg(long, value_name = "NAME", env = "FERRY_WORKER_LABEL", value_delimiter = ',')]
    pub label: Vec<String>,
    /// How jobs are confined
    #[arg(long, value_name = "MODE", env = "FERRY_WORKER_SANDBOX", default_value = "auto")]
    pub sandbox: Sandbox,
    /// The form of the log on standard error
    #[arg(long, value_name = "FORMAT", env = "FERRY_WORKER_LOG_FORMAT", default_value = "text")]
    pub log_format: LogFormat,
    /// error, warn, info, or debug, which has a line for each job
    #[arg(long, value_name = "LEVEL", env = "FERRY_WORKER_LOG_LEVEL", default_value = "info")]
    pub log_level: tracing::Level,
    /// Serve one coordinator on standard input and output, as ssh:// workers do
    #[arg(long)]
    pub stdio: bool,

    /// Processes and threads of one job
    #[arg(long, value_name = "N", env = "FERRY_WORKER_JOB_PROCESSES", default_value = "4096", help_heading = LIMITS)]
    pub job_processes: usize,
    /// Memory of one job [default: nine tenths of the worker's]
    #[arg(long, value_name = "SIZE", env = "FERRY_WORKER_JOB_MEMORY", value_parser = crate::size::parse, help_heading = LIMITS)]
    pub job_memory: Option<u64>,
    /// Bytes that one job may write
    #[arg(long, value_name = "SIZE", env = "FERRY_WORKER_JOB_DISK", default_value = "64G", value_parser = crate::size::parse, help_heading = LIMITS)]
    pub job_disk: u64,

    /// Take jobs only while the machine is idle, run them at the lowest priority, and hand them back when it is not
    #[arg(long, env = "FERRY_WORKER_WHEN_IDLE", value_parser = clap::builder::BoolishValueParser::new(), help_heading = DESK)]
    pub when_idle: bool,
    /// The most cores that the owner's programs may keep busy
    #[arg(long, value_name = "CORES", env = "FERRY_WORKER_IDLE_LOAD", default_value = "0.5", help_heading = DESK)]
    pub idle_load: f64,
    /// The least memory that must be available
    #[arg(long, value_name = "SIZE", env = "FERRY_WORKER_IDLE_MEMORY", default_value = "1G", value_parser = crate::size::parse, help_heading = DESK)]
    pub idle_memory: u64,
    /// The least time since the owner's last input
    #[arg(long, value_name = "SECONDS", env = "FERRY_WORKER_IDLE_SECONDS", default_value = "300", help_heading = DESK)]
    pub idle_seconds: u64,
    /// Files, or directories of them, whose access time shows input [default: the terminals, and logind's word on the desktop]
    #[arg(long, value_name = "PATH", env = "FERRY_WORKER_IDLE_INPUT", value_delimiter = ':', help_heading = DESK)]
    pub idle_input: Vec<PathBuf>,
}

const LIMITS: &str = "Limits, past which a job goes back to its coordinator";
const DESK: &str = "On a borrowed desk";
