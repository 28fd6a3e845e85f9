//! One worker with several coordinators, or with an owner.

use std::fs::{File, FileTimes};
use std::time::SystemTime;

use ferry_tls::{Authority, Role};

use crate::cluster::{Cluster, PAUSE, resume, wait_until_gone};
use crate::support::{ONE_HOUR, Tree};

#[test]
fn a_newcomer_gets_the_next_slot_however_many_jobs_the_other_has_queued() {
    let mut cluster = Cluster::empty().with(&["--log-level", "debug"]);
    let greedy = Tree::with_makefile(format!("all: a b c d e f\na b c d e f:\n\t@{PAUSE}\n"));
    let modest = Tree::with_makefile("all: one two three\none two three:\n\t@touch $@\n");
    let mut first = cluster.start(&greedy, &[]);
    let held = [first.wait_for("paused"), first.wait_for("paused")];
    let second = cluster.start(&modest, &["--report", "report"]);
    cluster.workers[0].wait_for("job queued job=\"one\"");
    assert!(cluster.workers[0].metric("waiting_jobs") > 0);
    resume(&held[0]);
    second.finish().succeeds();
    assert!(modest.report("report").iter().all(|job| job["ran"] == "remote"));
}

#[test]
fn a_client_is_never_served_another_clients_files() {
    let cluster = Cluster::empty().with(&["--slots", "1"]);
    let other = cluster.files.path("other");
    Authority::open(&cluster.files.path("tls")).unwrap().issue("other", Role::Client, 1, &other).unwrap();
    let tree = Tree::with_makefile("all:\n\t@cat in\n");
    tree.write("in", "the first client's\n");
    cluster.make(&tree, &[]).succeeds();
    let first = cluster.workers[0].metric("store_bytes");
    tree.write("in", "the other client's\n");
    cluster.make(&tree, &["-j1", "--tls", other.to_str().unwrap()]).succeeds_printing("the other client's\n");
    cluster.assert_all_remote();
    assert_eq!(cluster.workers[0].metric("store_bytes"), 2 * first, "even the toolchain is sent again");
    cluster.files.shell("grep -r 'first client' store-0/scratch").exits_with(1);
}

#[test]
fn a_borrowed_desk_runs_jobs_niced_and_hands_them_back_to_its_owner() {
    let mut cluster = Cluster::empty();
    cluster.files.write("keyboard", "");
    let keyboard = File::open(cluster.files.path("keyboard")).unwrap();
    let last_input = |time| keyboard.set_times(FileTimes::new().set_accessed(time)).unwrap();
    last_input(SystemTime::now() - ONE_HOUR);
    cluster.add(&["--when-idle", "--idle-load", "1000", "--idle-memory", "0", "--idle-input", "keyboard"]);
    let tree = Tree::with_makefile(format!("out:\n\t@nice > out; {PAUSE}\n"));
    let mut build = cluster.start(&tree, &[]);
    let job = build.wait_for("paused");
    last_input(SystemTime::now());
    cluster.workers[0].wait_for("its owner is at the keyboard");
    wait_until_gone(job);
    assert_eq!(cluster.workers[0].metric("paused"), 1);
    last_input(SystemTime::now() - ONE_HOUR);
    resume(&build.wait_for("paused"));
    build.finish().succeeds().complains_of("gave it back");
    cluster.assert_remote("out", 2);
    assert_eq!(tree.read("out"), "19\n");
}

#[test]
fn a_desk_that_is_loaded_or_short_of_memory_takes_no_job() {
    for (load, memory) in [("-1", "0"), ("1000", "1000T")] {
        let load = format!("--idle-load={load}");
        let cluster =
            Cluster::empty().with(&["--when-idle", &load, "--idle-memory", memory, "--idle-input", "nobody"]);
        cluster.make(&Tree::with_makefile("all:\n\t@:\n"), &["--remote", "auto"]).succeeds();
        cluster.assert_home("all", "no worker");
    }
}

#[test]
fn a_label_that_no_worker_has_keeps_a_job_at_home_under_auto() {
    let cluster = Cluster::empty().with(&["--label", "big,fast"]);
    let tree = Tree::with_makefile(
        ".WORKER_LABELS = fast big\n.WORKER_LABELS.odd = gpu\nall: usual odd\nusual odd:\n\t@:\n",
    );
    cluster.make(&tree, &["--remote", "auto"]).succeeds();
    cluster.assert_remote("usual", 1);
    cluster.assert_home("odd", "no worker");
}

#[test]
fn a_job_goes_to_the_worker_that_made_its_inputs() {
    let cluster = Cluster::empty().with(&["--label", "a"]).with(&["--label", "b"]);
    let tree = Tree::with_makefile(
        ".WORKER_LABELS.a = a\n.WORKER_LABELS.b = b\nall: a b .WAIT from_b .WAIT from_a\na b:\n\ttouch $@\n\
         from_a: a\n\tcp a $@\nfrom_b: b\n\tcat b > $@\n",
    );
    cluster.make(&tree, &[]).succeeds();
    assert_eq!(
        ["from_a", "from_b"].map(|target| cluster.job(target)["worker"].clone())[..],
        cluster.addresses
    );
}
