//! The program `ferry-kube`: how it is found, how long it lives, and that only it holds the client.

use std::os::unix::process::CommandExt;
use std::process::Command;

use super::{Kubernetes, one_job};
use crate::cluster::{PAUSE, resume, signal, wait_until_gone};
use crate::support::{FERRY, Running, Tree};

const HELPER: &str = env!("CARGO_BIN_EXE_ferry-kube");

fn helper_of(build: &Running) -> String {
    let found = Command::new("pgrep").args(["-x", "-P", &build.pid().to_string(), "ferry-kube"]).output();
    let pid = String::from_utf8(found.unwrap().stdout).unwrap().trim().to_owned();
    assert!(pid.parse::<u32>().is_ok(), "ferry has not exactly one helper: {pid:?}");
    pid
}

fn paused_job() -> Tree {
    Tree::with_makefile(format!("out:\n\t@{PAUSE}; echo made >$@\n"))
}

#[test]
fn only_the_helper_holds_the_client() {
    let holds_it = |program: &str| {
        bstr::ByteSlice::contains_str(&std::fs::read(program).unwrap()[..], "client-certificate-data")
    };
    assert_eq!([HELPER, FERRY, env!("CARGO_BIN_EXE_ferryctl")].map(holds_it), [true, false, false]);
}

#[test]
fn a_helper_is_looked_for_on_path_and_a_missing_or_foreign_one_is_named() {
    let kubernetes = Kubernetes::of(1);
    let tree = one_job();
    let files = &kubernetes.cluster.files;
    files.shell(&format!("mkdir alone found; cp {FERRY} alone; ln -s {HELPER} found")).succeeds();
    files.write_executable("old/ferry-kube", "#!/bin/sh\necho '\"ferry-kube 0.0.1\"'\n");
    tree.shell(&format!("ln -s {HELPER} .")).succeeds();
    let make = |directory: &str, arguments: &[&str]| {
        let usual = kubernetes.command(&tree, arguments);
        let mut command = tree.program(files.path("alone/ferry"), &[]);
        command
            .args(usual.get_args())
            .envs(usual.get_envs().filter_map(|(name, value)| Some((name, value?))));
        tree.run(command.env("PATH", format!(".:{}", files.path(directory).display())))
    };
    make("absent", &[])
        .fails()
        .complains_of("k8s:// needs the program ferry-kube, which is neither beside")
        .complains_of("install both from one package");
    make("old", &[]).fails().complains_of("old/ferry-kube is not ferry-kube ");
    make("found", &[]).succeeds();
    kubernetes.assert_ran_in("out", "ferry-0", 1);

    tree.shell("rm out").succeeds();
    make("absent", &["--workers", &kubernetes.cluster.workers[0].address]).succeeds();
    kubernetes.cluster.assert_remote("out", 1);
    tree.run(&mut tree.program(HELPER, &[])).fails().complains_of("it is of no use by itself");
}

#[test]
fn the_helper_listens_nowhere_and_ends_with_a_ferry_that_is_killed() {
    let kubernetes = Kubernetes::of(1);
    let tree = paused_job();
    let mut build = kubernetes.start(&tree, &[]);
    build.wait_for("paused");
    let helper = helper_of(&build);
    let own = format!("pid={helper},");
    tree.shell("ss --unix --tcp --processes").mentions(&own);
    tree.shell("ss --listening --unix --tcp --udp --processes").never_says(&own);
    build.signal("KILL");
    wait_until_gone(helper);
}

#[test]
fn the_helper_ends_with_ferry_even_while_it_waits_for_the_kubeconfig() {
    let kubernetes = Kubernetes::of(0);
    kubernetes.cluster.files.shell("rm kubeconfig; mkfifo kubeconfig").succeeds();
    let tree = one_job();
    let build = kubernetes.start(&tree, &[]);
    // This returns once the helper has opened the other end.
    let _unwritten = std::fs::File::create(kubernetes.cluster.files.path("kubeconfig")).unwrap();
    let helper = helper_of(&build);
    build.signal("KILL");
    wait_until_gone(helper);
}

#[test]
fn a_signal_to_the_group_is_left_to_ferry() {
    let kubernetes = Kubernetes::of(1);
    let tree = paused_job();
    let mut build = tree.spawn(kubernetes.command(&tree, &[]).process_group(0));
    let job = build.wait_for("paused");
    for name in ["HUP", "INT", "QUIT", "TERM"] {
        signal(name, helper_of(&build));
    }
    resume(&job);
    build.finish().succeeds();
    kubernetes.assert_ran_in("out", "ferry-0", 1);

    tree.shell("rm out").succeeds();
    let mut build = tree.spawn(kubernetes.command(&tree, &[]).process_group(0));
    let job = build.wait_for("paused");
    let helper = helper_of(&build);
    signal("TERM", format!("-{}", build.pid()));
    build.finish().ends_by_signal(libc::SIGTERM).never_says("lost worker");
    wait_until_gone(job);
    wait_until_gone(helper);
}

#[test]
fn a_helper_that_is_killed_is_named() {
    let kubernetes = Kubernetes::of(1);
    let tree = paused_job();
    let mut build = tree.spawn(&mut kubernetes.command(&tree, &[]));
    build.wait_for("paused");
    signal("KILL", helper_of(&build));
    build.finish().fails().complains_of("ferry-kube has ended; start the build again");
}

#[test]
fn the_helper_is_not_taken_for_a_script_that_may_be_writing() {
    let kubernetes = Kubernetes::of(1);
    let tree = Tree::with_makefile(
        "sub:\n\t@${MAKE} inner; :\ninner: plain\n\t@echo job >>log; : >$@\nplain:\n\t@: >$@\n",
    );
    tree.write("log", "old\n");
    kubernetes.make(&tree, &["-j1"]).succeeds();
    assert_eq!(tree.read("log"), "old\njob\n");
    kubernetes.assert_ran_in("inner", "ferry-0", 1);
}
