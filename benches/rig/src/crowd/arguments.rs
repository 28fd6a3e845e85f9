//! The command line of `ferry-rig crowd`.

use std::net::SocketAddr;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Arguments {
    /// The directory that `ferryctl init` made
    #[arg(long)]
    pub tls: PathBuf,
    /// The real worker, on loopback
    #[arg(long)]
    pub real: SocketAddr,
    #[arg(long)]
    pub workers: u32,
    /// For each worker
    #[arg(long)]
    pub slots: u32,
    /// How long a job takes, on average
    #[arg(long)]
    pub seconds: f64,
}
