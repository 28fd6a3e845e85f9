//! Large inputs, outputs and results pass in bounded memory. `FERRY_TEST_FULL_SIZE=1` gives the documented
//! sizes, which take minutes; without it, each is still larger than the memory allowed for it.

use crate::cluster::{Cluster, PAUSE, resume, wrapped};
use crate::support::Tree;

fn full_size() -> bool {
    std::env::var_os("FERRY_TEST_FULL_SIZE").is_some()
}

fn peak_megabytes(pid: u32) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    line.split_whitespace().next().unwrap().parse::<u64>().unwrap() / 1000
}

/// Makes `work` on a worker, and then weighs both sides.
#[track_caller]
fn assert_bounded(tree: &Tree, script: &str) {
    let cluster = Cluster::of(1);
    tree.write("Makefile", format!(".NOEXPORT: weigh\nweigh: work\n\t@{PAUSE}\nwork:\n\t@{script}\n"));
    let filter = "sh -c 'echo coordinator $$; exec \"$@\"' sh \"$@\" | grep --line-buffered -v '^yy'";
    let mut build = tree.spawn(&mut wrapped(&["sh", "-c", filter, "sh"], &cluster.command(tree, &["-j1"])));
    let (coordinator, job) = (build.wait_for("coordinator").parse().unwrap(), build.wait_for("paused"));
    let peaks = [coordinator, cluster.workers[0].pid()].map(peak_megabytes);
    resume(&job);
    build.finish().succeeds();
    cluster.assert_remote("work", 1);
    assert!(peaks.iter().all(|&peak| peak < if full_size() { 200 } else { 100 }), "{peaks:?} MB");
}

#[test]
fn a_large_input_and_output() {
    let (tree, size) = (Tree::empty(), if full_size() { "2G" } else { "110M" });
    tree.shell(&format!("truncate -s {size} in")).succeeds();
    assert_bounded(&tree, "cat in > work; echo end >> work");
    tree.shell("echo end | cat in - | cmp - work").succeeds();
}

#[test]
fn much_printed_output() {
    let lines = if full_size() { 1_000_000 } else { 110_000 };
    assert_bounded(&Tree::empty(), &format!("yes {} | head -n {lines}", "y".repeat(999)));
}

#[test]
fn many_files_from_one_job() {
    let (tree, files) = (Tree::empty(), if full_size() { 50_000 } else { 3000 });
    assert_bounded(&tree, &format!("mkdir d; for n in `seq {files}`; do echo $$n > d/$$n; done"));
    tree.shell(&format!("ls -A d | wc -l; cat d/{files}")).succeeds_printing(&format!("{files}\n{files}\n"));
}

#[test]
fn the_store_keeps_to_its_size() {
    let cluster = Cluster::empty().with(&["--store-size", "8M"]);
    let tree = Tree::with_makefile("all: a b c d e f\na b c d e f:\n\t@head -c 3000000 /dev/urandom > $@\n");
    cluster.make(&tree, &["-j1"]).succeeds();
    cluster.assert_all_remote();
    assert!(cluster.workers[0].metric("store_bytes") <= 8 << 20);
}
