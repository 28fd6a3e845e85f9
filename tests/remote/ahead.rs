//! Running ahead of a recursive make. In most of these the first directory's job stands still, so whatever else the
//! workers do meanwhile is a guess.

use std::io::ErrorKind::WouldBlock;
use std::net::TcpListener;
use std::os::unix::net::UnixListener;
use std::process::Command;

use serde_json::Value;

use crate::cluster::{Cluster, PAUSE, is_root, resume, wrapped};
use crate::support::{Running, Tree};

const LOOP: &str = "all:\n\t@for d in a b c; do (cd $$d && $(MAKE)) || exit 1; done\n";

fn cluster() -> Cluster {
    Cluster::empty().with(&["--slots", "8"])
}

/// `a` has a job that pauses, and then runs `first`.
fn tree(top: &str, first: &str, [b, c]: [&str; 2]) -> Tree {
    let tree = Tree::with_makefile(top);
    tree.write("a/Makefile", format!("first:\n\t@{PAUSE}; {first}\n"));
    tree.write("b/Makefile", b);
    tree.write("c/Makefile", c);
    tree
}

fn ended(cluster: &Cluster, outcome: &str) -> u64 {
    cluster.workers[0].metric(&format!("jobs_total{{outcome=\"{outcome}\"}}"))
}

/// A program that runs another with one system call refused.
fn refuser(cluster: &Cluster) -> String {
    cluster.files.write("refuse.c", include_str!("refuse.c"));
    cluster.files.shell("cc -o refuse refuse.c").succeeds();
    cluster.files.path("refuse").display().to_string()
}

fn wait_until(holds: impl Fn() -> bool) {
    while !holds() {
        std::thread::yield_now();
    }
}

/// Gives the paused process too.
fn start_until_guessed(
    cluster: &Cluster,
    tree: &Tree,
    command: &mut Command,
    guesses: u64,
) -> (Running, String) {
    let before = ended(cluster, "succeeded");
    let mut build = tree.spawn(command);
    let first = build.wait_for("paused");
    wait_until(|| ended(cluster, "succeeded") >= before + guesses);
    (build, first)
}

#[track_caller]
fn assert_ahead(cluster: &Cluster, targets: &[&str]) {
    for target in targets {
        cluster.assert_remote(target, 1);
        assert_eq!(cluster.job(target)["ahead"], true, "{:#?}", cluster.jobs());
    }
}

#[test]
fn later_directories_are_built_while_the_first_stands_still() {
    let lines = "all:\n\t@$(MAKE) -C a\n\t@$(MAKE) -C b\n\t@$(MAKE) -C c\n";
    let targets = ".PHONY: a b c\nc: b\nb: a\na b c:\n\t@cd $@ && $(MAKE)\n";
    let cluster = cluster();
    for (dialect, top) in
        [("gnu", LOOP), ("gnu", lines), ("gnu", targets), ("bsd", lines), ("bsd", targets), ("posix", LOOP)]
    {
        let b =
            "lib: one two\n\t@cat one two > $@; echo said b\none two:\n\t@echo $@ > $@; echo aside > $@.h\n";
        let c = "app: ../b/lib obj\n\t@cat ../b/lib obj > $@; echo said c\nobj:\n\t@cat ../b/lib ../b/two.h > $@\n";
        let tree = tree(top, "touch $@; echo said a", [b, c]);
        let command = &mut cluster.command(&tree, &["--dialect", dialect, "-s"]);
        let (build, first) = start_until_guessed(&cluster, &tree, command, 5);
        assert_eq!(tree.shell("echo */*").stdout, "a/Makefile b/Makefile c/Makefile\n");
        resume(&first);
        let run = build.finish();
        let said = Vec::from_iter(run.succeeds().stdout.lines().filter(|line| line.starts_with("said")));
        assert_eq!(said, ["said a", "said b", "said c"], "{dialect} {top}");
        assert_eq!(tree.read("c/app"), "one\ntwo\none\ntwo\naside\n");
        assert_ahead(&cluster, &["one", "two", "lib", "obj", "app"]);
    }
}

#[test]
fn a_guess_that_wanted_an_earlier_file_runs_again_and_its_failure_is_never_shown() {
    let cluster = cluster();
    let b = format!(
        "all: slow fails misreads lists\nslow:\n\t@{PAUSE}; touch $@\nfails:\n\t@cat ../a/aside > $@\n\
         misreads:\n\t@cat ../a/aside > $@ 2>&1 || true\nlists:\n\t@echo ../a/as* > $@\n"
    );
    let c = "late:\n\t@cat ../a/aside > $@\n";
    let tree = tree(LOOP, "echo made > aside; touch $@", [&b, c]);
    let (mut build, first) = start_until_guessed(&cluster, &tree, &mut cluster.command(&tree, &[]), 2);
    wait_until(|| ended(&cluster, "failed") == 2);
    resume(&first);
    // The real make is held up in `b`, so the job of `c` can only have run again as a guess.
    let slow = build.wait_for("paused");
    wait_until(|| ended(&cluster, "succeeded") >= 7);
    resume(&slow);
    build.finish().succeeds().never_says("No such file").complains_of(" wasted (");
    assert_eq!(tree.shell("cat b/fails b/misreads b/lists c/late").stdout, "made\nmade\n../a/aside\nmade\n");
    assert_ahead(&cluster, &["slow", "late"]);
    assert_eq!(cluster.job("late")["wasted"], 1);
}

#[test]
fn a_guess_that_lacks_several_sources_runs_again_only_when_all_are_there() {
    let cluster = cluster();
    let b = format!("second:\n\t@{PAUSE}; echo two > two; touch $@\n");
    let c = "app: ../a/one ../b/two\n\t@cat ../a/one ../b/two > $@\n";
    let tree = tree(&LOOP.replace("a b c", "a b d c"), "echo one > one; touch $@", [&b, c]);
    tree.write("d/Makefile", format!("third:\n\t@{PAUSE}; touch $@\n"));
    let (mut build, first) = start_until_guessed(&cluster, &tree, &mut cluster.command(&tree, &[]), 0);
    wait_until(|| ended(&cluster, "failed") == 1);
    resume(&first);
    resume(&build.wait_for("paused"));
    let third = build.wait_for("paused");
    wait_until(|| ended(&cluster, "succeeded") >= 3);
    resume(&third);
    build.finish().succeeds();
    assert_eq!(tree.read("c/app"), "one\ntwo\n");
    assert_ahead(&cluster, &["app"]);
    assert_eq!(cluster.job("app")["wasted"], 1);
}

#[test]
fn a_scout_does_not_remake_a_makefile_for_ever() {
    let cluster = cluster();
    let top = "all: ; @:\n-include ready.mk\nifndef READY\nready.mk: FORCE\n\
               \t@$(MAKE) -C a; $(MAKE) -C b out$(MAKE_RESTARTS); echo $$(cat a/first) > $@\nFORCE:\nendif\n";
    let tree = tree(top, "echo READY=1 > $@", ["out%: ; @touch $@\nout: ; @touch $@\n", ""]);
    let (build, first) = start_until_guessed(&cluster, &tree, &mut cluster.command(&tree, &["--explain"]), 1);
    resume(&first);
    let run = build.finish();
    let has_stopped_after =
        |guesses| run.stderr.contains(&format!("a scout stopped after {guesses} guesses"));
    run.succeeds();
    assert!((2..=3).any(has_stopped_after), "{}", run.stderr);
    assert_eq!(tree.shell("ls b").stdout, "Makefile\nout\n");
}

#[test]
fn after_a_failure_or_an_interrupt_nothing_of_a_later_directory_has_happened() {
    let cluster = cluster();
    let outside = Tree::empty();
    let tcp = TcpListener::bind("127.0.0.1:0").unwrap();
    let unix = UnixListener::bind(outside.path("socket")).unwrap();
    tcp.set_nonblocking(true).and(unix.set_nonblocking(true)).unwrap();
    outside.shell("mkfifo fifo; echo old > kept").succeeds();
    let mut fifo = std::fs::File::options().read(true).write(true).open(outside.path("fifo")).unwrap();
    let mut bystander = outside.program("sleep", &["600"]).spawn().unwrap();
    let effects = format!(
        "touch here {0}/there; echo new > {0}/kept; chmod 600 {0}/kept; echo lost 1<> {0}/fifo; dd if={0}/fifo iflag=nonblock; kill {1}; echo leak >&2\n\
         perl -MIO::Socket -e 'IO::Socket::INET->new(\"{2}\"); IO::Socket::UNIX->new(\"{0}/socket\")'\necho done\n",
        outside.root().display(),
        bystander.id(),
        tcp.local_addr().unwrap()
    );
    let before = outside.shell("ls -lI fifo; cat kept").stdout;
    // Without that capability, root takes a user namespace as any user does.
    let as_user = if is_root() { ["setpriv", "--bounding-set=-sys_admin"] } else { ["env"; 2] };
    let [refuse, unshare] = [refuser(&cluster), libc::SYS_unshare.to_string()];
    for (assignment, interrupts, wrapper) in [
        ("X != sh effects", false, ["env"; 2]),
        ("X := $(shell sh effects)", true, ["env"; 2]),
        ("X != sh effects", false, as_user),
        ("X := $(shell sh effects)", true, [&refuse, &unshare]),
    ] {
        std::io::Write::write_all(&mut fifo, b"kept\n").unwrap();
        let b = format!(
            "{assignment}\nall: out\n\t@$(MAKE) out; sh effects\nout:\n\t@test $(X) = done && echo leak | tee $@\n"
        );
        let tree = tree(LOOP, "false", [&b, "last:\n\t@touch $@\n"]);
        tree.write("b/effects", &effects);
        let mut command = wrapped(&wrapper, &cluster.command(&tree, &[]));
        let (build, first) = start_until_guessed(&cluster, &tree, &mut command, 2);
        if interrupts {
            build.signal("INT");
        } else {
            resume(&first);
        }
        let run = build.finish();
        assert!(!run.never_says("leak").status.success());
        assert_eq!(tree.shell("echo */*").stdout, "a/Makefile b/Makefile b/effects c/Makefile\n");
        assert_eq!(outside.shell("ls -lI fifo; cat kept").stdout, before);
        assert_eq!([tcp.accept().unwrap_err().kind(), unix.accept().unwrap_err().kind()], [WouldBlock; 2]);
        assert_eq!(rustix::io::ioctl_fionread(&fifo), Ok(5));
        std::io::Read::read_exact(&mut fifo, &mut [0; 5]).unwrap();
        assert!(bystander.try_wait().unwrap().is_none());
    }
    bystander.kill().and_then(|()| bystander.wait()).unwrap();
}

#[test]
fn what_binds_a_job_binds_its_guess() {
    let cluster = cluster();
    let rules = "waits:\n\t@cat ../a/first > $@\nbound:\n\t@touch $@\n";
    for (b, options) in [
        (format!("all: waits .WAIT bound\n{rules}"), &[][..]),
        (format!("all: waits .WAIT bound\n{rules}"), &["--dialect", "gnu"]),
        (format!("all: waits bound\n.ORDER: waits bound\n{rules}"), &[]),
        (format!("all: waits bound\n.NOTPARALLEL:\n{rules}"), &[]),
        (format!("all: waits .WAIT below\nbelow:\n\t@$(MAKE) bound\n{rules}"), &[]),
        (format!("all: above .WAIT bound\nabove:\n\t@$(MAKE) waits\n{rules}"), &[]),
        (format!("all: bound\n.NOEXPORT: bound\n{rules}"), &[]),
        (format!("all: bound\n.WORKER_LABELS = rare\n{rules}"), &["--remote", "auto", "--local-jobs", "1"]),
        (format!("all:\n\t@$(MAKE) --remote never bound\n{rules}"), &[]),
        (format!("all:\n\t@$(MAKE) --run-ahead=false bound\n{rules}"), &[]),
        (format!("all:\n\t@$(MAKE) --private secret reads\nreads:\n\t@cp secret bound\n{rules}"), &[]),
    ] {
        let tree = tree(LOOP, "touch $@", [&b, "free:\n\t@sleep 0.2; touch $@\n"]);
        tree.write("b/secret", "");
        let before = ended(&cluster, "succeeded");
        let (build, first) = start_until_guessed(&cluster, &tree, &mut cluster.command(&tree, options), 1);
        wait_until(|| cluster.workers[0].metric("running_jobs") == 1);
        assert_eq!(ended(&cluster, "succeeded") - before, 1, "{b}");
        resume(&first);
        build.finish().succeeds();
        assert!(tree.has("b/bound"));
        assert_ahead(&cluster, &["free"]);
    }
}

#[test]
fn guesses_count_towards_the_limit_and_give_way_to_real_jobs() {
    let b = "all: b1 b2 b3 b4\nb1 b2 b3 b4:\n\t@sleep 600\n";
    for (slots, limit) in [("3", "-j8"), ("8", "-j3")] {
        let cluster = Cluster::empty().with(&["--slots", slots]);
        let tree = tree(LOOP, "", [b, "all:\n"]);
        let a =
            format!("last: a1 a2 a3\n\t@false\na1 a2 a3: first\n\t@{PAUSE}\nfirst:\n\t@{PAUSE}; touch $@\n");
        tree.write("a/Makefile", a);
        let mut build = cluster.start(&tree, &[limit]);
        let first = build.wait_for("paused");
        wait_until(|| cluster.workers[0].metric("running_jobs") >= 3);
        assert_eq!(cluster.workers[0].metric("running_jobs"), 3);
        resume(&first);
        for paused in [(); 3].map(|()| build.wait_for("paused")) {
            resume(&paused);
        }
        build.finish().fails().complains_of(" wasted (");
    }
}

#[test]
fn guesses_give_way_to_another_build() {
    let cluster = Cluster::empty().with(&["--slots", "4"]);
    let tree = tree(LOOP, "false", ["all: b1 b2 b3\nb1 b2 b3:\n\t@sleep 600\n", "all:\n"]);
    let mut build = cluster.start(&tree, &[]);
    let first = build.wait_for("paused");
    wait_until(|| cluster.workers[0].metric("running_jobs") == 4);
    let other = Tree::with_makefile(format!("all: x y z\nx y z:\n\t@{PAUSE}\n"));
    let mut rival = cluster.start(&other, &[]);
    for paused in [(); 3].map(|()| rival.wait_for("paused")) {
        resume(&paused);
    }
    rival.finish().succeeds();
    resume(&first);
    build.finish().fails();
}

#[test]
fn a_scout_that_guesses_badly_stops_and_explain_says_why() {
    let cluster = cluster();
    let b = "STAMP != date +%N\nall: 1 2 3 4 5 6 7 8 9\n1 2 3 4 5 6 7 8 9:\n\t@echo ${STAMP} > $@\n";
    let tree = tree(LOOP, "touch $@", [b, "all:\n"]);
    let (build, first) = start_until_guessed(&cluster, &tree, &mut cluster.command(&tree, &["--explain"]), 9);
    resume(&first);
    let run = build.finish();
    run.succeeds().complains_of("a scout stopped after 10 guesses: it has been through the build");
    run.complains_of("8 of its guesses were wrong, and 0 were used")
        .complains_of("9 ran ahead: 0 used, 9 wasted");
    assert_eq!(tree.shell("cat b/? | uniq | wc -l").stdout, "1\n");
    assert!(cluster.jobs().iter().all(|job| job["ahead"] == false));
}

#[test]
fn no_scout_is_sent_when_it_is_off_or_there_is_little_to_do() {
    let cluster = cluster();
    let tree = Tree::with_makefile(LOOP);
    for dir in ["a", "b", "c"] {
        tree.write(&format!("{dir}/Makefile"), "out: in\n\t@test -e $@ || sleep 0.4; cp in $@\n");
        tree.write_aged(&format!("{dir}/in"), "", crate::support::ONE_HOUR);
    }
    cluster.make(&tree, &["--explain", "--run-ahead=false"]).succeeds().never_says("scout");
    cluster.make(&tree, &["--explain"]).succeeds().never_says("scout");
    tree.write_aged("a/out", "", 2 * crate::support::ONE_HOUR);
    cluster.make(&tree, &["--explain"]).succeeds().never_says("scout");
    cluster.assert_remote("out", 1);
    tree.shell("rm */out").succeeds();
    cluster.make(&tree, &["--explain"]).succeeds().complains_of("a scout stopped");
}

#[test]
fn where_a_scout_cannot_be_confined_none_runs() {
    let cluster = cluster();
    let tree = tree(LOOP, "touch $@", ["X != echo once >> count\nout:\n\t@touch $@\n", "all:\n"]);
    let refuse = refuser(&cluster);
    let calls = [libc::SYS_unshare, libc::SYS_landlock_create_ruleset];
    let refusing = format!("exec {refuse} {} {refuse} {} \"$@\" 2>&1", calls[0], calls[1]);
    let command = cluster.command(&tree, &["--explain", "-s"]);
    let mut build = tree.spawn(&mut wrapped(&["sh", "-c", &refusing, "sh"], &command));
    let why = build.wait_for("ferry: a scout stopped after 0 guesses:");
    assert!(why.contains("no namespace can be made") && why.contains("no Landlock"), "{why}");
    resume(&build.wait_for("paused"));
    build.finish().succeeds();
    assert_eq!(tree.read("b/count"), "once\n");
}

#[test]
fn the_timeline_shows_what_was_used_and_what_was_wasted() {
    let cluster = cluster();
    let tree = tree(LOOP, "touch $@ aside", ["used:\n\t@touch $@\n", "spoilt:\n\t@ls ../a > $@\n"]);
    let file = cluster.files.path("timeline.json");
    let command = &mut cluster.command(&tree, &["--timeline", file.to_str().unwrap()]);
    let (build, first) = start_until_guessed(&cluster, &tree, command, 2);
    resume(&first);
    build.finish().succeeds();
    let trace: Value = serde_json::from_str(&cluster.files.read("timeline.json")).unwrap();
    let find = |category: &str, name: &str| {
        let mut events = trace["traceEvents"].as_array().unwrap().iter();
        events
            .find(|event| event["cat"] == category && event["name"] == name)
            .unwrap_or_else(|| panic!("{trace:#}"))
    };
    assert!(find("ahead", "used")["ts"].as_u64() < find("job", "used")["ts"].as_u64());
    assert!(find("wasted", "spoilt")["args"]["reason"].as_str().unwrap().ends_with("/a changed"));
    assert_eq!(tree.read("c/spoilt"), "Makefile\naside\nfirst\n");
}

#[test]
fn a_guess_may_be_in_a_directory_that_only_the_scout_has_made() {
    let cluster = cluster();
    let b =
        "all:\n\t@mkdir -p out/deep && cd out && $(MAKE) -f ../Makefile deep/obj\ndeep/obj:\n\t@pwd > $@\n";
    let tree = tree(LOOP, "touch $@", [b, "all:\n"]);
    let (build, first) = start_until_guessed(&cluster, &tree, &mut cluster.command(&tree, &[]), 1);
    assert!(!tree.has("b/out"));
    resume(&first);
    build.finish().succeeds();
    assert_ahead(&cluster, &["deep/obj"]);
}

#[test]
fn repair_runs_the_jobs_of_all_sub_makes_side_by_side() {
    let cluster = cluster();
    let top = "all: a b c\n.PHONY: a b c\na b c:\n\t@cd $@ && $(MAKE)\n";
    let tree =
        tree(top, "echo made > aside; touch $@", ["two:\n\t@touch $@\n", "three:\n\t@cat ../a/aside > $@\n"]);
    let (build, first) = start_until_guessed(&cluster, &tree, &mut cluster.command(&tree, &["--repair"]), 1);
    resume(&first);
    build.finish().succeeds().never_says("No such file");
    assert_eq!(tree.read("c/three"), "made\n");
    assert_ahead(&cluster, &["two"]);
}

#[test]
fn history_spares_the_next_build_the_waste() {
    let cluster = cluster();
    let tree = tree(
        LOOP,
        "echo made > aside; touch $@",
        ["reads:\n\t@cat ../a/aside > $@\n", "free:\n\t@sleep 0.2; touch $@\n"],
    );
    for wasted in [1, 0] {
        let (build, first) = start_until_guessed(&cluster, &tree, &mut cluster.command(&tree, &[]), 1);
        resume(&first);
        build.finish().succeeds();
        assert_eq!(cluster.job("reads")["wasted"], wasted);
        tree.shell("rm a/aside a/first b/reads c/free").succeeds();
    }
}
