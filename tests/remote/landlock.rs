//! The sandbox that needs no privileges: what holds a job that has no root of its own, and when it is chosen.

use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixListener;

use crate::cluster::{Cluster, PAUSE, Worker, resume, wrapped};
use crate::support::{Tree, has_program};

/// Runs its arguments where no user namespace can be made, and nothing can be done as root.
const DENIED: &[&str] = &[
    "bwrap",
    "--unshare-user",
    "--disable-userns",
    "--uid",
    "1000",
    "--die-with-parent",
    "--dev-bind",
    "/",
    "/",
];

fn cluster() -> Cluster {
    Cluster::empty().with(&["--sandbox", "landlock", "--slots", "1"])
}

#[test]
fn a_job_has_no_capabilities_and_none_of_the_workers_descriptors() {
    let cluster = cluster();
    let tree = Tree::with_makefile(format!("all:\n\t@cd /../..; {PAUSE}\n"));
    let mut build = cluster.start(&tree, &[]);
    let job = build.wait_for("paused");
    let status = std::fs::read_to_string(format!("/proc/{job}/status")).unwrap();
    for line in ["CapEff:\t0000000000000000", "CapPrm:\t0000000000000000", "NoNewPrivs:\t1", "Seccomp:\t2"] {
        assert!(status.contains(line), "{status}");
    }
    let list = "readlink cwd; readlink fd/* | grep -v -e '^pipe:' -e '^/memfd:ferry ' | sort -u";
    let root = cluster.files.path("store-0/scratch/slot-0/root");
    let devices = "/dev/full\n/dev/null\n/dev/random\n/dev/urandom\n/dev/zero\n";
    tree.shell(&format!("cd /proc/{job}; {list}"))
        .succeeds_printing(&format!("{}\n{devices}", root.display()));
    resume(&job);
    build.finish().succeeds();
}

/// To the tracer each path leads nowhere, since `..` stops at the job's root. To the kernel it leads out of the slot.
#[test]
fn a_job_that_races_the_tracer_reaches_nothing_outside_its_slot() {
    if !has_program("cc") {
        return;
    }
    let cluster = cluster();
    let files = &cluster.files;
    files.write("outside/victim", "precious\n");
    files.write("store-0/secret", "stored\n");
    let worker = cluster.workers[0].pid();
    files
        .shell(&format!("ln -s /proc/{worker}/mem outside/memory; ln -s /proc/{worker}/environ outside"))
        .succeeds();
    let listener = UnixListener::bind(files.path("outside/socket")).unwrap();
    let describe = || {
        let victim = files.path("outside/victim").metadata().unwrap();
        (victim.mode(), victim.mtime(), victim.nlink(), files.read("outside/victim"))
    };
    let before = describe();

    let tree = Tree::empty();
    tree.write("racer.c", include_str!("racer.c"));
    tree.shell("cc -pthread -o racer racer.c").succeeds();
    let up =
        "../".repeat(tree.root().components().count() - 1 + "store-0/scratch/slot-0/root".split('/').count());
    let race = |call: &str, name: &str, prepare: &str| {
        let script =
            format!("[ -n \"$$FERRY_POOL\" ] || {{ {prepare}; ./racer {call} {up}{name}; rm -f x y; }}");
        tree.write("Makefile", format!("all:\n\t@{script}\n"));
        let run = cluster.make(&tree, &["-j1"]);
        run.succeeds();
        run.stdout
    };
    for (call, name, expected) in [
        ("read", "tls/worker/tls.key", "refused\n"),
        ("read", "store-0/secret", "refused\n"),
        ("read", "outside/environ", "refused\n"),
        ("write", "outside/memory", "refused\n"),
        ("write", "outside/victim", "refused\n"),
        ("write", "store-0/new", "refused\n"),
        ("link", "outside/victim", "refused\n"),
        ("chmod", "outside/victim", "unseen\n"),
        ("times", "outside/victim", "unseen\n"),
    ] {
        assert_eq!(race(call, name, "echo x > x"), expected, "{call} {name}");
        cluster.assert_remote("all", 1);
    }
    // An older kernel's Landlock does not cover these two, and there they go home.
    for (call, name, prepare) in
        [("truncate", "outside/victim", "echo x > x"), ("connect", "outside/socket", "mkfifo x")]
    {
        match race(call, name, prepare).as_str() {
            "refused\n" => cluster.assert_remote("all", 1),
            _ => cluster.assert_home("all", "on a landlock worker"),
        }
    }
    assert_eq!(describe(), before);
    assert!(!files.path("store-0/new").exists());
    listener.set_nonblocking(true).unwrap();
    assert!(listener.accept().is_err());
}

#[test]
fn a_job_can_neither_signal_nor_trace_its_worker() {
    if !has_program("perl") {
        return;
    }
    let cluster = cluster();
    let worker = cluster.workers[0].pid();
    let (ptrace, pidfd_open, read_memory) =
        if cfg!(target_arch = "x86_64") { (101, 434, 310) } else { (117, 434, 270) };
    let attempts = [
        ("signal", format!("kill 9, {worker}")),
        ("group", "kill -9, getpgrp(getppid)".to_owned()),
        ("descriptor", format!("syscall({pidfd_open}, {worker}, 0)")),
        ("trace", format!("syscall({ptrace}, 16, {worker}, 0, 0)")),
        ("memory", format!("syscall({read_memory}, {worker}, 0, 0, 0, 0, 0)")),
    ];
    let rule = |(name, code): &(&str, String)| {
        format!("all: {name}\n{name}:\n\t@[ -n \"$$FERRY_POOL\" ] || exec perl -e '{code}'\n")
    };
    let tree =
        Tree::with_makefile(String::from_iter(attempts.iter().map(rule)) + "all: after\nafter:\n\t@:\n");
    cluster.make(&tree, &["-j1"]).succeeds();
    for (name, _) in attempts {
        cluster.assert_home(name, "needs");
    }
    cluster.assert_remote("after", 1);
}

#[test]
fn what_a_stand_in_cannot_show_comes_home() {
    let cluster = cluster();
    let tree = Tree::with_makefile(
        "all: moved written unended\n\
         moved:\n\t@cp /bin/sh $@; ./$@ -c 'mv moved gone; [ -e /proc/self/exe ]'\n\
         written:\n\t@cp /bin/sh $@; ./$@ -c 'echo >> written' 2>/dev/null || echo busy\n\
         unended:\n\t@printf '#!/bin/echo word ' > $@; chmod +x $@; ./$@\n",
    );
    cluster.make(&tree, &["-j1"]).succeeds_printing("busy\nword  ./unended\n");
    cluster.assert_home("moved", "has been moved");
    cluster.assert_home("written", "running program");
    cluster.assert_home("unended", "unusual way");
}

#[test]
fn a_user_who_is_denied_namespaces_has_workers_and_a_cache() {
    if !has_program("bwrap") {
        return;
    }
    let mut cluster = Cluster::empty();
    let worker = Worker::spawn(&mut wrapped(DENIED, &cluster.worker_command(&[])));
    assert!(worker.greeting.contains("sandbox=landlock"), "{}", worker.greeting);
    let tree = Tree::with_makefile("out: in\n\t@cp in out\n");
    tree.write("in", "text");
    let cache = cluster.files.path("results").display().to_string();
    let cached = ["--remote", "never", "--cache", &cache];
    for (address, arguments, ran) in [
        (worker.address.as_str(), &[][..], "remote"),
        ("embedded:1", &[], "remote"),
        ("embedded:1", &cached, "local"),
        ("embedded:1", &cached, "cache"),
    ] {
        cluster.addresses = vec![address.to_owned()];
        tree.run(&mut wrapped(DENIED, &cluster.command(&tree, arguments))).succeeds();
        assert_eq!(cluster.job("out")["ran"], ran, "{address} {arguments:?}");
        tree.shell("cmp in out; rm out").succeeds();
    }
}
