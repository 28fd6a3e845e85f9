//! A traced job can do all that an untraced one can, or is let go with a warning.

use std::io::{Read, Write};
use std::os::unix::process::CommandExt;

use super::{edit, made, tree};
use crate::support::{FERRY, core_counter, has_program};

#[test]
fn the_network_works() {
    if !has_program("bash") {
        return;
    }
    let server = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = server.local_addr().unwrap().port();
    let tree = tree("", &format!("out:\n\t@bash -c 'cat < /dev/tcp/127.0.0.1/{port}' | tee $@\n"));
    let build = tree.start(&[]);
    server.accept().unwrap().0.write_all(b"hello\n").unwrap();
    build.finish().succeeds_printing("hello\n").never_says("untraced");
}

#[test]
fn a_terminal_stays_one_and_its_output_is_kept() {
    if !has_program("script") {
        return;
    }
    let tree =
        tree("", "out:\n\t@test -t 0 && test -t 1 && test -t 2 && : < /dev/tty && echo on$${T}erminal\n");
    tree.run(tree.program("script", &["-qec", FERRY, "/dev/null"]).env("T", " a t"))
        .succeeds()
        .mentions("on a terminal")
        .never_says("untraced");
    assert!(tree.read("obj/out.meta").contains("-- command output --\non a terminal\n"));
}

#[test]
fn a_setuid_program_gets_its_owner_and_the_rest_is_still_traced() {
    if !rustix::process::geteuid().is_root() {
        assert!(std::env::var_os("CI").is_none(), "this test needs root");
        return eprintln!("skipped: this test needs root");
    }
    let tree = tree("", "all: direct out\ndirect:\n\t@../id -u\nout:\n\t@../id -u; cat ../in > $@\n");
    tree.write("in", "");
    let setup =
        format!("cp '{FERRY}' ferry; cp $(command -v id) id; chown 4321 id; chmod 4755 id; chmod 777 . obj");
    tree.shell(&setup).succeeds();
    let run = tree.run(tree.program(tree.path("ferry"), &[]).uid(1234).gid(1234));
    run.succeeds_printing("4321\n4321\n").complains_of("`out' (<tree>/Makefile:5) ran partly untraced");
    run.complains_of("id, which needs its privileges");
    edit(&tree, "in", "new");
    assert_eq!(made(&tree, &["out"]), "out");
}

#[test]
fn a_tracer_in_the_job_works_and_so_does_a_make_under_one() {
    if !has_program("strace") {
        return;
    }
    let tree =
        tree("", "out:\n\t@strace -f -o $@ -e trace=execve sh -c 'env true; :'\nplain:\n\t@echo ran\n");
    tree.ferry(&[]).succeeds().complains_of("ran partly untraced").complains_of("it uses ptrace itself");
    assert!(tree.read("obj/out").contains("true"));
    tree.run(&mut tree.program("strace", &["-f", "-o", "/dev/null", "-e", "trace=none", FERRY, "plain"]))
        .succeeds_printing("ran\n")
        .complains_of("`plain' (<tree>/Makefile:4) ran untraced");
}

#[test]
fn a_sub_make_traces_its_own_jobs() {
    for jobs in ["-B", "-j2"] {
        let tree = tree("", "all:\n\t@${MAKE} -C ${.CURDIR} out\nout:\n\t@cat ../in > $@\n");
        tree.write("in", "old");
        tree.ferry(&[jobs])
            .succeeds()
            .complains_of("runs a make that traces its own jobs")
            .never_says("`out' (");
        edit(&tree, "in", "new");
        tree.ferry(&[jobs]).succeeds();
        assert_eq!(tree.read("obj/out"), "new");
    }
}

#[test]
fn a_process_that_is_left_running_goes_on_untraced() {
    let tree = tree("", "out:\n\t@(cat ../fifo; grep TracerPid /proc/self/status) &\n");
    tree.shell("mkfifo fifo").succeeds();
    let (mut output, writer) = std::io::pipe().unwrap();
    let errors = std::fs::File::create(tree.path("errors")).unwrap();
    assert!(tree.command(&[]).stdout(writer).stderr(errors).status().unwrap().success());
    assert!(tree.read("errors").contains("it leaves a process running"));
    tree.write("fifo", "later\n");
    let mut text = String::new();
    output.read_to_string(&mut text).unwrap();
    assert_eq!(text, "later\nTracerPid:\t0\n");
}

#[test]
fn statuses_and_signals_pass_through() {
    let rules = "status:\n\t@exit 7\nsignal:\n\t@kill -USR1 $$$$\nabsent:\n\t@./nothing\n\
        slow:\n\t@touch $@; trap 'echo tidied; exit 1' TERM; echo started; while :; do sleep 1; done\n";
    let tree = tree("", rules);
    tree.ferry(&["status"]).fails().mentions("*** Error code 7");
    tree.ferry(&["signal"]).fails().mentions(&format!("*** Signal {}", libc::SIGUSR1));
    tree.ferry(&["absent"]).fails().complains_of("cannot run `./nothing'");
    let mut build = tree.start(&["slow"]);
    build.wait_for("started");
    build.signal("TERM");
    build.finish().ends_by_signal(libc::SIGTERM).mentions("tidied");
    assert!(!tree.has("obj/slow"));
}

#[test]
fn threads_and_their_programs_are_followed() {
    if !has_program("python3") {
        return;
    }
    let tree = tree("", "out:\n\t@python3 -I ../threads.py > $@\n");
    let script = "import os, threading\n\
        def work():\n    open('../a').read()\n    os.execvp('cat', ['cat', '../b'])\n\
        threading.Thread(target=work).start()\nthreading.Event().wait()\n";
    tree.write("threads.py", script);
    tree.write_oldest_first(&["a", "b"]);
    tree.ferry(&[]).succeeds().never_says("untraced");
    let text = tree.read("obj/out.meta");
    assert!(
        ["a", "b"].iter().all(|name| text.contains(&format!("R 1 {}\n", tree.path(name).display()))),
        "{text}"
    );
}

#[test]
fn a_job_keeps_all_its_cores() {
    if !has_program("perl") {
        return;
    }
    let tree = tree("", "out:\n\t@perl ../count.pl | tee $@\n");
    tree.write("count.pl", core_counter());
    tree.ferry(&[]).succeeds_printing(&tree.shell("perl count.pl").stdout).never_says("untraced");
}
