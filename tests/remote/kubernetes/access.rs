//! Getting into the cluster, what is said when that fails, and keeping the way in at home.

use super::server::TOKEN;
use super::{Kubernetes, one_job};
use crate::cluster::{Cluster, PAUSE, is_root, resume, wrapped};
use crate::support::Tree;

/// The plugin counts its runs in `runs`, and gives the token that is in `token`.
fn with_plugin() -> Kubernetes {
    let kubernetes = Kubernetes::of(1);
    let files = &kubernetes.cluster.files;
    files.write("token", TOKEN);
    files.write_executable(
        "plugin",
        r#"#!/bin/sh
        cd "${0%/*}"; echo run >>runs; cat >>input
        echo "{\"kind\": \"ExecCredential\", \"status\": {\"token\": \"$(cat token)\"}}"
        test ! -e expired || { echo 'your session has expired' >&2; exit 1; }"#,
    );
    kubernetes.log_in_with("exec: {apiVersion: client.authentication.k8s.io/v1, command: ./plugin}");
    kubernetes
}

#[test]
fn each_missing_right_is_named_at_once() {
    let kubernetes = Kubernetes::of(1);
    for (verb, resource, named) in [
        ("list", "endpointslices", "endpointslices.discovery.k8s.io"),
        ("watch", "endpointslices", "endpointslices.discovery.k8s.io"),
        ("get", "pods/portforward", "pods/portforward"),
        ("create", "pods/portforward", "pods/portforward"),
    ] {
        kubernetes.server.change(|state| state.forbidden = Some((verb, resource)));
        let lack = format!("user builder lacks the right to {verb} {named} in namespace ci");
        kubernetes.make(&one_job(), &[]).fails().complains_of(&lack).never_says("within");
        kubernetes.ferryctl("doctor").fails().mentions(&lack);
    }
}

#[test]
fn an_unknown_service_is_named_with_or_without_the_right_to_look_at_services() {
    let kubernetes = Kubernetes::of(1);
    for forbidden in [None, Some(("get", "services"))] {
        kubernetes.server.change(|state| state.forbidden = forbidden);
        let run = kubernetes.make(&one_job(), &["--workers", "k8s://ci/fery"]);
        run.fails().complains_of("there is no Service fery in namespace ci").never_says("within");
    }
}

#[test]
fn the_kubeconfig_and_its_context_are_chosen_as_by_kubectl() {
    let kubernetes = Kubernetes::of(1);
    let tree = Tree::empty();
    tree.write("sub/Makefile", "out!\n\t@:\n");
    let make = |listed: &str, arguments: &[&str]| {
        let mut command = kubernetes.command(&tree, &[&["-C", "sub"], arguments].concat());
        tree.run(command.env("KUBECONFIG", listed))
    };
    make("", &[]).fails().complains_of("there is no kubeconfig at <tree>/.home/.kube/config; set KUBECONFIG");
    make("", &["--kubeconfig", "absent"]).fails().complains_of("cannot read the kubeconfig <tree>/absent");

    tree.write(".home/.kube/config", kubernetes.cluster.files.read("kubeconfig"));
    tree.write("first", "current-context: elsewhere\n");
    let merged = "absent:first:.home/.kube/config";
    for (listed, arguments) in [
        ("", &[][..]),
        (merged, &["--kube-context", "test"]),
        ("first", &["--kubeconfig", ".home/.kube/config"]),
    ] {
        make(listed, arguments).succeeds();
        kubernetes.assert_ran_in("out", "ferry-0", 1);
    }
    make(merged, &["--remote-wait", "3"]).fails().complains_of("cannot reach the API server 127.0.0.1:1");
    make("", &["--kube-context", "tset"])
        .fails()
        .complains_of("has no context `tset`; give --kube-context one of test, elsewhere");

    tree.write("broken", format!("users:\n- name: a\n  user: {{token: {TOKEN}\n"));
    make("broken", &[]).fails().complains_of("this is not a kubeconfig's YAML").never_says(TOKEN);
    // No other address reads it.
    make("broken", &["--workers", &kubernetes.cluster.workers[0].address]).succeeds();
}

#[test]
fn each_side_that_is_not_trusted_is_named() {
    let kubernetes = Kubernetes::of(1);
    let stranger = Cluster::empty();
    let identity = stranger.files.path("tls/client");
    let run = kubernetes.make(&one_job(), &["--tls", identity.to_str().unwrap()]);
    run.fails().complains_of("pod ferry-0: its certificate is from another authority").never_says("within");

    kubernetes.log_in_with("token: another");
    kubernetes
        .make(&one_job(), &[])
        .fails()
        .complains_of("does not accept the credentials of context `test`");
    kubernetes.cluster.files.write("api.crt", stranger.files.read("tls/client/ca.crt"));
    kubernetes.make(&one_job(), &[]).fails().complains_of("is not the one that context `test`");
}

#[test]
fn a_plugin_runs_once_and_again_when_its_token_has_expired() {
    let mut kubernetes = with_plugin();
    let tree = Tree::with_makefile(format!(
        "second: first\n\t@:\nfirst:\n\t@{PAUSE}\n.WORKER_LABELS.second = late\n"
    ));
    let mut build = kubernetes.start(&tree, &[]);
    let job = build.wait_for("paused");
    assert_eq!(kubernetes.cluster.files.read("runs"), "run\n");
    kubernetes.cluster.files.write("token", "renewed");
    kubernetes.server.change(|state| state.token = "renewed".to_owned());
    kubernetes.add_pod(&["--label", "late"]);
    resume(&job);
    build.finish().succeeds();
    kubernetes.assert_ran_in("second", "ferry-1", 1);
    assert_eq!(kubernetes.cluster.files.read("runs"), "run\nrun\n");
}

#[test]
fn a_plugin_gets_none_of_the_builds_input_and_its_end_is_not_taken_for_a_jobs() {
    let kubernetes = with_plugin();
    let names = Vec::from_iter((0..100).map(|number| format!("local{number}"))).join(" ");
    let tree = Tree::with_makefile(format!("all: away {names}\naway {names}:\n\t@:\n.NOEXPORT: {names}\n"));
    let input = std::fs::File::open(tree.path("Makefile")).unwrap();
    tree.run(kubernetes.command(&tree, &[]).stdin(input)).succeeds();
    kubernetes.assert_ran_in("away", "ferry-0", 1);
    assert_eq!(kubernetes.cluster.files.read("input"), "");
}

#[test]
fn a_plugin_that_fails_is_named_and_its_token_is_not_shown() {
    let kubernetes = with_plugin();
    kubernetes.cluster.files.write("expired", "");
    kubernetes
        .make(&one_job(), &[])
        .fails()
        .complains_of("failed: your session has expired")
        .never_says(TOKEN);
    kubernetes.log_in_with(&format!("exec: {{command: echo, args: ['{{{TOKEN}']}}"));
    kubernetes.make(&one_job(), &[]).fails().complains_of("printed no ExecCredential").never_says(TOKEN);
    kubernetes.log_in_with("exec: {command: no-such-plugin, installHint: ask the platform team}");
    let run = kubernetes.make(&one_job(), &[]);
    run.fails().complains_of("credential plugin `no-such-plugin`").complains_of("ask the platform team");
}

#[test]
fn a_plugin_that_takes_long_is_named_and_waited_for() {
    let kubernetes = with_plugin();
    kubernetes.cluster.files.shell("rm token; mkfifo token").succeeds();
    let tree = one_job();
    let mut build = kubernetes.start(&tree, &[]);
    while !build.wait_for("ferry: waiting up to").contains("plugin` has yet to answer") {}
    kubernetes.cluster.files.write("token", TOKEN);
    build.finish().succeeds();
    kubernetes.assert_ran_in("out", "ferry-0", 1);
}

#[test]
fn a_proxy_is_used_unless_the_server_is_exempt() {
    let kubernetes = Kubernetes::of(1);
    let proxy = format!("http://127.0.0.1:{}", kubernetes.server.proxy_port);
    for (exempt, connections) in [("127.0.0.1", 0), ("example.test", 3)] {
        let tree = one_job();
        tree.run(kubernetes.command(&tree, &[]).env("HTTPS_PROXY", &proxy).env("NO_PROXY", exempt))
            .succeeds();
        kubernetes.assert_ran_in("out", "ferry-0", 1);
        assert_eq!(kubernetes.server.count("CONNECT"), connections);
    }
}

#[test]
fn in_a_pod_its_own_account_is_used() {
    if !is_root() {
        return;
    }
    let kubernetes = Kubernetes::of(1);
    let tree = one_job();
    tree.write("account/ca.crt", &kubernetes.server.certificate);
    tree.write("account/token", TOKEN);
    tree.write("account/namespace", "other");
    let mut command = kubernetes.cluster.command(&tree, &[]);
    command.env("KUBERNETES_SERVICE_HOST", "127.0.0.1");
    command.env("KUBERNETES_SERVICE_PORT", kubernetes.server.port.to_string());
    let in_pod = |mounting: &str| {
        let script = format!("mount -t tmpfs none /var/run; {mounting}; exec \"$@\"");
        tree.run(&mut wrapped(&["unshare", "-m", "sh", "-ec", &script, "sh"], &command))
    };
    in_pod(":").fails().complains_of("this pod has no account");
    in_pod("d=/var/run/secrets/kubernetes.io; mkdir -p $d; cp -R account $d/serviceaccount").succeeds();
    kubernetes.assert_ran_in("out", "ferry-0", 1);
}

#[test]
fn the_kubeconfig_and_its_credentials_stay_at_home_even_in_the_project() {
    let kubernetes = Kubernetes::of(1);
    let tree = Tree::with_makefile(
        "all: config file variable public\nconfig:\n\t@cat kubeconfig >$@\nfile:\n\t@cat token >$@\n\
         variable:\n\t@echo $$DEPLOY_KEY >$@\npublic:\n\t@echo made >$@\n",
    );
    let other_user = "- {name: other, user: {tokenFile: token}}\n";
    tree.write("kubeconfig", kubernetes.kubeconfig(&format!("token: {TOKEN}")) + other_user);
    tree.write("token", TOKEN);
    tree.run(kubernetes.command(&tree, &[]).env("KUBECONFIG", "kubeconfig").env("DEPLOY_KEY", TOKEN))
        .succeeds();
    for target in ["config", "file", "variable"] {
        kubernetes.cluster.assert_home(target, "private");
        assert!(tree.read(target).contains(TOKEN));
    }
    kubernetes.assert_ran_in("public", "ferry-0", 1);
    kubernetes.cluster.files.shell(&format!("grep -r {TOKEN} store-0")).exits_with(1);
}
