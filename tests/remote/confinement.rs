//! What a job cannot do to its worker.

use crate::cluster::{Cluster, PAUSE, Worker, is_root, modes, resume, wrapped};
use crate::support::{Tree, core_counter, has_program};

#[test]
fn a_job_has_its_own_root_no_privileges_and_none_of_the_workers_descriptors() {
    // `landlock.rs` has the test for a job without a root.
    for mode in &modes() {
        let cluster = Cluster::empty().with(&["--sandbox", mode]);
        if cluster.workers[0].greeting.contains("sandbox=landlock") {
            continue;
        }
        let tree = Tree::with_makefile(format!("all:\n\t@cd /../..; {PAUSE}\n"));
        let mut build = cluster.start(&tree, &[]);
        let job = build.wait_for("paused");
        let status = std::fs::read_to_string(format!("/proc/{job}/status")).unwrap();
        for line in
            ["CapEff:\t0000000000000000", "CapPrm:\t0000000000000000", "NoNewPrivs:\t1", "Seccomp:\t2"]
        {
            assert!(status.contains(line) && !status.contains("Uid:\t0\t"), "{mode}: {status}");
        }
        let seen = tree.shell(&format!("cd /proc/{job}; readlink root cwd; readlink fd/* | grep -v -e '^pipe:' -e '^/memfd:ferry ' | sort -u; ls root{}/tls 2>&1 || true", cluster.files.root().display()));
        let root = format!("{}/store-0/scratch/slot-0/root\n", cluster.files.root().display());
        seen.mentions(&format!(
            "{root}{root}/dev/full\n/dev/null\n/dev/random\n/dev/urandom\n/dev/zero\nls: cannot access"
        ));
        resume(&job);
        build.finish().succeeds();
    }
}

#[test]
fn the_workers_files_and_process_are_out_of_reach() {
    for mode in &modes() {
        let cluster = Cluster::empty().with(&["--sandbox", mode]);
        let (key, pid) = (cluster.files.path("tls/worker/tls.key"), cluster.workers[0].pid());
        let tree = Tree::with_makefile(format!(
            "all: key memory signal\nkey:\n\t@wc -c {}\nmemory:\n\t@wc -c /proc/{pid}/environ\nsignal:\n\t@kill -0 {pid}\n",
            key.display()
        ));
        cluster.make(&tree, &[]).succeeds();
        ["key", "memory", "signal"].iter().for_each(|target| cluster.assert_home(target, "needs"));
    }
}

#[test]
fn no_job_alters_what_a_later_job_is_given() {
    let cluster = Cluster::empty().with(&["--slots", "1"]);
    let tree = Tree::with_makefile(
        "after: spoil\n\t@cat in; ls\n\
         spoil:\n\t@[ -n \"$$FERRY_POOL\" ] || { ln in twin; echo spoilt > twin; chmod 0 in; mkdir litter; cat /proc/uptime; }\n",
    );
    tree.write("in", "sound\n");
    cluster.make(&tree, &["-j1"]).succeeds_printing("sound\nMakefile\nin\n");
    cluster.assert_home("spoil", "/proc/uptime");
    cluster.assert_remote("after", 1);
}

#[test]
fn a_job_past_a_workers_limits_is_stopped_and_runs_at_home() {
    if !has_program("perl") {
        return;
    }
    let cluster = Cluster::empty().with(&["--job-processes", "8", "--job-memory", "30M", "--job-disk", "1M"]);
    let tree = Tree::with_makefile(
        "all: processes memory file files\nprocesses:\n\t@for n in `seq 20`; do sleep 1 & done; wait\n\
         memory:\n\t@perl -e '$$x = 1 x 60e6; sleep 60 unless $$ENV{FERRY_POOL}'\nfile:\n\t@head -c 2000000 /dev/zero > $@\n\
         files:\n\t@for n in 1 2 3; do head -c 500000 /dev/zero > $@.$$n; done\n",
    );
    cluster.make(&tree, &[]).succeeds();
    for (target, reason) in [
        ("processes", "8 processes"),
        ("memory", "of memory"),
        ("file", "writes more"),
        ("files", "writes more"),
    ] {
        cluster.assert_home(target, reason);
    }
}

#[test]
fn io_uring_sends_a_job_home() {
    if has_program("perl") {
        let cluster = Cluster::of(1);
        let tree = Tree::with_makefile(
            "all:\n\t@perl -e '$$p = \"\\0\" x 120; print syscall(425, 1, $$p), \" $$!\\n\"'\n",
        );
        cluster.make(&tree, &["-j1"]).succeeds();
        cluster.assert_home("all", "io_uring");
    }
}

#[test]
fn a_job_that_keeps_stopping_keeps_its_cores_or_those_that_it_chose() {
    if !(is_root() && ["perl", "setpriv", "taskset"].into_iter().all(has_program)) {
        return;
    }
    let core = rustix::thread::sched_getcpu();
    let tree = Tree::with_makefile(format!(
        "all: free bound\nfree:\n\t@perl count.pl > $@\nbound:\n\t@taskset -c {core} perl count.pl > $@\n"
    ));
    tree.write("count.pl", core_counter());
    let here = tree.shell("perl count.pl");
    // Containers lack this capability.
    for change in ["+sys_nice", "-sys_nice"] {
        let mut cluster = Cluster::empty();
        let command = cluster.worker_command(&["--slots", "1", "--sandbox", "chroot"]);
        let worker = Worker::spawn(&mut wrapped(&["setpriv", "--bounding-set", change], &command));
        cluster.addresses.push(worker.address.clone());
        cluster.make(&tree, &[]).succeeds();
        cluster.assert_all_remote();
        assert_eq!([tree.read("free"), tree.read("bound")], [here.stdout.clone(), "1\n".repeat(200)]);
        tree.shell("rm free bound").succeeds();
    }
}

#[test]
fn slots_take_their_ids_from_the_range_that_is_given() {
    if !is_root() {
        return;
    }
    let mut cluster = Cluster::empty();
    let tree = Tree::with_makefile(format!("all:\n\t@{PAUSE}\n"));
    // The second worker finds the files of the first's jobs in its store, and has no more rights than the unit gives.
    for (range, id) in [(&[][..], 60706), (&["--job-ids", "50000-50001"], 50000)] {
        let command = cluster.worker_command(&[&["--sandbox", "chroot", "--slots", "1"], range].concat());
        let bounded = ["setpriv", "--bounding-set", "-all,+kill,+setgid,+setuid,+sys_chroot"];
        let worker = Worker::spawn(&mut wrapped(&bounded, &command));
        cluster.addresses = vec![worker.address.clone()];
        let mut build = cluster.start(&tree, &[]);
        let job = build.wait_for("paused");
        assert!(
            std::fs::read_to_string(format!("/proc/{job}/status"))
                .unwrap()
                .contains(&format!("Uid:\t{id}\t"))
        );
        resume(&job);
        build.finish().succeeds();
        cluster.assert_all_remote();
    }
    let too_few = &mut cluster.worker_command(&["--sandbox", "chroot", "--job-ids", "50000-50000"]);
    cluster.files.run(too_few).exits_with(1).complains_of("--job-ids has 1");
}

#[test]
fn a_low_limit_on_open_files_is_named() {
    let cluster = Cluster::empty();
    let limited = ["sh", "-c", "ulimit -n 1000; exec \"$@\"", "sh"];
    let run = cluster.files.run(&mut wrapped(&limited, &cluster.worker_command(&[])));
    run.exits_with(1).complains_of("the limit on open files is 1000");
}

#[test]
fn a_slots_copy_that_rots_while_its_worker_is_stopped_is_not_used() {
    let mut cluster = Cluster::empty().with(&["--slots", "1"]);
    let tree = Tree::with_makefile("all:\n\t@cat Makefile > /dev/null\n");
    cluster.make(&tree, &[]).succeeds();
    cluster.workers.clear();
    let rot = "for f in store-0/scratch/slot-0/attic-1/*/*; do printf rotten | dd of=$f conv=notrunc; touch -d @1000000000 $f; done";
    cluster.files.shell(rot).succeeds();
    cluster.addresses.clear();
    cluster.add(&["--slots", "1"]);
    cluster.make(&tree, &[]).succeeds();
    cluster.assert_all_remote();
}
