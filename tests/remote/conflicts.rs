//! Jobs that meet in one file or directory lose nothing, and are rerun only when they must be.

use crate::cluster::{Cluster, PAUSE, resume};
use crate::support::{Tree, has_program};

const JOBS: usize = 12;

fn names() -> String {
    (1..=JOBS).map(|number| format!("t{number} ")).collect()
}

fn sorted_lines(text: &str) -> Vec<String> {
    let mut lines: Vec<String> = text.split_whitespace().map(str::to_owned).collect();
    lines.sort();
    lines
}

#[test]
fn parallel_appends_lose_nothing() {
    for at_home in ["", ".NOEXPORT: t2 t5 t8 t11"] {
        let cluster = Cluster::of(2);
        let tree = Tree::with_makefile(format!("all: {0}\n{0}:\n\t@echo $@ >> log\n{at_home}\n", names()));
        cluster.make(&tree, &[]).succeeds();
        assert_eq!(sorted_lines(&tree.read("log")), sorted_lines(&names()));
        assert!(cluster.jobs().iter().any(|job| job["ran"] == "remote"));
    }
}

#[test]
fn parallel_updates_of_one_library_lose_nothing() {
    if !has_program("ar") {
        return;
    }
    for at_home in ["", ".NOEXPORT: t2 t5 t8 t11"] {
        let cluster = Cluster::of(2);
        let tree = Tree::with_makefile(format!(
            "all: {0}\n{0}:\n\t@echo $@ > $@; ar rc lib.a $@\n{at_home}\n",
            names()
        ));
        cluster.make(&tree, &["--local-jobs", if at_home.is_empty() { "4" } else { "1" }]).succeeds();
        assert_eq!(sorted_lines(&tree.shell("ar t lib.a").stdout), sorted_lines(&names()));
        assert!(cluster.jobs().iter().any(|job| job["ran"] == "remote"));
    }
}

#[test]
fn an_append_is_not_lost_to_a_local_job_that_holds_the_file_open() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(
        ".NOEXPORT: holder opened\nall: holder after\n\
         holder:\n\t@exec 3>> log; echo > a; read x < b; echo holder >&3\n\
         opened:\n\t@read x < a\nappend: opened\n\t@echo remote >> log\nafter: append\n\t@echo > b\n",
    );
    tree.shell("mkfifo a b").succeeds();
    cluster.make(&tree, &["--local-jobs", "2"]).succeeds();
    assert_eq!(tree.read("log"), "remote\nholder\n");
    cluster.assert_home("append", "in place");
}

#[test]
fn a_failure_over_a_file_that_a_local_job_is_writing_is_dropped() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(
        ".NOEXPORT: holder opened\nall: holder reader\n\
         holder:\n\t@exec 3> data; echo > a; read x < b; echo whole >&3\n\
         opened:\n\t@read x < a\nreader: opened\n\t@grep -q whole data\n",
    );
    tree.shell("mkfifo a b").succeeds();
    let mut build = cluster.start(&tree, &["--local-jobs", "2"]);
    build.wait_for("*** [reader]");
    tree.shell("echo > b").succeeds();
    build.finish().fails();
    cluster.assert_home("reader", "dropped twice");
}

#[test]
fn jobs_that_make_and_list_one_directory_are_not_rerun() {
    let cluster = Cluster::of(2);
    let tree = Tree::with_makefile(format!(
        "all: {0}\n{0}:\n\t@mkdir -p out/deep; touch out/deep/$@; ls . out/deep > /dev/null\n",
        names()
    ));
    cluster.make(&tree, &[]).succeeds();
    cluster.assert_all_remote();
    assert_eq!(sorted_lines(&tree.shell("ls out/deep").stdout), sorted_lines(&names()));
}

/// Runs `script` and pauses; `meanwhile` then changes the tree. The job is expected to run `attempts` times.
#[track_caller]
fn disturbed(script: &str, meanwhile: &str, attempts: u64) -> String {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(format!("out:\n\t@({script}) > out; {PAUSE}\n"));
    tree.shell("mkdir d; echo old > in; ln -s in link").succeeds();
    let mut build = cluster.start(&tree, &["-j1"]);
    let mut job = build.wait_for("paused");
    assert!(!tree.has("out"), "an attempt's file is visible before its commit");
    tree.shell(meanwhile).succeeds();
    if attempts == 2 {
        job = build.wait_for("paused");
    }
    resume(&job);
    build.finish().succeeds();
    cluster.assert_remote("out", attempts);
    tree.read("out")
}

#[test]
fn a_source_edited_with_its_size_and_time_kept_reruns_the_job() {
    assert_eq!(disturbed("cat in", "cp -p in was; echo new > in; touch -r was in", 2), "new\n");
}

#[test]
fn a_name_that_appears_reruns_the_job_that_missed_it() {
    assert_eq!(disturbed("cat d/late 2> /dev/null || echo none", "echo here > d/late", 2), "here\n");
}

#[test]
fn a_name_added_from_outside_the_build_reruns_the_job_that_listed_it() {
    assert_eq!(disturbed("ls d", "touch d/new", 2), "new\n");
}

#[test]
fn a_link_that_is_pointed_elsewhere_reruns_the_job() {
    assert_eq!(disturbed("cat link", "echo other > other; ln -sf other link", 2), "other\n");
}

#[test]
fn a_touch_or_an_unrelated_name_reruns_nothing() {
    assert_eq!(disturbed("cat in; [ ! -f d/missing ]", "touch in d/unrelated", 1), "old\n");
}

#[test]
fn a_dropped_attempt_that_has_printed_is_named_with_its_cause() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(format!(
        "out:\n\t@read word < in; [ $$word = new ] || {PAUSE}; echo $$word > out\n"
    ));
    tree.write("in", "old\n");
    let mut build = cluster.start(&tree, &["-j1"]);
    let job = build.wait_for("paused");
    tree.write("in", "new\n");
    // The periodic check may get there first, and the job is then gone already.
    tree.shell(&format!("kill -PIPE {job} || true")).succeeds();
    build.finish().succeeds().complains_of("dropped the attempt at out").complains_of("<tree>/in changed");
    assert_eq!(tree.read("out"), "new\n");
    cluster.assert_remote("out", 2);
}

#[test]
fn a_job_may_wait_for_another_jobs_file() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(format!(
        "all: waits makes\nwaits:\n\t@mkdir -p d; until [ -f d/flag ]; do sleep 0.05; done; cat d/flag > waits\n\
         makes:\n\t@{PAUSE}; mkdir -p d; echo up > d/flag\n"
    ));
    let mut build = cluster.start(&tree, &[]);
    resume(&build.wait_for("paused"));
    build.finish().succeeds();
    assert_eq!(tree.read("waits"), "up\n");
    cluster.assert_remote("waits", 2);
}

#[test]
fn jobs_that_wait_for_each_others_files_do_not_hang() {
    let cluster = Cluster::of(1);
    let wait =
        |mine, theirs| format!("{mine}:\n\t@touch {mine}; until [ -f {theirs} ]; do sleep 0.05; done\n");
    let tree =
        Tree::with_makefile(format!("all: ping pong\n{}{}", wait("ping", "pong"), wait("pong", "ping")));
    cluster.make(&tree, &["--local-jobs", "2"]).succeeds();
    assert!(
        cluster
            .jobs()
            .iter()
            .any(|job| job["reason"].as_str().is_some_and(|reason| reason.contains("waits for")))
    );
}

#[test]
fn a_tool_replaced_during_the_build_is_not_used_again() {
    let (cluster, tools) = (Cluster::of(1), Tree::empty());
    tools.write_executable("tool", "#!/bin/sh\necho old\n");
    let tool = tools.path("tool");
    let tree = Tree::with_makefile(format!(
        ".NOEXPORT: swap\nlast: swap\n\t@{0}\nswap: first\n\t@sed -i s/old/new/ {0}\nfirst:\n\t@{0}\n",
        tool.display()
    ));
    cluster.make(&tree, &["-j1", "--share", tools.root().to_str().unwrap()]).succeeds_printing("old\nnew\n");
    assert_eq!(cluster.job("last")["ran"], "remote");
}

#[test]
fn of_two_jobs_that_take_a_directory_for_a_lock_one_wins() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(format!(
        "all: a b\na b:\n\t@if mkdir lock 2> /dev/null; then echo won > $@; {PAUSE}; else echo lost > $@; fi\n"
    ));
    let mut build = cluster.start(&tree, &["-j2"]);
    // Both have won in their sandboxes.
    for job in [build.wait_for("paused"), build.wait_for("paused")] {
        resume(&job);
    }
    build.finish().succeeds();
    assert_eq!(sorted_lines(&tree.shell("cat a b").stdout), ["lost", "won"]);
    assert!(cluster.jobs().iter().all(|job| job["ran"] == "remote"));
}
