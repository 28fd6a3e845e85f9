//! Each mistake in setting a cluster up gets one clear message.

use crate::cluster::{Cluster, Worker, is_root, wrapped};
use crate::support::{Run, Tree, has_program};

fn tree() -> Tree {
    Tree::with_makefile("all: a b\na b:\n\t@touch $@\n")
}

fn start_worker(cluster: &Cluster, arguments: &[&str]) -> Run {
    let run = cluster.files.run(&mut cluster.worker_command(arguments));
    assert_eq!(run.fails().stderr.lines().count(), 1, "{}", run.stderr);
    run
}

/// An address where nothing listens any more.
fn deserted() -> Cluster {
    let mut cluster = Cluster::of(1);
    cluster.workers[0].kill();
    cluster
}

#[test]
fn with_no_worker_in_reach_auto_warns_once_and_builds_here() {
    let (cluster, tree) = (deserted(), tree());
    let run = cluster.make(&tree, &["--remote", "auto", "-s"]);
    run.succeeds().complains_of("no worker is in reach").complains_of(&cluster.addresses[0]);
    assert!(run.stderr.lines().count() == 1 && tree.has("a") && tree.has("b"), "{}", run.stderr);
}

#[test]
fn with_no_worker_in_reach_require_fails_and_says_what_it_tried() {
    let (cluster, tree) = (deserted(), tree());
    let run = cluster.make(&tree, &[]);
    run.fails()
        .complains_of(&format!("s more for a worker ({}: Connection refused", cluster.addresses[0]))
        .complains_of("within 15 s (--remote-wait)")
        .complains_of(&format!("tried {}: Connection refused", cluster.addresses[0]));
    assert!(!tree.has("a") && run.stderr.matches("refused").count() == 2, "{}", run.stderr);
}

#[test]
fn a_worker_of_another_authority_is_refused() {
    let (mut ours, theirs) = (Cluster::empty(), Cluster::of(1));
    ours.addresses.clone_from(&theirs.addresses);
    ours.make(&tree(), &[]).fails().complains_of("authority").complains_of(&ours.addresses[0]);
}

#[test]
fn a_client_of_another_authority_is_refused() {
    let (mut stranger, mut cluster) = (Cluster::empty(), Cluster::of(1));
    std::fs::copy(cluster.files.path("tls/client/ca.crt"), stranger.files.path("tls/client/ca.crt")).unwrap();
    stranger.addresses.clone_from(&cluster.addresses);
    stranger.make(&tree(), &[]).fails().complains_of("refused");
    cluster.workers[0].wait_for("refused a client");
    assert_eq!(cluster.workers[0].metric("received_bytes_total"), 0);
}

#[test]
fn neither_identity_can_act_as_the_other() {
    let cluster = Cluster::of(1);
    cluster
        .make(&tree(), &["--tls", cluster.files.path("tls/worker").to_str().unwrap()])
        .fails()
        .complains_of("client");
    start_worker(&cluster, &["--tls", "tls/client"]).complains_of("worker");
}

#[test]
fn a_missing_identity_is_named() {
    let (cluster, tree) = (Cluster::of(1), tree());
    tree.run(cluster.command(&tree, &[]).env_remove("FERRY_TLS")).fails().complains_of("ferryctl init");
    cluster.make(&tree, &["--tls", "nowhere"]).fails().complains_of("nowhere");
    start_worker(&cluster, &["--tls", "nowhere"]).complains_of("nowhere");
}

#[test]
fn a_taken_port_or_store_is_named() {
    let cluster = Cluster::of(1);
    start_worker(&cluster, &["--listen", &cluster.addresses[0]])
        .complains_of("in use")
        .complains_of("--listen");
    start_worker(&cluster, &["--store", "store-0"]).complains_of("store-0");
    start_worker(&cluster, &["--store", "tls/worker/ca.crt/store"]).complains_of("ca.crt/store");
}

#[test]
fn bad_options_are_named() {
    let tree = tree();
    tree.ferry(&["--workers", "host:port"]).fails().complains_of("`host:port` is not");
    tree.ferry(&["-j2", "--remote", "require"]).fails().complains_of("--workers");
    tree.ferry(&["--workers", "embedded:1", "--share", "nowhere"]).fails().complains_of("nowhere");
    tree.ferry(&["--worker", "x"]).fails().complains_of("--workers");
    tree.ferry_with(&[("FERRY_REMOTE", "always")], &[]).fails().complains_of("FERRY_REMOTE");
    assert!(!tree.has("a"));
}

#[test]
fn the_command_line_beats_the_environment_which_beats_the_configuration() {
    let (cluster, tree) = (Cluster::of(1), Tree::with_makefile("all:\n\t@:\n"));
    let config = |text: String| cluster.files.write("config/ferry/config.toml", text);
    let run = |variables: &[(&str, &str)], arguments: &[&str]| {
        let mut command = tree.command(&[&["-j2", "--report", "report"], arguments].concat());
        command
            .env("XDG_CONFIG_HOME", cluster.files.path("config"))
            .env("XDG_CACHE_HOME", cluster.files.path("cache"));
        tree.run(command.envs(variables.iter().copied()))
    };
    let ran = |run: Run| (run.succeeds(), tree.report("report")[0]["ran"].clone()).1;
    config(format!(
        "workers = [{:?}]\ntls = {:?}\nremote = \"require\"\n",
        cluster.addresses[0],
        cluster.files.path("tls/client")
    ));
    assert_eq!(ran(run(&[], &[])), "remote");
    assert_eq!(ran(run(&[("FERRY_REMOTE", "never")], &[])), "local");
    assert_eq!(ran(run(&[("FERRY_REMOTE", "never")], &["--remote", "require"])), "remote");
    config("worker = \"x\"\n".to_owned());
    run(&[], &[]).fails().complains_of("config.toml").complains_of("did you mean `workers`");
}

#[test]
fn a_worker_that_cannot_confine_jobs_exits_and_names_the_settings() {
    if !(is_root() && has_program("setpriv")) {
        return;
    }
    let cluster = Cluster::empty();
    let mut command = wrapped(
        &["setpriv", "--bounding-set=-sys_chroot"],
        &cluster.worker_command(&["--sandbox", "chroot"]),
    );
    cluster
        .files
        .run(&mut command)
        .fails()
        .complains_of("chroot: Operation not permitted")
        .complains_of("SYS_CHROOT");
    assert!(
        Worker::spawn(&mut cluster.worker_command(&["--sandbox", "chroot"]))
            .greeting
            .contains("sandbox=chroot")
    );
}
