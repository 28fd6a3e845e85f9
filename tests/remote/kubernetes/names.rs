//! Pods that are reached without the API server: by a Service's DNS name, or through a load balancer.

use super::one_job;
use crate::cluster::{Cluster, Worker, is_root, wrapped};

#[test]
fn a_worker_in_a_pod_is_named_by_it_and_any_other_by_its_address() {
    let mut cluster = Cluster::of(1);
    cluster.make(&one_job(), &[]).succeeds();
    assert_eq!(cluster.job("out")["worker"], cluster.addresses[0]);

    let in_pod = Worker::spawn(cluster.worker_command(&[]).env("KUBERNETES_SERVICE_HOST", "127.0.0.1"));
    cluster.addresses = vec![in_pod.address.clone()];
    cluster.make(&one_job(), &[]).succeeds();
    assert_eq!(cluster.job("out")["worker"], rustix::system::uname().nodename().to_str().unwrap());
}

#[test]
fn a_service_without_ready_pods_is_named_as_the_cause() {
    if !is_root() {
        return;
    }
    let mut cluster = Cluster::empty();
    let tree = one_job();
    tree.write("nsswitch.conf", "hosts: files\n");
    tree.write("hosts", "127.0.0.1 balanced.ci.svc\n");
    let script = "for file in nsswitch.conf hosts; do mount --bind $file /etc/$file; done; exec \"$@\"";
    for service in ["headless", "balanced"] {
        cluster.addresses = vec![format!("{service}.ci.svc:1")];
        let command = cluster.command(&tree, &["--remote-wait", "3"]);
        tree.run(&mut wrapped(&["unshare", "-m", "sh", "-ec", script, "sh"], &command))
            .fails()
            .complains_of(&format!("Service {service} has no ready pods"))
            .complains_of("kubectl -n ci get pods");
    }
}
