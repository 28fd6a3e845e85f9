//! `--repair`: a parallel build that gives the serial build's result, whatever the makefile leaves out.

use std::collections::BTreeSet;

use fastrand::Rng;

use crate::cluster::{Cluster, PAUSE, resume};
use crate::support::Tree;

/// Without workers; the cluster only holds the report and what is remembered.
fn repairing(cluster: &Cluster, tree: &Tree) -> std::process::Command {
    let mut command = tree.command(&["--repair", "-j4"]);
    command
        .env("XDG_CACHE_HOME", cluster.files.path("cache"))
        .env("FERRY_REPORT", cluster.files.path("report"));
    command
}

/// The first job stands still until the second has ended.
fn run_second_early(
    cluster: &Cluster,
    tree: &Tree,
    command: &mut std::process::Command,
) -> crate::support::Run {
    let mut build = tree.spawn(command);
    let first = build.wait_for("paused");
    while cluster.workers[0].metric("jobs_total{outcome=\"succeeded\"}")
        + cluster.workers[0].metric("jobs_total{outcome=\"failed\"}")
        == 0
    {
        std::thread::yield_now();
    }
    resume(&first);
    build.finish()
}

#[test]
fn a_job_that_ran_too_early_runs_again_once_and_not_in_the_next_build() {
    for user in ["cat made > $@", "cat made > $@ 2>&1 || true", "cat mad* > $@"] {
        let cluster = Cluster::of(1);
        let tree = Tree::with_makefile(format!(
            "all: maker user\nmaker:\n\t@$${{QUICK:+:}} false || {PAUSE}; echo text > made; touch $@\nuser:\n\t@{user}\n"
        ));
        let run = run_second_early(&cluster, &tree, &mut cluster.command(&tree, &["--repair"]));
        run.succeeds().never_says("No such file");
        assert_eq!(tree.read("user"), "text\n");
        cluster.assert_remote("user", 2);
        tree.shell("rm maker made user").succeeds();
        tree.run(cluster.command(&tree, &["--repair"]).env("QUICK", "1")).succeeds();
        assert_eq!(tree.read("user"), "text\n");
        cluster.assert_all_remote();
    }
}

#[test]
fn a_chain_runs_ahead_of_a_slow_job_and_is_committed_after_it() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(format!(
        "all: slow last\nslow:\n\t@{PAUSE}; test ! -e dir; touch $@\ndir/first:\n\t@mkdir -p dir; echo one > $@; ln -s first dir/link\n\
         last: dir/first\n\t@cat dir/* > $@; echo done\n"
    ));
    let mut build = cluster.start(&tree, &["--repair"]);
    let slow = build.wait_for("paused");
    while cluster.workers[0].metric("jobs_total{outcome=\"succeeded\"}") < 2 {
        std::thread::yield_now();
    }
    assert!(!tree.has("dir") && !tree.has("last"));
    resume(&slow);
    build.finish().succeeds().mentions("done\n");
    assert_eq!(tree.read("last"), "one\none\n");
    cluster.assert_all_remote();
}

#[test]
fn what_a_serial_make_would_decide_is_decided() {
    for (makefile, expected) in [
        // A source without a rule, which an earlier job leaves.
        ("all: a out\na:\n\t@echo aside > in; touch a\nout: in\n\t@cat in > out\n", "aside\n"),
        // A later job spoils what an earlier one reads, and two append to one file.
        (
            "all: out b\nout:\n\t@cat Makefile > /dev/null; ls > list; mv list out\nb:\n\t@rm Makefile; touch b\n",
            "Makefile\nlist\n",
        ),
        ("all: a b c\na b c:\n\t@echo $@ >> out\n", "a\nb\nc\n"),
        // A command whose expansion runs a program, and a job that runs at home.
        (
            "all: a out\na:\n\t@echo late > a\nout:\n\t@echo ${:!cat a; echo x >> ran!} > out; cat ran >> out\n",
            "late\nx\n",
        ),
        ("all: a out\n.NOEXPORT: a\na:\n\t@echo home > a\nout:\n\t@cat a > out\n", "home\n"),
        (
            "all: a b\na:\n\t@${MAKE} lib\nb:\n\t@${MAKE} out\nlib:\n\t@echo sub > lib\nout: \n\t@cat lib > out\n",
            "sub\n",
        ),
    ] {
        let (cluster, tree) = (Cluster::empty(), Tree::with_makefile(makefile));
        tree.run(&mut repairing(&cluster, &tree)).succeeds().never_says("No such file");
        assert_eq!(tree.read("out"), expected, "{makefile}");
    }
}

#[test]
fn a_real_failure_is_reported_once_and_nothing_after_it_is_made() {
    let (cluster, tree) = (
        Cluster::empty(),
        Tree::with_makefile("all: a bad c\na c:\n\t@touch $@\nbad:\n\t@test -e a; echo broken; false\n"),
    );
    let run = tree.run(&mut repairing(&cluster, &tree));
    run.fails();
    assert_eq!(
        (run.stdout.matches("broken").count(), run.stdout.matches("Error code").count()),
        (1, 1),
        "{}",
        run.stdout
    );
    assert!(tree.has("a") && !tree.has("c"));
    tree.run(repairing(&cluster, &tree).arg("-k")).fails();
    assert!(tree.has("c"));
}

const TARGETS: usize = 10;

/// Each target reads some that come before it. Gives the makefile, and the reads that no path of edges covers.
fn with_edges_deleted(random: &mut Rng) -> (String, BTreeSet<(usize, usize)>) {
    let names = |targets: &[usize], suffix| {
        targets.iter().map(|target| format!(" t{target}{suffix}")).collect::<String>()
    };
    let mut text = format!("all:{}\n", names(&Vec::from_iter(0..TARGETS), ""));
    let (mut before, mut missing) = (Vec::<BTreeSet<usize>>::new(), BTreeSet::new());
    for target in 0..TARGETS {
        let reads: Vec<usize> = (0..target).filter(|_| random.usize(..3) == 0).collect();
        let kept: Vec<usize> = reads.iter().copied().filter(|_| random.bool()).collect();
        before.push(kept.iter().flat_map(|&source| before[source].iter().copied().chain([source])).collect());
        missing
            .extend(reads.iter().filter(|read| !before[target].contains(read)).map(|&read| (target, read)));
        let (files, tolerance) =
            (names(&reads, ["", ".aside"][random.usize(..2)]), ["", " 2>&1 || true"][random.usize(..2)]);
        text += &format!(
            "t{target}:{}\n\tcat /dev/null{files} > $@{tolerance}\n\techo $@ >> $@; cksum $@ > $@.aside\n",
            names(&kept, "")
        );
    }
    (text, missing)
}

#[test]
fn with_random_edges_deleted_repair_gives_the_serial_build_and_audit_names_the_edges() {
    for seed in 0..6 {
        let (makefile, missing) = with_edges_deleted(&mut Rng::with_seed(seed));
        let (serial, tree, cluster) =
            (Tree::with_makefile(&makefile), Tree::with_makefile(&makefile), Cluster::empty());
        let expected = serial.ferry(&[]);
        for is_taught in [false, true] {
            let run = tree.run(repairing(&cluster, &tree).args(["-j8", "--audit"]));
            run.exits_with(if missing.is_empty() { 0 } else { 1 }).prints(&expected.succeeds().stdout);
            assert_eq!(tree.shell("head t*; rm t*").stdout, serial.shell("head t*").stdout, "seed {seed}");
            let advice = run
                .stderr
                .lines()
                .zip(run.stderr.lines().skip(1))
                .filter(|(what, _)| what.ends_with("in order"));
            let number = |name: &str| name.trim_matches(['t', ':']).parse().unwrap();
            let named = advice.map(|(_, line)| line.rsplit(' ').take(2).map(number).collect::<Vec<usize>>());
            assert_eq!(
                named.map(|pair| (pair[1], pair[0])).collect::<BTreeSet<_>>(),
                missing,
                "seed {seed}:\n{makefile}"
            );
            let reruns: Vec<_> = cluster.jobs().into_iter().filter(|job| job["attempts"] != 1).collect();
            assert!(!is_taught || reruns.is_empty(), "seed {seed}: {reruns:#?}\n{makefile}");
        }
    }
}
