//! Finding the workers behind each address, and finding them again for as long as the build lasts.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use ferry_exec::printable;
use ferry_proto::Welcome;
use tokio::task::JoinSet;

use super::balancer::Redial;
use super::dial::{Endpoint, Stage, Trouble};
use super::fleet::Fleet;
use super::{pods, process, service_name, session};
use crate::address::Address;

const ROUND: Duration = Duration::from_secs(1);
/// How long an address rests after it has given nothing new: while jobs wait, and while none does.
const REST: [Duration; 2] = [Duration::from_secs(3), Duration::from_secs(30)];
/// A large pool's addresses rest longer, or their handshakes would take a share of the coordinator's time.
const REST_FOR_EACH_WORKER: Duration = Duration::from_millis(250);
const MOST_RESTARTS: u32 = 5;

/// Lasts as long as the build, or until the address is given up. `index` is its place in `--workers`.
pub async fn keep(fleet: Arc<Fleet>, index: usize, address: Address) {
    let finder = Finder { fleet, index };
    match address {
        Address::Host { name, port } => finder.keep_host(name, port).await,
        Address::Kubernetes(service) => pods::keep(finder.fleet, index, service).await,
        address => finder.keep_process(address).await,
    }
}

#[derive(Clone)]
struct Finder {
    fleet: Arc<Fleet>,
    /// Its address's place in `--workers`.
    index: usize,
}

/// What the last visit to a socket address found.
struct Visit {
    at: Instant,
    /// The instances of the workers behind it.
    found: Result<Vec<u64>, Trouble>,
}

impl Finder {
    fn record(&self, answer: Result<(), Trouble>) {
        self.fleet.record(self.index, answer);
    }

    async fn keep_process(self, address: Address) {
        for restart in 0..=MOST_RESTARTS {
            let endpoint = match &address {
                Address::Ssh(login) => process::ssh(&self.fleet, login).await,
                Address::Embedded { of, .. } => process::embedded(&self.fleet, *of).await,
                Address::Host { .. } | Address::Kubernetes(_) | Address::Farm(_) => return,
            };
            match async { session::open(&self.fleet, endpoint?, self.index, |_| address.to_string()).await }
                .await
            {
                Ok((_, listening)) => {
                    self.record(Ok(()));
                    let _ = listening.await;
                }
                Err(trouble) if trouble.lasting => return self.record(Err(trouble)),
                Err(trouble) => self.record(Err(trouble)),
            }
            tokio::time::sleep(ROUND * (1 << restart)).await;
        }
    }

    async fn keep_host(self, name: String, port: u16) {
        let mut visits = HashMap::<SocketAddr, Visit>::new();
        loop {
            match Endpoint::resolve(&name, port).await {
                Ok(sockets) => self.visit_all(&name, &sockets, &mut visits).await,
                Err(_) if visits.values().any(|visit| self.has_worker_of(visit)) => {}
                Err(trouble) => self.record(Err(service_name::explain(&name, trouble))),
            }
            tokio::time::sleep(ROUND).await;
        }
    }

    fn has_worker_of(&self, visit: &Visit) -> bool {
        visit.found.iter().flatten().any(|&instance| self.fleet.has(instance))
    }

    async fn visit_all(&self, host: &str, sockets: &[SocketAddr], visits: &mut HashMap<SocketAddr, Visit>) {
        visits.retain(|socket, _| sockets.contains(socket));
        // A name with one address in each family is one machine.
        let several = sockets.iter().filter(|socket| socket.is_ipv4()).count() > 1
            || sockets.iter().filter(|socket| socket.is_ipv6()).count() > 1;
        let name = |socket: &SocketAddr| {
            if several {
                socket.to_string()
            } else {
                self.fleet.workspace.options.addresses[self.index].to_string()
            }
        };
        let rest = REST[usize::from(self.fleet.backlog.load(Relaxed) == 0)];
        let crowded = rest.max(REST_FOR_EACH_WORKER * self.fleet.len() as u32);
        let mut calls = JoinSet::new();
        for &socket in sockets {
            let known = match visits.get(&socket) {
                Some(Visit { at, found: Ok(found) })
                    if found.iter().all(|&instance| self.fleet.has(instance)) =>
                {
                    if at.elapsed() < if found.len() == 1 { crowded } else { rest } {
                        continue;
                    }
                    found.clone()
                }
                Some(Visit { at, found: Err(Trouble { lasting: true, .. }) }) if at.elapsed() < REST[0] => {
                    continue;
                }
                _ => Vec::new(),
            };
            let finder = self.clone();
            let name = name(&socket);
            calls.spawn(async move { (socket, finder.visit(socket, name, known).await) });
        }
        visits.extend(
            calls
                .join_all()
                .await
                .into_iter()
                .map(|(socket, found)| (socket, Visit { at: Instant::now(), found })),
        );
        let troubles =
            || visits.iter().filter_map(|(socket, visit)| Some((socket, visit.found.as_ref().err()?)));
        match troubles().max_by_key(|(_, trouble)| trouble.stage) {
            Some((_, worst)) if troubles().count() == visits.len() => {
                self.record(Err(service_name::explain(host, worst.clone())))
            }
            _ => {
                for (socket, trouble) in troubles().filter(|(_, trouble)| trouble.lasting) {
                    self.fleet.refuse(&socket.to_string(), trouble);
                }
            }
        }
    }

    /// Gives the instances behind the address, of which `known` are in the pool already.
    async fn visit(&self, socket: SocketAddr, name: String, known: Vec<u64>) -> Result<Vec<u64>, Trouble> {
        let mut redial = Redial::again(known);
        let mut unfit = None;
        while redial.goes_on() {
            let instance = match self.call(socket, &name, !redial.found.is_empty()).await {
                Ok(instance) => Some(instance),
                Err(trouble) if trouble.stage > Stage::Certificate => {
                    unfit = Some(trouble);
                    None
                }
                Err(trouble) if redial.found.is_empty() => return Err(trouble),
                Err(_) => break,
            };
            if redial.is_news(instance) {
                self.record(Ok(()));
            }
        }
        let found = redial.found;
        match unfit {
            Some(trouble) if found.is_empty() => return Err(trouble),
            Some(trouble) => self.fleet.refuse(&format!("behind {name}"), &trouble),
            None => {}
        }
        Ok(found)
    }

    /// Gives the instance that answered, which is then in the pool.
    async fn call(&self, socket: SocketAddr, name: &str, likely_known: bool) -> Result<u64, Trouble> {
        let mut endpoint = Endpoint::dial(socket, self.fleet.identity()?).await?;
        if likely_known {
            let instance = endpoint.status().await?.instance;
            if self.fleet.has(instance) {
                return Ok(instance);
            }
        }
        // A pod's address is a balancer's, or will soon be another pod's. Its name is what `kubectl logs` takes.
        let name =
            |worker: &Welcome| if worker.pod.is_empty() { name.to_owned() } else { printable(&worker.pod) };
        Ok(session::open(&self.fleet, endpoint, self.index, name).await?.0)
    }
}
