//! Which workers a command is about, and the identity to reach them with: the same settings as `ferry`'s.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::Args;
use ferry_remote::{Address, Probe};
use ferry_tls::{Identity, Role};

use super::Result;
use crate::settings::Settings;

#[derive(Args)]
pub struct Choice {
    /// Workers, comma-separated [default: as for ferry, from FERRY_WORKERS or config.toml]
    #[arg(long, value_name = "LIST")]
    pub workers: Option<String>,
    /// A client's identity [default: as for ferry, from FERRY_TLS or config.toml]
    #[arg(long, value_name = "DIR")]
    tls: Option<PathBuf>,
}

pub struct Cluster {
    /// Workers that are always there, by name and port.
    pub hosts: Vec<(String, u16)>,
    /// Words of `--workers` for those that a build starts.
    pub transient: Vec<String>,
    pub tls: Option<PathBuf>,
}

impl Choice {
    pub fn resolve(self) -> Result<Cluster> {
        let given =
            [("--workers", self.workers.map(OsString::from)), ("--tls", self.tls.map(OsString::from))];
        let words: Vec<_> =
            given.into_iter().filter_map(|(name, value)| Some([name.into(), value?])).flatten().collect();
        let settings = Settings::resolve(&words)?;
        let list = settings
            .workers
            .ok_or("no workers are named; give --workers host[:port], or set FERRY_WORKERS")?;
        let mut cluster = Cluster { hosts: Vec::new(), transient: Vec::new(), tls: settings.tls };
        for address in Address::parse_list(&list)? {
            match address {
                Address::Host { name, port } => cluster.hosts.push((name, port)),
                Address::Embedded { number: 1, of } => cluster.transient.push(format!("embedded:{of}")),
                Address::Embedded { .. } => {}
                Address::Ssh(_) | Address::Farm(_) => cluster.transient.push(address.to_string()),
            }
        }
        Ok(cluster)
    }
}

impl Cluster {
    pub fn identity(&self) -> Result<Identity> {
        let missing =
            "no identity is named; give --tls DIR/client, after `ferryctl init DIR`, or set FERRY_TLS";
        Ok(Identity::load(self.tls.as_ref().ok_or(missing)?, Role::Client)?)
    }

    /// The hosts, for a command that can do nothing with the others.
    pub fn lasting(&self) -> Result<&[(String, u16)]> {
        for word in &self.transient {
            eprintln!("ferryctl: {word} is left out, since only a build reaches it; `doctor` can try it");
        }
        if self.hosts.is_empty() { Err("no worker is named by host[:port]".into()) } else { Ok(&self.hosts) }
    }
}

/// The worker's socket address, or its name if that gave none.
pub fn address_of(probe: &Probe) -> String {
    probe.socket.map_or_else(|| probe.name.clone(), |socket| socket.to_string())
}
