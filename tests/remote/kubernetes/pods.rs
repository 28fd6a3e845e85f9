//! Following a Service's pods through a build, and looking after them.

use serde_json::Value;

use super::{Kubernetes, SERVICE, one_job};
use crate::cluster::{PAUSE, resume, signal};
use crate::support::Tree;

fn two_in_turn() -> Tree {
    Tree::with_makefile(format!("second: first\n\t@cat first >$@\nfirst:\n\t@{PAUSE}; echo made >$@\n"))
}

#[test]
fn a_build_uses_every_pod_and_the_api_server_can_read_none_of_it() {
    let mut kubernetes = Kubernetes::of(0);
    kubernetes.add_pod(&["--label", "one"]);
    kubernetes.add_pod(&["--label", "other"]);
    let tree = Tree::with_makefile(
        "all: a b\n.WORKER_LABELS.a = one\n.WORKER_LABELS.b = other\na b:\n\t@cat in >$@ # in-plain-sight\n",
    );
    tree.shell("head -c 3000000 /dev/urandom >in").succeeds();
    kubernetes.make(&tree, &[]).succeeds();
    kubernetes.assert_ran_in("a", "ferry-0", 1);
    kubernetes.assert_ran_in("b", "ferry-1", 1);
    tree.shell("cmp in a; cmp in b").succeeds();
    let carried = kubernetes.server.look(|state| state.carried.clone());
    assert!(carried.len() > 6_000_000 && !bstr::ByteSlice::contains_str(&carried[..], "in-plain-sight"));
    assert_eq!(kubernetes.server.look(|state| state.requests.len()), 4, "a list, a watch and two forwards");
}

#[test]
fn a_pod_that_is_deleted_finishes_its_job_and_a_new_one_takes_the_next() {
    let mut kubernetes = Kubernetes::of(1);
    let tree = two_in_turn();
    let mut build = kubernetes.start(&tree, &[]);
    let job = build.wait_for("paused");
    kubernetes.server.change(|state| state.pods.get_mut("ferry-0").unwrap().is_terminating = true);
    signal("TERM", kubernetes.cluster.workers[0].pid());
    kubernetes.cluster.workers[0].wait_for("draining");
    kubernetes.add_pod(&[]);
    // By now ferry has heard of both changes.
    kubernetes.server.wait_for("get pods/portforward", 2);
    resume(&job);
    build.finish().succeeds().never_says("lost worker");
    kubernetes.assert_ran_in("first", "ferry-0", 1);
    kubernetes.assert_ran_in("second", "ferry-1", 1);
    assert!(kubernetes.cluster.workers[0].wait().success());
}

#[test]
fn a_forward_that_breaks_is_opened_again() {
    let kubernetes = Kubernetes::of(1);
    let tree = two_in_turn();
    let mut build = kubernetes.start(&tree, &[]);
    build.wait_for("paused");
    kubernetes.server.change(|state| state.forward_breaks += 1);
    build.wait_for("ferry: lost worker ferry-0: the connection broke");
    resume(&build.wait_for("paused"));
    build.finish().succeeds();
    kubernetes.assert_ran_in("first", "ferry-0", 2);
    assert_eq!(tree.read("second"), "made\n");
}

#[test]
fn jobs_go_on_while_the_watch_is_broken_and_what_it_missed_is_made_up() {
    let mut kubernetes = Kubernetes::of(1);
    let tree = two_in_turn();
    tree.write("Makefile", tree.read("Makefile") + ".WORKER_LABELS.second = late\n");
    let mut build = kubernetes.start(&tree, &[]);
    let job = build.wait_for("paused");
    kubernetes.server.change(|state| {
        state.is_down = true;
        state.watch_breaks += 1;
    });
    kubernetes.server.wait_for("list endpointslices", 2);
    kubernetes.add_pod(&["--label", "late"]);
    resume(&job);
    assert!(build.wait_for("ferry: waiting up to").contains("with the labels late"));
    kubernetes.server.change(|state| state.is_down = false);
    build.finish().succeeds().never_says("lost worker");
    kubernetes.assert_ran_in("first", "ferry-0", 1);
    kubernetes.assert_ran_in("second", "ferry-1", 1);
}

#[test]
fn a_pool_that_scales_from_zero_is_waited_for_as_long_as_the_user_says() {
    let mut kubernetes = Kubernetes::of(0);
    let tree = one_job();
    let cause = "k8s://ci/ferry: Service ferry has no ready pods; see `kubectl -n ci get pods`";
    kubernetes.make(&tree, &["--remote-wait", "2"]).fails().complains_of("within 2 s (--remote-wait)");
    kubernetes.ferryctl("status").fails().mentions(cause);

    let mut build = kubernetes.start(&tree, &[]);
    while !build.wait_for("ferry: waiting up to").contains(cause) {}
    kubernetes.add_pod(&[]);
    build.finish().succeeds();
    kubernetes.assert_ran_in("out", "ferry-0", 1);
}

#[test]
fn an_address_may_name_a_port_and_one_pod() {
    let kubernetes = Kubernetes::of(2);
    for (rest, pod) in [(":grpc/ferry-1", "ferry-1"), (":7477/ferry-0", "ferry-0")] {
        kubernetes.make(&one_job(), &["--workers", &format!("{SERVICE}{rest}")]).succeeds();
        kubernetes.assert_ran_in("out", pod, 1);
    }
    kubernetes
        .make(&one_job(), &["--workers", "k8s://ci/ferry:80"])
        .fails()
        .complains_of("have no port 80 (they have metrics 7478, grpc 7477)");
    kubernetes.ferryctl("status --workers k8s://ci/ferry/ferry-7").fails().mentions("has no pod ferry-7");
    kubernetes
        .make(&one_job(), &["--workers", "k8s://ferry"])
        .fails()
        .complains_of("k8s://NAMESPACE/SERVICE");
}

#[test]
fn status_and_doctor_show_each_pod_and_drain_ends_the_one_named() {
    let mut kubernetes = Kubernetes::of(2);
    let listed: Value =
        serde_json::from_str(&kubernetes.ferryctl("status --json").succeeds().stdout).unwrap();
    let field =
        |name: &str| Vec::from_iter(listed.as_array().unwrap().iter().map(|worker| worker[name].clone()));
    assert_eq!(field("address"), ["k8s://ci/ferry/ferry-0", "k8s://ci/ferry/ferry-1"]);
    assert_eq!(field("state"), ["ready", "ready"]);
    kubernetes
        .ferryctl("doctor")
        .succeeds()
        .mentions("kubeconfig   context `test` of <tree>/kubeconfig")
        .mentions("ran on ferry-0")
        .mentions("ran on ferry-1");

    kubernetes.ferryctl("drain --workers k8s://ci/ferry/ferry-1").succeeds().never_says("ferry-0");
    assert!(kubernetes.cluster.workers[1].wait().success());
    kubernetes.ferryctl("status").fails().mentions("ferry-1: nothing listens on port 7477");
    kubernetes.server.change(|state| state.pods.get_mut("ferry-1").unwrap().is_terminating = true);
    kubernetes.ferryctl("status").succeeds().mentions("ferry-0").never_says("ferry-1");
}
