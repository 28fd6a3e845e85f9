//! Asking workers how they are, and telling them to drain, outside any build.

use std::collections::HashSet;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use ferry_pods::{Cluster, Pod, Service};
use ferry_tls::Identity;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use crate::address::Address;
use crate::connection::{Endpoint, MOST_CALLS, Redial, Trouble, WorkerStatus, service_name};

/// Workers that are there outside any build, and what it takes to reach them.
pub struct Targets {
    /// By name and port.
    pub hosts: Vec<(String, u16)>,
    pub services: Vec<Service>,
    pub identity: Identity,
    /// Needed where there are `services`.
    pub kubernetes: Option<Arc<Cluster>>,
}

/// Where one worker was called. As a word of `--workers`, it leads there again.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Socket(SocketAddr),
    /// `k8s://NAMESPACE/SERVICE/POD`
    Pod(String),
}

/// What one socket address of a name, or one pod of a Service, answered.
#[derive(Clone, Debug)]
pub struct Probe {
    /// The address as it was asked for.
    pub name: String,
    /// None if the name led nowhere.
    pub place: Option<Place>,
    pub status: Result<WorkerStatus, Trouble>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Errand {
    Status,
    Drain,
}

/// One probe for each worker behind each name, and one for each address that failed.
pub fn survey(targets: &Targets) -> io::Result<Vec<Probe>> {
    call_all(targets, Errand::Status)
}

/// Drains the worker at each address of each name, and in each pod of each Service.
pub fn drain(targets: &Targets) -> io::Result<Vec<Probe>> {
    call_all(targets, Errand::Drain)
}

fn call_all(targets: &Targets, errand: Errand) -> io::Result<Vec<Probe>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (mut probes, of_pods) =
        runtime.block_on(async { tokio::join!(call_hosts(targets, errand), call_services(targets, errand)) });
    runtime.shutdown_background();
    probes.extend(of_pods);
    probes.sort_by(|one, other| (&one.name, &one.place).cmp(&(&other.name, &other.place)));
    let mut instances = HashSet::new();
    probes.retain(|probe| probe.status.as_ref().ok().is_none_or(|status| instances.insert(status.instance)));
    Ok(probes)
}

async fn call_hosts(targets: &Targets, errand: Errand) -> Vec<Probe> {
    let mut probes = Vec::new();
    let mut calls = JoinSet::new();
    for (host, port) in &targets.hosts {
        match Endpoint::resolve(host, *port).await {
            Ok(sockets) => {
                for socket in sockets {
                    calls.spawn(call_socket(host.clone(), socket, targets.identity.clone(), errand));
                }
            }
            Err(trouble) => {
                let name = Address::Host { name: host.clone(), port: *port }.to_string();
                probes.push(Probe { name, place: None, status: Err(service_name::explain(host, trouble)) });
            }
        }
    }
    probes.extend(calls.join_all().await.into_iter().flatten());
    // A worker may listen in only one of its name's address families.
    let family = |probe: &Probe| matches!(probe.place, Some(Place::Socket(SocketAddr::V4(_))));
    let answered: Vec<_> = probes
        .iter()
        .filter(|probe| probe.status.is_ok())
        .map(|probe| (probe.name.clone(), family(probe)))
        .collect();
    probes.retain(|probe| {
        answered.contains(&(probe.name.clone(), family(probe)))
            || answered.iter().all(|(name, _)| *name != probe.name)
    });
    probes
}

async fn call_socket(host: String, socket: SocketAddr, identity: Identity, errand: Errand) -> Vec<Probe> {
    let name = Address::Host { name: host.clone(), port: socket.port() }.to_string();
    let probe = |status| Probe { name: name.clone(), place: Some(Place::Socket(socket)), status };
    let mut found = Vec::new();
    let mut redial = Redial::default();
    while found.is_empty() || (errand == Errand::Status && redial.goes_on()) {
        match errand.run(Endpoint::dial(socket, &identity).await).await {
            Ok(status) => found.extend(redial.is_news(Some(status.instance)).then_some(status)),
            Err(trouble) if found.is_empty() => {
                return vec![probe(Err(service_name::explain(&host, trouble)))];
            }
            Err(_) => break,
        }
    }
    found.into_iter().map(|status| probe(Ok(status))).collect()
}

async fn call_services(targets: &Targets, errand: Errand) -> Vec<Probe> {
    let mut probes = Vec::new();
    let Some(cluster) = &targets.kubernetes else { return probes };
    for service in &targets.services {
        let lack = match cluster.pods(service).await {
            Ok(pods) => {
                let answers = call_pods(cluster, service, pods.all, &targets.identity, errand).await;
                let lack = pods.lack.filter(|_| answers.is_empty());
                probes.extend(answers);
                lack
            }
            Err(problem) => Some(problem),
        };
        let status = lack.map(|problem| Err(Trouble::of_name(problem)));
        probes.extend(status.map(|status| Probe { name: service.to_string(), place: None, status }));
    }
    probes
}

/// A pod that is not ready may be draining, which is worth showing. If it does not answer, that is no fault.
async fn call_pods(
    cluster: &Arc<Cluster>,
    service: &Service,
    pods: Vec<Pod>,
    identity: &Identity,
    errand: Errand,
) -> Vec<Probe> {
    let turns = Arc::new(Semaphore::new(MOST_CALLS));
    let mut calls = JoinSet::new();
    for pod in pods {
        let turn = turns.clone().acquire_owned().await;
        let cluster = cluster.clone();
        let service = service.clone();
        let identity = identity.clone();
        calls.spawn(async move {
            let status = errand.run(Endpoint::dial_pod(&cluster, &service, &pod, &identity).await).await;
            drop(turn);
            let place = Some(Place::Pod(service.with_pod(&pod.name).to_string()));
            (pod.is_ready || status.is_ok()).then(|| Probe { name: service.to_string(), place, status })
        });
    }
    calls.join_all().await.into_iter().flatten().collect()
}

impl Errand {
    async fn run(self, dialled: Result<Endpoint, Trouble>) -> Result<WorkerStatus, Trouble> {
        match self {
            Self::Status => dialled?.status().await,
            Self::Drain => dialled?.drain().await,
        }
    }
}

impl std::fmt::Display for Place {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Socket(socket) => socket.fmt(out),
            Self::Pod(address) => address.fmt(out),
        }
    }
}
