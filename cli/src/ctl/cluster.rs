//! Which workers a command is about, and the identity to reach them with.

use ferry_remote::{Address, Probe};
use ferry_tls::{Identity, Role};

use super::outcome::{Result, complain};
use crate::settings::Settings;

#[derive(Default)]
pub struct Cluster {
    /// Workers that are always there, by name and port.
    pub hosts: Vec<(String, u16)>,
    /// Words of `--workers` for those that a build starts.
    pub transient: Vec<String>,
}

impl Cluster {
    pub fn of(settings: &Settings) -> Result<Cluster> {
        let list = settings.workers.as_ref().ok_or("no workers are named; give --workers LIST")?;
        let mut cluster = Cluster::default();
        for address in Address::parse_list(list, &settings.place_of("workers"))? {
            match address {
                Address::Host { name, port } => cluster.hosts.push((name, port)),
                Address::Embedded { number: 1, of } => cluster.transient.push(format!("embedded:{of}")),
                Address::Embedded { .. } => {}
                Address::Ssh(_) | Address::Farm(_) => cluster.transient.push(address.to_string()),
            }
        }
        Ok(cluster)
    }

    /// The hosts, for a command that can do nothing with the others.
    pub fn lasting(&self) -> Result<&[(String, u16)]> {
        for word in &self.transient {
            complain(format_args!("{word} is left out, since only a build reaches it; `doctor` can try it"));
        }
        if self.hosts.is_empty() { Err("no worker is named by host[:port]".into()) } else { Ok(&self.hosts) }
    }
}

pub fn identity(settings: &Settings) -> Result<Identity> {
    Ok(crate::identity::load(settings.tls.as_deref(), Role::Client)?)
}

/// The worker's socket address, or its name if that gave none.
pub fn address_of(probe: &Probe) -> String {
    probe.socket.map_or_else(|| probe.name.clone(), |socket| socket.to_string())
}
