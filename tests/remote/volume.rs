//! `--volume-size`: the store, the slots and their jobs stay within it together.

use std::process::Command;

use crate::cluster::{Cluster, PAUSE, resume};
use crate::support::{Tree, has_program};

const MIB: u64 = 1 << 20;
const NO_ROOM: &str = "more room than is left of a worker's volume";

fn cluster(size: &str, slots: &str) -> Cluster {
    Cluster::empty().with(&["--volume-size", size, "--slots", slots])
}

/// What a kubelet would find. Files come and go under `du`, which says so and goes on.
fn used(cluster: &Cluster) -> u64 {
    let counted = Command::new("du").args(["-s", "-B1"]).arg(cluster.files.path("store-0")).output().unwrap();
    String::from_utf8(counted.stdout).unwrap().split('\t').next().unwrap().parse().unwrap()
}

/// One process that opens its files first, and then fills them with no call that is traced. At home it does nothing.
const WRITER: &str = r#"perl -e 'exit if $$ENV{FERRY_POOL}; mkdir "d", 0700; open $$f[$$_], ">d/$$_" for 0..199; \
    syswrite $$_, 1 x 2**20 for @f; sleep 600'"#;

#[test]
fn one_writer_of_many_files_goes_home_and_its_neighbour_stays() {
    if !has_program("perl") {
        return;
    }
    let cluster = cluster("192M", "2");
    let tree = Tree::with_makefile(format!(
        "all: small after\nsmall:\n\t@{PAUSE}\nbig:\n\t@{WRITER}\nafter: big\n\t@echo gone home\n"
    ));
    let mut build = cluster.start(&tree, &[]);
    let said = std::iter::repeat_with(|| build.wait_for("")).filter(|line| !line.starts_with("---"));
    let lines = Vec::from_iter(said.take(2));
    assert!(lines.contains(&"gone home".to_owned()), "{lines:?}");
    resume(lines.iter().find_map(|line| line.strip_prefix("paused ")).unwrap());
    build.finish().succeeds();
    cluster.assert_home("big", NO_ROOM);
    cluster.assert_remote("small", 1);
    cluster.assert_remote("after", 1);
}

#[test]
fn of_two_jobs_that_fit_only_one_at_a_time_one_goes_home() {
    let cluster = cluster("256M", "2");
    let tree = Tree::with_makefile(
        "all: a b\na b:\n\t@test -z \"$$FERRY_POOL\" || exec echo at home; head -c 111M /dev/zero >$@; exec sleep 600\n",
    );
    let mut build = cluster.start(&tree, &[]);
    build.wait_for("at home");
    let worker = &cluster.workers[0];
    assert_eq!([worker.metric("jobs_total{outcome=\"home\"}"), worker.metric("running_jobs")], [1, 1]);
    build.signal("INT");
    build.finish().ends_by_signal(2);
}

#[test]
fn the_workers_own_copies_of_inputs_and_outputs_count() {
    let cluster = cluster("64M", "1");
    let tree = Tree::with_makefile(
        "all: huge twice output fits\nhuge twice fits:\n\t@cksum $@.in >$@\n\
         output:\n\t@head -c 40M /dev/zero >$@\n",
    );
    tree.shell("for f in huge:80M twice:35M fits:15M; do head -c ${f#*:} /dev/urandom >${f%:*}.in; done")
        .succeeds();
    for target in ["huge", "twice", "output"] {
        cluster.make(&tree, &[target]).succeeds();
        cluster.assert_home(target, NO_ROOM);
        assert!(used(&cluster) < 64 * MIB);
    }
    cluster.make(&tree, &["fits"]).succeeds();
    cluster.assert_remote("fits", 1);
}

#[test]
fn the_store_and_the_slots_give_way_so_that_every_job_that_fits_stays() {
    let cluster = cluster("128M", "2");
    let names = Vec::from_iter((0..24).map(|number| format!("f{number}"))).join(" ");
    let tree = Tree::with_makefile(format!("all: {names}\n{names}:\n\t@cksum $@.in >$@\n"));
    tree.shell(&format!("for f in {names}; do head -c 7M /dev/urandom >$f.in; done")).succeeds();
    let most = std::thread::scope(|threads| {
        let build = threads.spawn(|| cluster.make(&tree, &["-j2"]));
        let most = std::iter::from_fn(|| (!build.is_finished()).then(|| used(&cluster))).max();
        build.join().unwrap().succeeds();
        most.unwrap()
    });
    cluster.assert_all_remote();
    assert!((32 * MIB..128 * MIB).contains(&most), "{most}");
}

#[test]
fn a_worker_with_fewer_slots_than_the_last_empties_the_others() {
    let mut cluster = Cluster::empty().with(&["--slots", "2"]);
    let tree = Tree::with_makefile(format!("all: a b\na b:\n\t@head -c 20M /dev/zero >$@; {PAUSE}\n"));
    let mut build = cluster.start(&tree, &[]);
    build.wait_for("paused");
    build.wait_for("paused");
    cluster.workers[0].kill();
    build.signal("INT");
    build.finish();
    assert!(used(&cluster) > 40 * MIB);
    cluster.add(&["--store", "store-0", "--slots", "1", "--volume-size", "1G"]);
    assert!(used(&cluster) < 20 * MIB);
}
