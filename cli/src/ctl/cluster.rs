//! Which workers a command is about, and the identity to reach them with.

use std::sync::Arc;

use ferry_pods::Service;
use ferry_remote::{Address, Place, Probe, Targets};
use ferry_tls::{Identity, Role};

use super::outcome::{Result, complain};
use crate::settings::Settings;

#[derive(Default)]
pub struct Cluster {
    /// Workers that are always there, by name and port.
    hosts: Vec<(String, u16)>,
    services: Vec<Service>,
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
                Address::Kubernetes(service) => cluster.services.push(service),
                Address::Embedded { number: 1, of } => cluster.transient.push(format!("embedded:{of}")),
                Address::Embedded { .. } => {}
                Address::Ssh(_) | Address::Farm(_) => cluster.transient.push(address.to_string()),
            }
        }
        Ok(cluster)
    }

    /// Whether any worker is there outside a build.
    pub fn has_lasting(&self) -> bool {
        !self.hosts.is_empty() || !self.services.is_empty()
    }

    /// None if no address needs a kubeconfig.
    pub fn kubernetes(&self, settings: &Settings) -> Result<Option<Arc<ferry_pods::Cluster>>> {
        Ok((!self.services.is_empty()).then(|| settings.kubernetes()).transpose()?)
    }

    pub fn targets(&self, identity: Identity, kubernetes: Option<Arc<ferry_pods::Cluster>>) -> Targets {
        Targets { hosts: self.hosts.clone(), services: self.services.clone(), identity, kubernetes }
    }

    /// The workers that are always there, for a command that can do nothing with the others.
    pub fn lasting(&self, settings: &Settings) -> Result<Targets> {
        for word in &self.transient {
            complain(format_args!("{word} is left out, since only a build reaches it; `doctor` can try it"));
        }
        if !self.has_lasting() {
            return Err("no worker is named by host[:port] or k8s://".into());
        }
        Ok(self.targets(identity(settings)?, self.kubernetes(settings)?))
    }
}

pub fn identity(settings: &Settings) -> Result<Identity> {
    Ok(crate::identity::load(settings.tls.as_deref(), Role::Client)?)
}

/// The worker's own address, or its name if that gave none.
pub fn address_of(probe: &Probe) -> String {
    probe.place.as_ref().map_or_else(|| probe.name.clone(), Place::to_string)
}
