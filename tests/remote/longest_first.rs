//! The order in which ready jobs start, once an earlier build has shown how long they take.

use crate::cluster::{Cluster, signal};
use crate::support::Tree;

/// `x`, `b` and `c` are short. `d` is long and needs `c`; `e` is long and reads `b` without saying so.
/// `queued` runs at home, and so shows that the make has submitted all that comes before it.
const RULES: &str = "x.out b.out c.out:\n\t@touch $@\nd.out: c.out\n\t@sleep $(LONG); cat c.out > $@\n\
    e.out:\n\t@sleep $(LONG); cat b.out > $@\nqueued:\n\t+@echo queued\n";

/// Teaches ferry the jobs' times, and gives the order in which another build of `all` starts them.
fn second_order(all: &str, long: &str, arguments: &[&str]) -> String {
    let cluster = Cluster::empty().with(&["--slots", "1"]);
    let tree = Tree::with_makefile(format!("LONG = 0\nall: {all}\n{RULES}"));
    let time = |job: &serde_json::Value, field: &str| job[field].as_f64().unwrap();
    cluster.make(&tree, &["x.out", "b.out", "c.out"]).succeeds();
    // However slow the machine was, the long job takes longer than any of them did.
    let longest = cluster.jobs().iter().map(|job| time(job, "end") - time(job, "start")).fold(0.0, f64::max);
    cluster.make(&tree, &[&format!("LONG={:.2}", longest + 0.02), long]).succeeds();
    tree.shell("rm *.out").succeeds();

    // No job has a seat until all that are ready have joined the queue.
    signal("STOP", cluster.workers[0].pid());
    let mut build = cluster.start(&tree, &[arguments, &["--local-jobs", "8"]].concat());
    build.wait_for("queued");
    signal("CONT", cluster.workers[0].pid());
    build.finish().succeeds();
    let mut jobs = cluster.jobs();
    jobs.retain(|job| job["target"] != "queued");
    assert!(jobs.iter().all(|job| job["ran"] == "remote" && job["attempts"] == 1), "{jobs:#?}");
    jobs.sort_by(|one, other| time(one, "start").total_cmp(&time(other, "start")));
    jobs.iter().map(|job| &job["target"].as_str().unwrap()[..1]).collect()
}

#[test]
fn the_job_that_heads_the_longest_path_passes_those_before_it() {
    let order = second_order("x.out b.out d.out queued", "d.out", &[]);
    assert!(order.starts_with('c'), "{order}");
}

#[test]
fn a_serial_build_keeps_its_order() {
    assert_eq!(second_order("queued x.out b.out d.out", "d.out", &["-B"]), "xbcd");
}

#[test]
fn wait_and_order_still_hold() {
    assert!(second_order("x.out b.out queued .WAIT d.out", "d.out", &[]).ends_with("cd"));
    assert_eq!(second_order("x.out b.out d.out queued\n.ORDER: x.out b.out c.out", "d.out", &[]), "xbcd");
}

#[test]
fn a_job_does_not_pass_one_whose_file_it_reads_without_saying_so() {
    assert_eq!(second_order("x.out b.out e.out queued", "e.out", &[]), "xbe");
}

#[test]
fn looking_ahead_does_not_make_an_error_of_a_by_product_that_is_still_to_come() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(
        "all: maker a b user\nmaker:\n\t@touch aside maker\na b:\n\t@until test -e aside; do sleep 0.1; done; touch $@\n\
         user: aside\n\t@touch user\n",
    );
    cluster.make(&tree, &["-j2"]).succeeds();
    cluster.assert_remote("user", 1);
}
