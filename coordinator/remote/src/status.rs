//! Asking workers how they are, and telling them to drain, outside any build.

use std::io;
use std::net::SocketAddr;

use ferry_tls::Identity;
use tokio::task::JoinSet;

use crate::address::Address;
use crate::connection::{Endpoint, Redial, Trouble, WorkerStatus};

/// What one socket address of a name answered.
#[derive(Clone, Debug)]
pub struct Probe {
    /// `host:port`, as it was asked for.
    pub name: String,
    /// None if the name could not be resolved.
    pub socket: Option<SocketAddr>,
    pub status: Result<WorkerStatus, Trouble>,
}

/// One probe for each worker behind each name, and one for each address that failed.
pub fn survey(hosts: &[(String, u16)], identity: &Identity) -> io::Result<Vec<Probe>> {
    call_all(hosts, identity, false)
}

/// Drains the worker at each address of each name.
pub fn drain(hosts: &[(String, u16)], identity: &Identity) -> io::Result<Vec<Probe>> {
    call_all(hosts, identity, true)
}

fn call_all(hosts: &[(String, u16)], identity: &Identity, drain: bool) -> io::Result<Vec<Probe>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let mut probes = runtime.block_on(async {
        let mut probes = Vec::new();
        let mut calls = JoinSet::new();
        for (host, port) in hosts {
            let name = Address::Host { name: host.clone(), port: *port }.to_string();
            match Endpoint::resolve(host, *port).await {
                Ok(sockets) => {
                    for socket in sockets {
                        calls.spawn(call(name.clone(), socket, identity.clone(), drain));
                    }
                }
                Err(trouble) => probes.push(Probe { name, socket: None, status: Err(trouble) }),
            }
        }
        probes.extend(calls.join_all().await.into_iter().flatten());
        probes
    });
    runtime.shutdown_background();
    probes.sort_by(|one, other| (&one.name, one.socket).cmp(&(&other.name, other.socket)));
    // A worker may listen in only one of its name's address families, or be reached through both.
    let family = |probe: &Probe| probe.socket.map(|socket| socket.is_ipv4());
    let answered: Vec<_> = probes
        .iter()
        .filter(|probe| probe.status.is_ok())
        .map(|probe| (probe.name.clone(), family(probe)))
        .collect();
    let mut instances = std::collections::HashSet::new();
    probes.retain(|probe| match &probe.status {
        Ok(status) => instances.insert(status.instance),
        Err(_) => {
            answered.contains(&(probe.name.clone(), family(probe)))
                || answered.iter().all(|(name, _)| *name != probe.name)
        }
    });
    Ok(probes)
}

async fn call(name: String, socket: SocketAddr, identity: Identity, drain: bool) -> Vec<Probe> {
    let mut found = Vec::new();
    let mut redial = Redial::default();
    while found.is_empty() || (!drain && redial.goes_on()) {
        let ask = async {
            let mut endpoint = Endpoint::dial(socket, &identity).await?;
            if drain { endpoint.drain().await } else { endpoint.status().await }
        };
        match ask.await {
            Ok(status) => found.extend(redial.is_news(Some(status.instance)).then_some(status)),
            Err(trouble) if found.is_empty() => {
                return vec![Probe { name, socket: Some(socket), status: Err(trouble) }];
            }
            Err(_) => break,
        }
    }
    found
        .into_iter()
        .map(|status| Probe { name: name.clone(), socket: Some(socket), status: Ok(status) })
        .collect()
}
