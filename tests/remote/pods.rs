//! What a worker meets in a pod: either address family, a Secret, a volume with a past.

use std::process::Command;
use std::time::{SystemTime, UNIX_EPOCH};

use ferry_tls::Authority;

use crate::cluster::{Cluster, Worker, is_root, wrapped};
use crate::support::{Tree, has_program};

const DAY: u64 = 86_400;
/// A pod's root, who cannot override modes.
const AS_ROOT: [&str; 2] = ["setpriv", "--bounding-set=-all,+kill,+setgid,+setuid,+sys_chroot"];
const AS_USER: [&str; 4] = ["setpriv", "--reuid=65532", "--regid=65532", "--clear-groups"];

fn one_job() -> Tree {
    Tree::with_makefile("all:\n\t@:\n")
}

/// Starts a worker on every address of a network of its own, after `setup`, and builds through each of `hosts`.
fn build_through(setup: &str, hosts: &[&str]) -> String {
    let mut cluster = Cluster::empty();
    let script = format!("ip link set lo up; {setup} \"$@\"");
    let mut command = cluster.worker_command(&[]);
    command.env_remove("FERRY_WORKER_LISTEN");
    cluster.files.write("no_ipv6.c", include_str!("no_ipv6.c"));
    let worker = Worker::spawn(&mut wrapped(&["unshare", "-n", "sh", "-ec", &script, "sh"], &command));
    for host in hosts {
        cluster.addresses = vec![format!("{host}:7477")];
        let tree = one_job();
        let there = ["nsenter", "-n", "-t", &worker.pid().to_string()];
        tree.run(&mut wrapped(&there, &cluster.command(&tree, &[]))).succeeds();
        cluster.assert_all_remote();
    }
    worker.address.clone()
}

#[test]
fn a_worker_listens_on_both_families_whatever_the_machines_default() {
    if is_root() && has_program("ip") {
        let setup = "echo 1 >/proc/sys/net/ipv6/bindv6only; exec";
        assert_eq!(build_through(setup, &["127.0.0.1", "[::1]"]), "[::]:7477");
    }
}

#[test]
fn without_ipv6_a_worker_listens_on_ipv4() {
    if is_root() && has_program("ip") && has_program("cc") {
        build_through("echo 1 >/proc/sys/net/ipv6/conf/all/disable_ipv6; exec", &["127.0.0.1"]);
        assert_eq!(build_through("cc -o no-ipv6 no_ipv6.c; exec ./no-ipv6", &["127.0.0.1"]), "0.0.0.0:7477");
    }
}

#[test]
fn a_secret_that_lacks_files_is_told_which() {
    let cluster = Cluster::empty();
    cluster
        .files
        .shell("mkdir secret; ln -s ../tls/worker secret/..data; ln -s ..data/tls.crt secret")
        .succeeds();
    let started = cluster.files.run(&mut cluster.worker_command(&["--tls", "secret"]));
    started
        .exits_with(1)
        .complains_of("the Secret that is mounted at")
        .complains_of("lacks tls.key, ca.crt;");
}

#[test]
fn a_certificate_from_another_authority_than_the_workers_own_is_warned_of() {
    let warns = |cluster: &Cluster| {
        // With no store to be had, it ends just after it has read its identity.
        let started = cluster.files.run(&mut cluster.worker_command(&["--store", "tls"]));
        started.complains_of("not a ferry store");
        started
    };
    let cluster = Cluster::empty();
    warns(&cluster).never_says("another authority");
    Authority::init(&cluster.files.path("other"), 1).unwrap();
    cluster.files.shell("cp other/worker/tls.* tls/worker").succeeds();
    warns(&cluster).complains_of("tls.crt is from another authority than its ca.crt");
}

#[test]
fn a_noexec_volume_is_the_one_cause_that_is_named() {
    if !is_root() {
        return;
    }
    let cluster = Cluster::empty();
    let script = "mkdir store-0; mount -t tmpfs -o noexec none store-0; exec \"$@\"";
    let mut command = wrapped(&["unshare", "-m", "sh", "-ec", script, "sh"], &cluster.worker_command(&[]));
    let started = cluster.files.run(&mut command);
    started
        .exits_with(1)
        .complains_of("store-0 is on a volume that is mounted noexec")
        .never_says("namespace");
}

#[test]
fn the_metric_of_the_certificates_end_follows_a_renewal() {
    let cluster = Cluster::of(1);
    let authority = Authority::open(&cluster.files.path("tls")).unwrap();
    for days in [3, 40] {
        authority.renew("worker", days, &cluster.files.path("tls/worker")).unwrap();
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
        let left = cluster.workers[0].metric("certificate_expiry_timestamp_seconds") - now;
        assert!(left.abs_diff(u64::from(days) * DAY) < DAY / 2, "{left}");
    }
}

/// A volume that any user can write, and an identity and a program that any can read.
fn shared_volume() -> Cluster {
    let cluster = Cluster::empty();
    let program = crate::cluster::WORKER;
    cluster.files.shell(&format!("mkdir -m 777 volume; cp {program} .; chmod -R a+rX .")).succeeds();
    cluster
}

fn worker_as(user: &[&str], cluster: &Cluster, arguments: &[&str]) -> Command {
    let command = cluster.worker_command(&[&["--store", "volume"], arguments].concat());
    // The program that cargo built may lie where only root can go.
    wrapped(&[user, &["sh", "-c", "exec ./ferry-worker \"$@\""]].concat(), &command)
}

/// Gives the names on the volume after a build.
fn build_as(user: &[&str], cluster: &mut Cluster) -> Vec<String> {
    let worker = Worker::spawn(&mut worker_as(user, cluster, &["--replace-store"]));
    cluster.addresses = vec![worker.address.clone()];
    cluster.make(&one_job(), &[]).succeeds();
    cluster.assert_all_remote();
    let names = cluster.files.path("volume").read_dir().unwrap();
    let mut names = Vec::from_iter(names.map(|entry| entry.unwrap().file_name().into_string().unwrap()));
    names.sort();
    names
}

#[test]
fn another_users_store_is_replaced_in_either_direction() {
    if !is_root() || !has_program("setpriv") {
        return;
    }
    let only_a_store = ["blobs", "ferry-store", "incoming", "scratch"];
    let mut cluster = shared_volume();
    build_as(&AS_ROOT, &mut cluster);
    let refused = cluster.files.run(&mut worker_as(&AS_USER, &cluster, &[]));
    refused.exits_with(1).complains_of("is that of user 0; give --replace-store");

    // What a kubelet does for `fsGroup`.
    cluster.files.shell("chgrp -hR 65532 volume; chmod -R g+rwX volume").succeeds();
    assert_eq!(build_as(&AS_USER, &mut cluster), only_a_store);
    assert_eq!(build_as(&AS_ROOT, &mut cluster), only_a_store);

    // Without that, root's files stay until root comes back.
    assert!(build_as(&AS_USER, &mut cluster).contains(&"ferry-discarded-blobs-1".to_owned()));
    assert_eq!(build_as(&AS_ROOT, &mut cluster), only_a_store);
}

#[test]
fn a_store_that_is_in_use_or_this_users_own_is_not_replaced() {
    if !is_root() || !has_program("setpriv") {
        return;
    }
    let mut cluster = shared_volume();
    build_as(&AS_USER, &mut cluster);
    let worker = Worker::spawn(&mut worker_as(&AS_USER, &cluster, &["--replace-store"]));
    assert!(worker.metric("store_blobs") > 0);
    let second = cluster.files.run(&mut worker_as(&AS_ROOT, &cluster, &["--replace-store"]));
    second.exits_with(1).complains_of("in use");
}
