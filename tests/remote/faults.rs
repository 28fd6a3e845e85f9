//! Whatever happens to a worker, the link or the coordinator, the build ends with the right tree.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Command;
use std::sync::mpsc;

use crate::cluster::{Cluster, PAUSE, Worker, is_root, resume, signal, wait_until_gone, wrapped};
use crate::support::{Running, Tree};

/// One job, which writes half of its target and pauses.
fn pausing() -> Tree {
    Tree::with_makefile(format!("out:\n\t@echo begun >> out; {PAUSE}; echo ended >> out\n"))
}

fn busy(cluster: &Cluster) -> usize {
    cluster.workers.iter().position(|worker| worker.metric("running_jobs") > 0).unwrap()
}

#[track_caller]
fn finish(mut build: Running, tree: &Tree) -> crate::support::Run {
    let job = build.wait_for("paused");
    resume(&job);
    let run = build.finish();
    run.succeeds();
    assert_eq!(tree.read("out"), "begun\nended\n");
    run
}

/// Passes each connection on to the next of `backends` in turn. Once a connection has carried `limit` bytes
/// to its worker, it says so and carries no more.
fn relay(backends: Vec<String>, limit: u64) -> (String, mpsc::Receiver<()>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, (stalled, stalls)) = (listener.local_addr().unwrap().to_string(), mpsc::channel());
    std::thread::spawn(move || {
        for (near, backend) in listener.incoming().flatten().zip(backends.iter().cycle()) {
            let Ok(far) = TcpStream::connect(backend) else { continue };
            for (mut from, mut to, limit) in
                [(near.try_clone().unwrap(), far.try_clone().unwrap(), limit), (far, near, u64::MAX)]
            {
                let stalled = stalled.clone();
                std::thread::spawn(move || match std::io::copy(&mut (&mut from).take(limit), &mut to) {
                    Ok(count) if count == limit => drop(stalled.send(())),
                    _ => drop(to.flush().and_then(|()| to.shutdown(Shutdown::Both))),
                });
            }
        }
    });
    (address, stalls)
}

#[test]
fn a_killed_workers_job_runs_elsewhere_and_nothing_of_it_is_left() {
    let (mut cluster, tree) = (Cluster::of(2), pausing());
    let mut build = cluster.start(&tree, &[]);
    let (job, victim) = (build.wait_for("paused"), busy(&cluster));
    cluster.workers[victim].kill();
    wait_until_gone(job);
    let run = finish(build, &tree);
    assert_eq!(
        run.stderr.matches(&format!("lost worker {}", cluster.addresses[victim])).count(),
        1,
        "{}",
        run.stderr
    );
    assert_eq!(cluster.job("out")["worker"], cluster.addresses[1 - victim]);
}

#[test]
fn a_worker_killed_in_mid_transfer_keeps_no_part_of_the_file() {
    let (mut cluster, tree) = (Cluster::of(1), Tree::with_makefile("out: in\n\tcksum < in > out\n"));
    tree.shell("head -c 12000000 /dev/urandom > in").succeeds();
    let direct = cluster.addresses[0].clone();
    let (address, stalls) = relay(vec![direct.clone()], 8_000_000);
    cluster.addresses = vec![address];
    let build = cluster.start(&tree, &["--remote", "auto"]);
    stalls.recv().unwrap();
    cluster.workers.clear();
    build.finish().succeeds().complains_of("lost worker");
    cluster.assert_home("out", "worker");
    let expected = tree.shell("cksum < in").stdout;
    assert_eq!(tree.read("out"), expected);

    cluster.addresses.clear();
    cluster.add(&[]);
    tree.shell("rm out").succeeds();
    cluster.make(&tree, &[]).succeeds();
    cluster.assert_all_remote();
    assert_eq!(tree.read("out"), expected);
}

#[test]
fn a_link_that_stops_carrying_without_a_reset_is_given_up() {
    let (mut cluster, tree) = (Cluster::of(1), Tree::with_makefile("out:\n\t@echo made >> out\n"));
    cluster.addresses = vec![relay(cluster.addresses.clone(), 100_000).0];
    cluster.make(&tree, &["--remote", "auto"]).succeeds().complains_of("lost worker");
    cluster.assert_home("out", "worker");
    assert_eq!(tree.read("out"), "made\n");
    cluster.workers[0].wait_for("it fell silent");
}

#[test]
fn a_name_is_resolved_again_during_the_build() {
    if !is_root() {
        return;
    }
    let (mut cluster, tree) = (Cluster::of(1), pausing());
    let port = cluster.addresses[0].rsplit_once(':').unwrap().1.to_owned();
    cluster.add(&["--listen", &format!("127.0.0.2:{port}")]);
    cluster.addresses = vec![format!("pool.test:{port}")];
    tree.write("hosts", "127.0.0.1 pool.test\n");
    let with_hosts = ["unshare", "-m", "sh", "-ec", "mount --bind hosts /etc/hosts; exec \"$@\"", "sh"];
    let mut build = tree.spawn(&mut wrapped(&with_hosts, &cluster.command(&tree, &[])));
    build.wait_for("paused");
    // In place and of one length, so that the name is never missing and no name server is asked.
    tree.shell("echo 127.0.0.2 pool.test 1<> hosts").succeeds();
    cluster.workers[0].kill();
    finish(build, &tree);
    cluster.assert_remote("out", 2);
}

#[test]
fn a_frozen_worker_is_given_up_and_its_late_result_dropped() {
    let (cluster, tree) = (Cluster::of(2), pausing());
    let mut build = cluster.start(&tree, &[]);
    let (first, frozen) = (build.wait_for("paused"), busy(&cluster));
    signal("STOP", cluster.workers[frozen].pid());
    resume(&first);
    let second = build.wait_for("paused");
    signal("CONT", cluster.workers[frozen].pid());
    wait_until_gone(&first);
    assert!(!tree.has("out"));
    resume(&second);
    build.finish().succeeds().complains_of("said nothing for 10 s");
    assert_eq!(tree.read("out"), "begun\nended\n");
    assert_eq!(cluster.job("out")["worker"], cluster.addresses[1 - frozen]);
}

#[test]
fn with_every_worker_gone_auto_goes_on_here() {
    let (mut cluster, tree) = (Cluster::of(1), pausing());
    let mut build = cluster.start(&tree, &["--remote", "auto"]);
    build.wait_for("paused");
    cluster.workers[0].kill();
    finish(build, &tree);
    cluster.assert_home("out", "worker");
}

#[test]
fn a_worker_that_returns_is_used_and_a_job_that_fells_three_goes_home() {
    for deaths in [1, 3] {
        let (mut cluster, tree) = (Cluster::of(1), pausing());
        let mut build = cluster.start(&tree, &[]);
        for _ in 0..deaths {
            build.wait_for("paused");
            cluster.workers.clear();
            let address = cluster.addresses.remove(0);
            cluster.add(&["--listen", &address]);
        }
        finish(build, &tree);
        match deaths {
            1 => cluster.assert_remote("out", 2),
            _ => cluster.assert_home("out", "failed it 3 times"),
        }
    }
}

#[test]
fn one_address_yields_every_worker_behind_it() {
    let mut cluster = (0..3).fold(Cluster::empty(), |cluster, _| cluster.with(&["--slots", "1"]));
    cluster.addresses = vec![relay(cluster.addresses.clone(), u64::MAX).0];
    let tree = Tree::with_makefile(format!("all: a b c\na b c:\n\t@{PAUSE}\n"));
    let mut build = cluster.start(&tree, &[]);
    let jobs = [(); 3].map(|()| build.wait_for("paused"));
    assert!(cluster.workers.iter().all(|worker| worker.metric("running_jobs") == 1));
    jobs.iter().for_each(|job| resume(job));
    build.finish().succeeds();
    cluster.assert_all_remote();
}

#[test]
fn a_job_that_the_kernel_kills_runs_elsewhere() {
    let (cluster, tree) = (Cluster::of(2), pausing());
    let mut build = cluster.start(&tree, &[]);
    let (job, first) = (build.wait_for("paused"), busy(&cluster));
    signal("KILL", job);
    finish(build, &tree).complains_of("lack of memory");
    assert_eq!(cluster.job("out")["worker"], cluster.addresses[1 - first]);
}

/// Runs `command` where `dir` is a file system of `size`, in a mount namespace of its own.
fn on_small_disk(dir: &str, size: &str, command: &Command) -> Command {
    let script = format!("mkdir -p {dir}; mount -t tmpfs -o size={size} none {dir}; exec \"$@\"");
    wrapped(&["unshare", "-m", "sh", "-ec", &script, "sh"], command)
}

#[test]
fn a_full_disk_fails_the_worker_and_not_the_job_even_if_the_script_ignores_it() {
    if !is_root() {
        return;
    }
    let mut cluster = Cluster::empty();
    let cramped = cluster.worker_command(&["--store", "small/store", "--slots", "1"]);
    let cramped = Worker::spawn(&mut on_small_disk("small", "16m", &cramped));
    cluster.addresses.push(cramped.address.clone());
    cluster.workers.push(cramped);
    let tree = Tree::with_makefile(
        "all: a b c d\na b c d:\n\t@head -c 20000000 /dev/zero > $@.tmp || true; wc -c < $@.tmp > $@; rm $@.tmp\n",
    );
    let run = cluster.make(&tree, &["-j1", "--remote", "auto"]);
    run.succeeds().complains_of("its disk is full").complains_of("aside");
    assert_eq!(["a", "b", "c", "d"].map(|name| tree.read(name)), ["20000000\n"; 4]);
    assert_eq!(["c", "d"].map(|name| cluster.job(name)["attempts"].clone()), [2, 1]);
}

#[test]
fn the_coordinators_full_disk_is_a_clear_error_and_leaves_no_target() {
    if !is_root() {
        return;
    }
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(
        "small/out:\n\t@echo log > small/log; head -c 2000000 /dev/zero > $@\n.ERROR:\n\t@echo left: `ls -A small`.\n",
    );
    let run = tree.run(&mut on_small_disk("small", "1m", &cluster.command(&tree, &[])));
    run.fails().complains_of("cannot write <tree>/small/out: No space left").mentions("left: .");
}

#[test]
fn damaged_blobs_are_fetched_again_also_across_a_restart() {
    let (mut cluster, tree) = (Cluster::of(1), Tree::with_makefile("all:\n\t@cat one two three\n"));
    ["one", "two", "three"].iter().for_each(|name| tree.write(name, format!("marked {name}\n")));
    cluster.make(&tree, &[]).succeeds();
    let damage = "find() { grep -rlx \"marked $1\" store-0 | grep -v scratch; }; a=$(find one); b=$(find two); c=$(find three)
        chmod u+w $b $c; rm -f $a; truncate -s 3 $b; cp -p $c was; echo 'marked THREE' > $c; touch -r was $c";
    cluster.files.shell(damage).succeeds();
    // Under other names, the files are not yet in any slot's root.
    tree.shell("mkdir sub; cp one two three Makefile sub").succeeds();
    cluster
        .make(&tree, &["-j1", "-C", "sub"])
        .succeeds_printing("marked one\nmarked two\nmarked three\n")
        .complains_of("damaged file");
    cluster.assert_all_remote();

    cluster.workers.clear();
    cluster.addresses.clear();
    cluster.files.shell(damage).succeeds();
    cluster.add(&[]);
    cluster.make(&tree, &["-j1"]).succeeds_printing("marked one\nmarked two\nmarked three\n");
    cluster.assert_all_remote();
}

#[test]
fn a_job_on_a_far_slower_worker_is_also_started_elsewhere_and_the_first_result_wins() {
    let mut cluster = Cluster::empty().with(&["--label", "fast", "--slots", "1"]);
    cluster.add(&[
        "--label",
        "desk",
        "--when-idle",
        "--idle-load",
        "1000",
        "--idle-memory",
        "0",
        "--idle-input",
        "nobody",
    ]);
    // A borrowed desk's jobs are niced, which is how this one knows where to be slow.
    let slow_if_niced = format!("[ `nice` != 19 ] || {PAUSE}");
    let tree = Tree::with_makefile(format!(
        ".WORKER_LABELS.first = fast\n.WORKER_LABELS.quick.o = fast\n.WORKER_LABELS.desk = desk\n\
         all: first desk .WAIT quick.o slow.o\nfirst desk quick.o:\n\t@nice > $@\nslow.o:\n\t@{slow_if_niced}; nice > $@\n"
    ));
    let mut build = cluster.start(&tree, &[]);
    let slow = build.wait_for("paused");
    build.finish().succeeds().complains_of("another worker was faster");
    wait_until_gone(slow);
    cluster.assert_remote("slow.o", 2);
    assert_eq!(cluster.job("slow.o")["worker"], cluster.addresses[0]);
    assert_ne!(tree.read("slow.o"), "19\n");
}

#[test]
fn a_killed_coordinators_jobs_are_ended_and_the_next_run_finishes() {
    let (cluster, tree) = (Cluster::of(1), pausing());
    let mut build = cluster.start(&tree, &[]);
    let job = build.wait_for("paused");
    build.signal("KILL");
    wait_until_gone(job);
    finish(cluster.start(&tree, &[]), &tree);
}

#[test]
fn a_frozen_coordinators_slots_are_freed() {
    let (mut cluster, tree) = (Cluster::of(1), pausing());
    let mut build = cluster.start(&tree, &[]);
    let job = build.wait_for("paused");
    build.signal("STOP");
    cluster.workers[0].wait_for("it fell silent");
    wait_until_gone(job);
    build.signal("CONT");
    finish(build, &tree);
}

#[test]
fn a_coordinator_killed_in_mid_commit_leaves_the_target_out_of_date_and_no_litter() {
    use rustix::fs::inotify;
    let cluster = Cluster::of(1);
    let tree =
        Tree::with_makefile("out:\n\t@echo made > out; for n in `seq 3000`; do echo $$n > d/$$n; done\n");
    tree.shell("mkdir d").succeeds();
    for first_sign in [".ferry-tmp-", "1"] {
        let watcher = inotify::init(inotify::CreateFlags::CLOEXEC).unwrap();
        inotify::add_watch(&watcher, tree.path("d"), inotify::WatchFlags::CREATE).unwrap();
        let build = cluster.start(&tree, &[]);
        let mut buffer = [std::mem::MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(&watcher, &mut buffer);
        while !events
            .next()
            .unwrap()
            .file_name()
            .is_some_and(|name| name.to_bytes().starts_with(first_sign.as_bytes()))
        {}
        drop(build);
        assert!(!tree.has("out") || tree.has("d/999"), "the target came before the rest");
        tree.shell("rm -f out d/[0-9]*").succeeds();
    }
    cluster.make(&tree, &[]).succeeds();
    tree.shell("ls -A d | wc -l; cat d/3000 out; ls -A")
        .succeeds_printing("3000\n3000\nmade\nMakefile\nd\nout\n");
}
