//! The order in which ready jobs start, once an earlier build has shown how long they take.

use crate::cluster::Cluster;
use crate::support::Tree;

/// Takes many times as long as `touch`, on any machine.
const LONG: &str = "sleep 1";

/// Builds twice, and gives the order in which the second build's jobs started.
fn second_order(makefile: &str, arguments: &[&str]) -> String {
    let (cluster, tree) = (Cluster::empty().with(&["--slots", "1"]), Tree::with_makefile(makefile));
    // The first job of a slot pays for its tools, which would make it the longest.
    cluster.make(&Tree::with_makefile("all:\n\t@sleep 0; touch x; cat x\n"), &[]).succeeds();
    cluster.make(&tree, arguments).succeeds();
    tree.shell("rm *.out").succeeds();
    cluster.make(&tree, arguments).succeeds();
    cluster.assert_all_remote();
    let mut jobs = cluster.jobs();
    jobs.sort_by(|one, other| one["start"].as_f64().unwrap().total_cmp(&other["start"].as_f64().unwrap()));
    jobs.iter().map(|job| &job["target"].as_str().unwrap()[..1]).collect()
}

/// `a` and `b` are short. `c` is short too, but the long `d` needs it. All wait for `0`, and so become ready together.
fn makefile(goal: &str) -> String {
    format!(
        "all: {goal}\na.out b.out c.out: 0.out\n0.out a.out b.out c.out:\n\t@touch $@\n\
         d.out: c.out\n\t@{LONG}; cat c.out > $@\n"
    )
}

#[test]
fn the_job_that_heads_the_longest_path_passes_those_before_it() {
    // `a` has the free seat before the others are submitted.
    let order = second_order(&makefile("a.out b.out d.out"), &[]);
    assert!(order.find('c') < order.find('b'), "{order}");
}

#[test]
fn a_serial_build_keeps_its_order() {
    assert_eq!(second_order(&makefile("a.out b.out d.out"), &["-B"]), "0abcd");
}

#[test]
fn wait_and_order_still_hold() {
    assert!(second_order(&makefile("a.out b.out .WAIT d.out"), &[]).ends_with("cd"));
    assert!(second_order(&makefile("a.out b.out d.out\n.ORDER: a.out b.out c.out"), &[]).ends_with("abcd"));
}

#[test]
fn a_job_does_not_pass_one_whose_file_it_reads_without_saying_so() {
    let makefile = format!(
        "all: a.out b.out x.out c.out\na.out b.out x.out c.out: 0.out\n0.out a.out b.out x.out:\n\t@touch $@\n\
         c.out:\n\t@{LONG}; cat b.out > $@\n"
    );
    assert_eq!(second_order(&makefile, &[]), "0abxc");
}
