//! A Service's EndpointSlices, as far as ferry reads them, and the pods that they come to.

use std::collections::BTreeMap;

use ferry_pods::{Pod, Pods, Port, Problem, Service, is_pod_name};
use serde::Deserialize;

/// The chart's name for the workers' port.
const USUAL_PORT: &str = "grpc";

#[derive(Deserialize)]
pub struct Slices {
    pub metadata: Metadata,
    items: Option<Vec<Slice>>,
}

#[derive(Clone, Deserialize)]
pub struct Slice {
    metadata: Metadata,
    endpoints: Option<Vec<Endpoint>>,
    ports: Option<Vec<SlicePort>>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Metadata {
    name: String,
    pub resource_version: String,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Endpoint {
    conditions: Conditions,
    target_ref: Target,
}

#[derive(Clone, Default, Deserialize)]
struct Conditions {
    ready: Option<bool>,
    terminating: Option<bool>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
struct Target {
    kind: String,
    name: String,
}

#[derive(Clone, Deserialize)]
struct SlicePort {
    name: Option<String>,
    port: Option<u16>,
}

impl Slices {
    pub fn is_empty(&self) -> bool {
        self.items.as_ref().is_none_or(Vec::is_empty)
    }

    pub fn put(&mut self, slice: Slice) {
        self.remove(&slice);
        self.items.get_or_insert_default().push(slice);
    }

    pub fn remove(&mut self, slice: &Slice) {
        self.items.get_or_insert_default().retain(|known| known.metadata.name != slice.metadata.name);
    }

    /// A pod is in two slices if it has two families of address, or while it is moved from one to another.
    pub fn pods(&self, service: &Service) -> Pods {
        let mut found = BTreeMap::<&str, Pod>::new();
        let mut no_port = None;
        for slice in self.items.iter().flatten() {
            for endpoint in slice.endpoints.iter().flatten().filter(|endpoint| endpoint.is_meant_by(service))
            {
                match slice.port(service) {
                    Ok(port) => {
                        let name = &endpoint.target_ref.name;
                        let pod = Pod { name: name.clone(), port, is_ready: false };
                        found.entry(name).or_insert(pod).is_ready |= endpoint.is_ready();
                    }
                    Err(problem) => no_port = Some(problem),
                }
            }
        }
        let all = Vec::from_iter(found.into_values());
        let lack = match no_port {
            _ if all.iter().any(|pod| pod.is_ready) => None,
            Some(problem) if all.is_empty() => Some(problem),
            _ => Some(none_ready(service, all.len())),
        };
        Pods { all, lack }
    }
}

fn none_ready(Service { namespace, name, pod, .. }: &Service, unready: usize) -> Problem {
    let cause = match (pod, unready) {
        (Some(pod), 0) => format!("Service {name} has no pod {pod}"),
        (Some(pod), _) => format!("pod {pod} is not ready"),
        (None, 0) => format!("Service {name} has no ready pods"),
        (None, _) => format!("Service {name} has no ready pods, and {unready} not ready"),
    };
    Problem::passing(format!("{cause}; see `kubectl -n {namespace} get pods`"))
}

impl Slice {
    fn port(&self, service: &Service) -> Result<u16, Problem> {
        let ports = self.ports.iter().flatten();
        let ports = Vec::from_iter(ports.filter_map(|it| Some((it.name.as_deref().unwrap_or(""), it.port?))));
        let named = |wanted: &str| ports.iter().find(|(name, _)| *name == wanted).map(|(_, number)| *number);
        let chosen = match (&service.port, &ports[..]) {
            (None, [(_, only)]) => Some(*only),
            (None, _) => named(USUAL_PORT),
            (Some(Port::Name(name)), _) => named(name),
            // A headless Service need not list any port.
            (Some(Port::Number(number)), []) => Some(*number),
            (Some(Port::Number(number)), _) => ports.iter().any(|(_, it)| it == number).then_some(*number),
        };
        chosen.ok_or_else(|| {
            let Service { namespace, name, port, .. } = service;
            let wanted = port.as_ref().map_or(USUAL_PORT.to_owned(), Port::to_string);
            let known = Vec::from_iter(ports.iter().map(|(name, number)| format!("{name} {number}")));
            let known = if known.is_empty() { "none".to_owned() } else { known.join(", ") };
            Problem::lasting(format!(
                "the pods of Service {name} have no port {wanted} (they have {}); write k8s://{namespace}/{name}:PORT",
                known.trim_start()
            ))
        })
    }
}

impl Endpoint {
    /// Only a pod's port can be forwarded.
    fn is_meant_by(&self, service: &Service) -> bool {
        let Target { kind, name } = &self.target_ref;
        kind == "Pod" && is_pod_name(name) && service.pod.as_ref().is_none_or(|wanted| wanted == name)
    }

    /// Under `publishNotReadyAddresses` even a pod that is being deleted is called ready.
    fn is_ready(&self) -> bool {
        self.conditions.ready.unwrap_or(true) && !self.conditions.terminating.unwrap_or(false)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn endpoint(name: &str, conditions: Value) -> Value {
        json!({"conditions": conditions, "targetRef": {"kind": "Pod", "name": name}})
    }

    fn pods(address: &str, slices: Value) -> Pods {
        let slices: Slices = serde_json::from_value(json!({"metadata": {}, "items": slices})).unwrap();
        slices.pods(&Service::parse(address).unwrap().unwrap())
    }

    #[test]
    fn each_pod_counts_once_and_only_a_lasting_one_is_ready() {
        let endpoints = json!([
            endpoint("a", json!({})),
            endpoint("b", json!({"ready": false})),
            endpoint("c", json!({"ready": true, "terminating": true})),
            endpoint("../d", json!({})),
            {"addresses": ["10.0.0.1"]},
        ]);
        let slice = json!({"metadata": {}, "endpoints": endpoints, "ports": [{"port": 1}]});
        let found =
            pods("k8s://n/s", json!([slice, slice, {"metadata": {}, "endpoints": null, "ports": null}]));
        let states = Vec::from_iter(found.all.iter().map(|pod| (pod.name.as_str(), pod.is_ready)));
        assert_eq!((states, found.lack), (vec![("a", true), ("b", false), ("c", false)], None));
        assert!(pods("k8s://n/s/b", json!([slice])).lack.unwrap().text.starts_with("pod b is not ready"));
    }

    #[test]
    fn the_port_is_the_one_named_or_the_only_one_or_the_charts() {
        let port = |suffix: &str, ports: Value| {
            let slice = json!({"metadata": {}, "endpoints": [endpoint("a", json!({}))], "ports": ports});
            pods(&format!("k8s://n/s{suffix}"), json!([slice])).all.first().map(|pod| pod.port)
        };
        let two = json!([{"name": "metrics", "port": 1}, {"name": "grpc", "port": 2}]);
        let chosen = ["", ":metrics", ":1", ":3", ":other"].map(|suffix| port(suffix, two.clone()));
        assert_eq!(chosen, [Some(2), Some(1), Some(1), None, None]);
        assert_eq!(port("", json!([{"name": "any", "port": 4}])), Some(4));
        assert_eq!([port("", json!([])), port(":5", json!([]))], [None, Some(5)]);
    }
}
