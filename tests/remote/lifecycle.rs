//! Order, limits, sub-makes, failures and interrupts, when jobs run on workers.

use serde_json::Value;

use crate::cluster::{Cluster, PAUSE, resume, wait_until_gone};
use crate::support::{ONE_HOUR, Tree};

/// The most of these jobs that ran at one time.
pub fn most_at_once(jobs: &[Value]) -> usize {
    let span = |job: &Value| job["start"].as_f64().unwrap()..job["end"].as_f64().unwrap();
    jobs.iter()
        .map(|job| jobs.iter().filter(|other| span(other).contains(&span(job).start)).count())
        .max()
        .unwrap()
}

#[test]
fn wait_and_order_hold_on_workers() {
    let cluster = Cluster::of(2);
    let tree =
        Tree::with_makefile(".ORDER: d c\nall: a .WAIT b .WAIT c d\nb: b1\na b b1 c d:\n\t@echo $@ >> log\n");
    cluster.make(&tree, &[]).succeeds();
    cluster.assert_all_remote();
    assert_eq!(tree.read("log"), "a\nb1\nb\nd\nc\n");
}

#[test]
fn sub_makes_share_the_pool_and_the_limit_whatever_they_are_given() {
    let cluster = Cluster::empty().with(&["--slots", "8"]);
    let again = format!("-j8 --workers {}", cluster.addresses[0]);
    let tree = Tree::with_makefile(format!(
        ".NOTPARALLEL:\nall: x y\nx:\n\t@${{MAKE}} -f sub.mk\ny:\n\t@${{MAKE}} {again} -f sub.mk\n"
    ));
    tree.write("sub.mk", format!("all: a b c\nc:\n\t@:\na b:\n\t@{PAUSE}\n"));
    let mut build = cluster.start(&tree, &["-j2"]);
    for _ in 0..2 {
        let jobs = [build.wait_for("paused"), build.wait_for("paused")];
        assert_eq!(
            [cluster.workers[0].metric("coordinators"), cluster.workers[0].metric("running_jobs")],
            [1, 2]
        );
        jobs.iter().for_each(|job| resume(job));
    }
    build.finish().succeeds();
    let remote: Vec<Value> = cluster.jobs().into_iter().filter(|job| job["ran"] == "remote").collect();
    assert_eq!((remote.len(), cluster.jobs().len()), (6, 8));
    assert_eq!(most_at_once(&remote[..3]), 2);
}

#[test]
fn auto_uses_local_cores_beside_the_workers_within_its_limit() {
    let cluster = Cluster::empty().with(&["--slots", "1"]);
    let tree = Tree::with_makefile(format!("all: a b c\na b:\n\t@{PAUSE}\nc:\n\t@touch c\n"));
    let mut build = cluster.start(&tree, &["--remote", "auto", "--local-jobs", "1"]);
    let jobs = [build.wait_for("paused"), build.wait_for("paused")];
    assert!(!tree.has("c"));
    jobs.iter().for_each(|job| resume(job));
    build.finish().succeeds();
    cluster.assert_remote("a", 1);
    cluster.assert_home("b", "busy");
}

#[test]
fn never_and_a_plain_run_use_no_worker() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile("all:\n\t@:\n");
    cluster.make(&tree, &["--remote", "never"]).succeeds();
    assert_eq!(cluster.job("all")["ran"], "local");
    tree.ferry_with(&[("FERRY_WORKERS", &cluster.addresses[0])], &["--report", "report"]).succeeds();
    assert_eq!(tree.report("report")[0]["ran"], "local");
    assert_eq!(cluster.workers[0].metric("received_bytes_total"), 0);
}

#[test]
fn a_failure_starts_no_queued_job_unless_the_build_keeps_going() {
    for kept in ["", ".NOEXPORT: bad x y z"] {
        let cluster = Cluster::empty().with(&["--slots", "1"]);
        let tree =
            Tree::with_makefile(format!("all: bad x y z\nbad:\n\t@false\nx y z:\n\t@touch $@\n{kept}\n"));
        cluster.make(&tree, &["--local-jobs", "1"]).fails();
        assert_eq!(cluster.jobs().len(), 1);
        cluster.make(&tree, &["--local-jobs", "1", "-k"]).fails();
        assert!(["x", "y", "z"].iter().all(|name| tree.has(name)));
    }
}

#[test]
fn an_interrupt_stops_remote_jobs_and_leaves_their_targets_as_they_were() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(format!(
        "out: in\n\t@echo half > out; {PAUSE}\n.INTERRUPT:\n\t@touch interrupted\n"
    ));
    tree.write_aged("out", "old", ONE_HOUR);
    tree.write("in", "");
    let mut build = cluster.start(&tree, &[]);
    let job = build.wait_for("paused");
    build.signal("INT");
    build.finish().ends_by_signal(2);
    wait_until_gone(&job);
    assert!(tree.read("out") == "old" && tree.has("interrupted"));
}
