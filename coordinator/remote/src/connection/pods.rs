//! Keeping each ready pod of a `k8s://` address in the pool.
//!
//! The API server only says whom to call. A session outlives its pod's place in the list, so a pod that is being deleted
//! finishes its jobs and says goodbye, as any drained worker does.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ferry_pods::{Cluster, Pod, Pods, Service, Watch};
use tokio::task::JoinSet;

use super::dial::{Endpoint, Stage, Trouble};
use super::fleet::Fleet;
use super::session;

const ROUND: Duration = Duration::from_millis(500);
/// Every call is a request to the API server, and a line in its audit log. So a pod that fails rests ever longer.
const FIRST_REST: Duration = Duration::from_secs(1);
const LONGEST_REST: Duration = Duration::from_secs(8);
/// A large pool is called in turns, or the API server would throttle this user.
pub const MOST_CALLS: usize = 32;
/// A failure that may pass, as when a pod is just being deleted, is told only when it has come so often.
const FAILURES_TO_TELL: u32 = 4;

enum Call {
    UnderWay { failures: u32 },
    Joined { instance: u64, again: Instant },
    Failed { trouble: Trouble, failures: u32, again: Instant },
}

struct Follower {
    fleet: Arc<Fleet>,
    /// Its address's place in `--workers`.
    index: usize,
    cluster: Arc<Cluster>,
    service: Service,
    /// As last heard. They are still called while the watch is broken.
    ready: Vec<Pod>,
    /// Why there are none, or why they are not known.
    lack: Option<Trouble>,
    /// The latest to each pod, by its name.
    calls: BTreeMap<String, Call>,
    under_way: JoinSet<(String, Result<u64, Trouble>)>,
    /// What the pool was last told of the address.
    recorded: Option<Result<(), Trouble>>,
}

/// Lasts as long as the build.
pub async fn keep(fleet: Arc<Fleet>, index: usize, service: Service) {
    let Some(cluster) = fleet.workspace.options.kubernetes.clone() else {
        return fleet.record(index, Err(Trouble::lasting(Stage::Name, "there is no kubeconfig")));
    };
    let mut watch = Watch::new(cluster.clone(), service.clone());
    let mut follower = Follower {
        fleet,
        index,
        cluster,
        service,
        ready: Vec::new(),
        lack: None,
        calls: BTreeMap::new(),
        under_way: JoinSet::new(),
        recorded: None,
    };
    loop {
        tokio::select! {
            news = watch.next() => follower.hear(news.map_err(Trouble::of_name)),
            Some(Ok((pod, answer))) = follower.under_way.join_next() => follower.note(pod, answer),
            () = tokio::time::sleep(ROUND) => {}
        }
        follower.call_pods();
        follower.record();
    }
}

impl Follower {
    fn hear(&mut self, news: Result<Pods, Trouble>) {
        match news {
            Ok(Pods { all, lack }) => {
                self.ready = all.into_iter().filter(|pod| pod.is_ready).collect();
                self.lack = lack.map(Trouble::of_name);
            }
            Err(trouble) => {
                if trouble.lasting && self.has_worker() {
                    let line = format!("cannot follow the pods of {}: {}", self.service, trouble.text);
                    self.fleet.workspace.notices.say_once(line);
                }
                self.lack = Some(trouble);
            }
        }
    }

    fn note(&mut self, pod: String, answer: Result<u64, Trouble>) {
        let before = if let Some(Call::UnderWay { failures }) = self.calls.get(&pod) { *failures } else { 0 };
        let call = match answer {
            Ok(instance) => {
                // The pool takes an address for unreached from the time that one of its workers is lost.
                self.recorded = None;
                Call::Joined { instance, again: Instant::now() + FIRST_REST }
            }
            Err(trouble) => {
                let rest = FIRST_REST.saturating_mul(2u32.saturating_pow(before)).min(LONGEST_REST);
                Call::Failed { trouble, failures: before + 1, again: Instant::now() + rest }
            }
        };
        self.calls.insert(pod, call);
    }

    fn is_in_pool(&self, call: &Call) -> bool {
        matches!(call, Call::Joined { instance, .. } if self.fleet.has(*instance))
    }

    fn has_worker(&self) -> bool {
        self.calls.values().any(|call| self.is_in_pool(call))
    }

    fn call_pods(&mut self) {
        let mut calls = std::mem::take(&mut self.calls);
        calls.retain(|name, call| {
            matches!(call, Call::UnderWay { .. })
                || self.is_in_pool(call)
                || self.ready.iter().any(|pod| pod.name == *name)
        });
        for pod in &self.ready {
            let failures = match calls.get(&pod.name) {
                _ if self.under_way.len() >= MOST_CALLS => break,
                Some(Call::UnderWay { .. }) => continue,
                Some(Call::Joined { again, .. } | Call::Failed { again, .. }) if Instant::now() < *again => {
                    continue;
                }
                Some(call) if self.is_in_pool(call) => continue,
                Some(Call::Failed { failures, .. }) => *failures,
                Some(Call::Joined { .. }) | None => 0,
            };
            calls.insert(pod.name.clone(), Call::UnderWay { failures });
            let call = self.call(pod.clone());
            self.under_way.spawn(call);
        }
        self.calls = calls;
    }

    /// Gives the pod's name, and the instance that is then in the pool.
    fn call(&self, pod: Pod) -> impl Future<Output = (String, Result<u64, Trouble>)> + use<> {
        let fleet = self.fleet.clone();
        let cluster = self.cluster.clone();
        let service = self.service.clone();
        let index = self.index;
        async move {
            let join = async {
                let endpoint = Endpoint::dial_pod(&cluster, &service, &pod, fleet.identity()?).await?;
                Ok(session::open(&fleet, endpoint, index, |_| pod.name.clone()).await?.0)
            };
            let answer = join.await;
            (pod.name, answer)
        }
    }

    fn failures(&self) -> impl Iterator<Item = (&String, &Trouble, u32)> {
        self.calls.iter().filter_map(|(pod, call)| match call {
            Call::Failed { trouble, failures, .. } => Some((pod, trouble, *failures)),
            _ => None,
        })
    }

    /// None while a call may yet succeed.
    fn verdict(&self) -> Option<Result<(), Trouble>> {
        if self.has_worker() {
            return Some(Ok(()));
        }
        if self.failures().count() < self.calls.len() {
            return None;
        }
        // As long as one pod may recover, the address has not refused for good.
        let hopeful = self.failures().min_by_key(|(_, trouble, _)| trouble.lasting);
        let of_pod = hopeful.map(|(pod, trouble, _)| Trouble {
            text: format!("pod {pod}: {}", trouble.text),
            ..trouble.clone()
        });
        self.lack.clone().or(of_pod).map(Err)
    }

    fn record(&mut self) {
        let Some(verdict) = self.verdict() else { return };
        if verdict.is_ok() {
            for (pod, trouble, failures) in self.failures() {
                if trouble.lasting || failures >= FAILURES_TO_TELL {
                    self.fleet.refuse(pod, trouble);
                }
            }
        }
        if self.recorded.as_ref() != Some(&verdict) {
            self.fleet.record(self.index, verdict.clone());
            self.recorded = Some(verdict);
        }
    }
}
