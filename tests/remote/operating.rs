//! A worker's signals, logs, pages and port.

use std::io::{Read, Write};
use std::net::TcpStream;

use ferry_tls::Authority;

use crate::cluster::{Cluster, PAUSE, resume, signal};
use crate::support::Tree;

#[test]
fn on_sigterm_a_worker_finishes_its_jobs_takes_no_more_and_exits_well() {
    let mut cluster = Cluster::of(1);
    let tree =
        Tree::with_makefile(format!("later: first\n\t@touch later\nfirst:\n\t@{PAUSE}; touch first\n"));
    let mut build = cluster.start(&tree, &["--remote", "auto"]);
    let job = build.wait_for("paused");
    assert!(cluster.workers[0].get("/readyz").contains(" 200 "));
    signal("TERM", cluster.workers[0].pid());
    cluster.workers[0].wait_for("draining");
    assert!(
        cluster.workers[0].get("/readyz").contains(" 503 ")
            && cluster.workers[0].get("/healthz").contains(" 200 ")
    );
    resume(&job);
    build.finish().succeeds().never_says("lost");
    assert!(cluster.workers[0].wait().success());
    cluster.assert_remote("first", 1);
    cluster.assert_home("later", "no worker");
}

#[test]
fn a_targets_name_stays_text_in_the_log() {
    for format in ["json", "text"] {
        let mut cluster = Cluster::empty().with(&["--log-format", format, "--log-level", "debug"]);
        cluster.make(&Tree::with_makefile("a\"\x1b[31m:\n\t@:\n"), &[]).succeeds();
        let line = cluster.workers[0].wait_for("job ended");
        assert!(!line.contains('\x1b') && line.contains("31m"), "{line}");
        assert_eq!(
            serde_json::from_str::<serde_json::Value>(&line).is_ok_and(|line| line["outcome"] == "succeeded"),
            format == "json"
        );
    }
}

#[test]
fn metrics_count_jobs_by_their_outcome() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile("all: b\na:\n\t@:\nb: c\n\t@false\nc: a\n\t@cat /proc/uptime\n");
    // One at a time: a job that is staged beside a failure would be withdrawn, and counted twice.
    cluster.make(&tree, &[]).fails();
    let worker = &cluster.workers[0];
    let counts = ["succeeded", "failed", "home", "fault"]
        .map(|outcome| worker.metric(&format!("jobs_total{{outcome=\"{outcome}\"}}")));
    assert_eq!(
        (counts, worker.metric("job_duration_seconds_count"), worker.metric("slots")),
        ([1, 1, 1, 0], 3, 2)
    );
    assert!(worker.metric("store_bytes") > 0);
}

#[test]
fn garbage_and_idle_strangers_on_the_port_keep_no_client_out() {
    let cluster = Cluster::of(1);
    let strangers: Vec<TcpStream> =
        (0..300).map(|_| TcpStream::connect(&cluster.addresses[0]).unwrap()).collect();
    for (seed, mut stranger) in strangers.iter().enumerate().step_by(3) {
        let _ = stranger.write_all(&(0..5000).map(|index| (index * seed + 22) as u8).collect::<Vec<u8>>());
    }
    cluster.make(&Tree::with_makefile("all:\n\t@:\n"), &[]).succeeds();
    cluster.assert_all_remote();
    let open = std::fs::read_dir(format!("/proc/{}/fd", cluster.workers[0].pid())).unwrap().count();
    assert!(open < 180, "{open} descriptors");
}

#[test]
fn a_revoked_client_is_cut_off_without_a_restart() {
    let mut cluster = Cluster::of(1);
    let tree = Tree::with_makefile(format!("all:\n\t@{PAUSE}\n"));
    let mut build = cluster.start(&tree, &[]);
    build.wait_for("paused");
    Authority::open(&cluster.files.path("tls")).unwrap().revoke("client").unwrap();
    cluster.workers[0].wait_for("revoked");
    build.finish().fails().complains_of("revoked");
}

#[test]
fn idle_strangers_make_way_for_new_connections_on_both_ports() {
    let cluster = Cluster::of(1);
    let worker = &cluster.workers[0];
    let descriptors = || std::fs::read_dir(format!("/proc/{}/fd", worker.pid())).unwrap().count();
    for (port, room) in [(&worker.metrics, 64), (&worker.address, 128)] {
        let before = descriptors();
        let mut idle = Vec::from_iter((0..room + 100).map(|_| TcpStream::connect(port).unwrap()));
        for oldest in &mut idle[..100] {
            assert_eq!(oldest.read(&mut [0]).unwrap(), 0);
        }
        assert!(descriptors() <= before + room + 1);
        assert!(worker.get("/healthz").contains(" 200 "));
        cluster.make(&Tree::with_makefile("all:\n\t@:\n"), &[]).succeeds();
        cluster.assert_all_remote();
    }
}
