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

/// All wait for `0`, and so become ready together. `a` then holds the one seat while the others are submitted,
/// and `x` may be staged behind it. `b` and `c` are short, but the long `d` needs `c`.
fn makefile(goal: &str) -> String {
    format!(
        "all: {goal}\na.out x.out b.out c.out: 0.out\n0.out x.out b.out c.out:\n\t@touch $@\n\
         a.out:\n\t@{LONG}; touch $@\nd.out: c.out\n\t@{LONG}; cat c.out > $@\n"
    )
}

#[test]
fn the_job_that_heads_the_longest_path_passes_those_before_it() {
    let order = second_order(&makefile("a.out x.out b.out d.out"), &[]);
    assert!(order.find('c') < order.find('b'), "{order}");
}

#[test]
fn a_serial_build_keeps_its_order() {
    assert_eq!(second_order(&makefile("x.out b.out d.out"), &["-B"]), "0xbcd");
}

#[test]
fn wait_and_order_still_hold() {
    assert!(second_order(&makefile("x.out b.out .WAIT d.out"), &[]).ends_with("cd"));
    assert!(second_order(&makefile("x.out b.out d.out\n.ORDER: x.out b.out c.out"), &[]).ends_with("xbcd"));
}

#[test]
fn a_job_does_not_pass_one_whose_file_it_reads_without_saying_so() {
    let makefile =
        makefile("a.out x.out b.out e.out") + &format!("e.out: 0.out\n\t@{LONG}; cat b.out > $@\n");
    assert_eq!(second_order(&makefile, &[]), "0axbe");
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
