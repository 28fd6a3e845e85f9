//! What remote jobs print.

use crate::cluster::{Cluster, PAUSE, resume};
use crate::support::Tree;

#[test]
fn bytes_pass_through_unchanged() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile("all:\n\t@cat bytes\n");
    let bytes: Vec<u8> = (0..=255).cycle().take(300_000).chain(*b"\n").collect();
    tree.write("bytes", &bytes);
    assert_eq!(cluster.make(&tree, &["-j1"]).succeeds().stdout_bytes, bytes);
    cluster.assert_all_remote();
}

#[test]
fn each_line_stands_under_its_own_jobs_name() {
    let cluster = Cluster::of(2);
    let tree = Tree::with_makefile(
        "all: a b c d\na b c d:\n\t@yes $@$@$@$@$@$@ | head -n 30000; echo $@$@$@$@$@$@ >&2\n",
    );
    let run = cluster.make(&tree, &[]);
    cluster.assert_all_remote();
    let (mut speaker, mut lines) = ("", 0);
    for line in run.succeeds().stdout.lines() {
        match line.strip_prefix("--- ") {
            Some(rest) => speaker = rest.strip_suffix(" ---").unwrap(),
            None => lines += usize::from(line == speaker.repeat(6)),
        }
    }
    assert_eq!(lines, 4 * 30_001);
}

#[test]
fn a_long_jobs_output_appears_while_it_runs_and_only_once() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(format!("all:\n\t@echo early; {PAUSE}; echo late\n"));
    let mut build = cluster.start(&tree, &["-j1"]);
    let job = build.wait_for("paused");
    resume(&job);
    build.finish().succeeds_printing(&format!("early\npaused {job}\nlate\n"));
    cluster.assert_all_remote();
}

#[test]
fn the_build_ends_with_one_line_of_totals_unless_it_is_silent() {
    let cluster = Cluster::of(1);
    let tree =
        Tree::with_makefile(".NOEXPORT: b\nall: a b c\na b:\n\t@:\nc:\n\t@cat /proc/uptime > /dev/null\n");
    let run = cluster.make(&tree, &[]);
    run.succeeds().complains_of("ferry: jobs: 2 local, 1 remote, 1 retried; ");
    assert!(run.stderr.lines().count() == 1 && run.stderr.ends_with(" received\n"), "{}", run.stderr);
    assert_eq!(cluster.make(&tree, &["-s"]).succeeds().stderr, "");
}
