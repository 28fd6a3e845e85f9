//! What it means when a Kubernetes Service's DNS name leads to no worker.
//!
//! Without ready pods, a headless Service has no address, and any other refuses each connection. The system's words for
//! those would send the user looking for a misspelt name or a dead process.

use super::dial::{Stage, Trouble};

/// Adds the likely cause to a trouble with the host `name`, if that may be a Service.
pub fn explain(name: &str, trouble: Trouble) -> Trouble {
    explain_where(name, std::env::var_os("KUBERNETES_SERVICE_HOST").is_some(), trouble)
}

fn explain_where(name: &str, is_in_pod: bool, trouble: Trouble) -> Trouble {
    let symptom = trouble.text.split(';').next().unwrap_or_default();
    let cause = match trouble.stage {
        Stage::Name if !symptom.contains("does not answer") => "has no ready pods, or does not exist",
        Stage::Connection if symptom.contains("refused") => "has no ready pods, or not this port",
        _ => return trouble,
    };
    let text = match Vec::from_iter(name.split('.'))[..] {
        [service, namespace, "svc", ..] if is_in_pod || trouble.stage != Stage::Name => {
            format!("Service {service} {cause} ({symptom}); see `kubectl -n {namespace} get pods`")
        }
        [service, namespace, "svc", ..] => format!(
            "Service {service} {cause} ({symptom}); see `kubectl -n {namespace} get pods`, and from outside the \
             cluster use k8s://{namespace}/{service}"
        ),
        // A pod's resolver completes these.
        [_] | [_, _] if is_in_pod && name != "localhost" && !name.contains(':') => {
            format!("{}; if it is a Service, it {cause}", trouble.text)
        }
        _ => return trouble,
    };
    Trouble { text, ..trouble }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_name_that_may_be_a_services_is_said_to_lack_pods() {
        let unknown = Trouble { stage: Stage::Name, ..Trouble::passing("not known; check the name") };
        let refused = Trouble::passing("Connection refused; is ferry-worker running there?");
        for trouble in [unknown, refused] {
            let blames_pods = |name, is_in_pod| {
                explain_where(name, is_in_pod, trouble.clone()).text.contains("no ready pods")
            };
            assert!(blames_pods("ferry.ci.svc", false) && blames_pods("ferry.ci.svc.cluster.local", true));
            assert!(blames_pods("ferry", true) && blames_pods("ferry.ci", true));
            assert!(
                !blames_pods("ferry", false) && !blames_pods("10.0.0.1", true) && !blames_pods("::1", true)
            );
        }
        let stranger = Trouble::lasting(Stage::Certificate, "it refused this side's certificate");
        assert_eq!(explain_where("ferry.ci.svc", true, stranger.clone()), stranger);
    }
}
