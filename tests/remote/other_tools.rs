//! `ferryctl exec`, and `ferryctl run` with GNU make and ninja.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::cluster::{Cluster, PAUSE, wait_until_gone};
use crate::support::{Run, Tree, has_program};

const FERRYCTL: &str = env!("CARGO_BIN_EXE_ferryctl");

/// Under `--remote require`, unless `arguments` say otherwise.
pub fn command(cluster: &Cluster, tree: &Tree, arguments: &[&str]) -> Command {
    let mut command = tree.program(FERRYCTL, arguments);
    let ferry = cluster.command(tree, &[]);
    command.envs(ferry.get_envs().filter_map(|(name, value)| Some((name, value?))));
    command.env("FERRY_WORKERS", cluster.addresses.join(","));
    command
}

pub fn ferryctl(cluster: &Cluster, tree: &Tree, arguments: &[&str]) -> Run {
    tree.run(&mut command(cluster, tree, arguments))
}

fn make(cluster: &Cluster, tree: &Tree, arguments: &[&str]) -> Run {
    ferryctl(cluster, tree, &[&["run", "--", "make"], arguments].concat())
}

fn with_input(command: &mut Command, input: &str) -> String {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success());
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn exec_gives_the_files_the_two_streams_and_the_status() {
    let (cluster, tree) = (Cluster::of(1), Tree::empty());
    tree.write("in", "text\n");
    let run =
        ferryctl(&cluster, &tree, &["exec", "--", "sh", "-c", "cp in out; echo $0; echo said >&2; exit 7"]);
    assert_eq!((&*run.exits_with(7).stdout, &*run.stderr, &*tree.read("out")), ("sh\n", "said\n", "text\n"));
    cluster.assert_remote("sh", 1);
    ferryctl(&cluster, &tree, &["exec", "sort", "-o", "sorted", "in"]).succeeds_printing("");
    cluster.assert_remote("sorted", 1);
    ferryctl(&cluster, &tree, &["exec", "--", "sh", "-c", "kill -TERM $$"]).ends_by_signal(libc::SIGTERM);
    cluster.assert_all_remote();
}

#[test]
fn exec_tells_its_own_failures_from_the_commands() {
    let (cluster, tree) = (Cluster::of(1), Tree::empty());
    tree.write("plain", "");
    ferryctl(&cluster, &tree, &["exec", "--", "absent"]).exits_with(127).complains_of("cannot run `absent'");
    ferryctl(&cluster, &tree, &["exec", "--remote", "never", "--", "./plain"]).exits_with(126);
    tree.write_executable("bare", "echo $1\n");
    for remote in ["require", "never"] {
        ferryctl(&cluster, &tree, &["exec", "--remote", remote, "./bare", "word"])
            .succeeds_printing("word\n");
    }
    ferryctl(&cluster, &tree, &["run", "--", "absent"]).exits_with(127);
    let alone = |arguments: &[&str]| tree.run(&mut tree.program(FERRYCTL, arguments));
    alone(&["exec", "--remote", "require", "--", "true"]).exits_with(125).complains_of("needs workers");
    alone(&["exec", "--"]).exits_with(125).complains_of("<COMMAND>");
    alone(&["exec", "--", "echo", "--help"]).succeeds().mentions("Usage: echo");
}

#[test]
fn a_command_that_reads_its_input_gets_it_at_home() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile("reads: other\n\t@read line; echo got $$line\nother:\n\t@echo other\n");
    assert_eq!(with_input(&mut command(&cluster, &tree, &["exec", "--", "tr", "a", "b"]), "aa"), "bb");
    cluster.assert_home("tr", "reads its standard input");
    if has_program("make") {
        assert_eq!(with_input(&mut command(&cluster, &tree, &["run", "make"]), "it\n"), "other\ngot it\n");
        cluster.assert_home("reads", "reads its standard input");
        cluster.assert_remote("other", 1);
    }
}

#[test]
fn a_signal_stops_the_remote_job_and_leaves_no_file() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(format!("out:\n\t@touch out; {PAUSE}\n"));
    let script = format!("touch out; {}", PAUSE.replace("$$$$", "$$"));
    let calls = [&["exec", "--", "sh", "-c", &script][..], &["run", "--", "make"]];
    let trees = [Tree::empty(), tree];
    let count = 1 + usize::from(has_program("make"));
    let builds: Vec<_> =
        (0..count).map(|n| trees[n].spawn(&mut command(&cluster, &trees[n], calls[n]))).collect();
    for (mut build, tree) in builds.into_iter().zip(&trees) {
        let job = build.wait_for("paused");
        build.signal("TERM");
        build.finish().ends_by_signal(libc::SIGTERM);
        wait_until_gone(job);
        assert!(!tree.has("out"));
    }
}

/// Builds with GNU make alone and then through a worker, and requires the same output and status.
#[track_caller]
fn same_as_alone(cluster: &Cluster, makefile: &str, arguments: &[&str]) {
    let tree = Tree::with_makefile(makefile);
    let arguments = [&["-j1"], arguments].concat();
    let (alone, through) =
        (tree.run(&mut tree.program("make", &arguments)), make(cluster, &tree, &arguments));
    let complaints: String =
        through.stderr.split_inclusive('\n').filter(|line| !line.contains(": jobs: ")).collect();
    assert_eq!(
        (through.stdout, complaints, through.status),
        (alone.stdout, alone.stderr, alone.status),
        "{makefile}"
    );
    cluster.assert_all_remote();
}

#[test]
fn a_makefile_keeps_its_own_shell_and_flags() {
    if !has_program("make") || !has_program("bash") || !has_program("perl") {
        return;
    }
    let cluster = Cluster::of(1);
    let bash = "\t@[[ a == a ]] && echo $$0 $(SHELL)\n";
    for makefile in [
        format!("SHELL := /bin/bash\nall:\n{bash}"),
        format!("SHELL = /usr/bin/env bash\nall:\n{bash}"),
        format!("SHELL = GREETING=hello bash\nall:\n{bash}\t@echo $$GREETING\n"),
        format!("all: own\n\t@echo $$0\nown: SHELL = bash\nown:\n{bash}"),
        "SHELL = bash\n.SHELLFLAGS = -eu -o pipefail -c\nall:\n\t-@false | true\n\t@echo $$UNSET\n"
            .to_owned(),
        "override .SHELLFLAGS := -ec\nGPATH = elsewhere\nall:\n\tfalse; echo not here\n".to_owned(),
        ".POSIX:\nall:\n\tfalse; echo not here\n".to_owned(),
        ".ONESHELL:\nall:\n\t@word='a  b'\n\t@echo \"$$word\"\n\t-exit 3\n".to_owned(),
        "SHELL = perl\n.SHELLFLAGS = -e\nall:\n\t@print 6 * 7, qq(\\n)\n".to_owned(),
    ] {
        same_as_alone(&cluster, &makefile, &[]);
    }
    same_as_alone(&cluster, &format!("all:\n{bash}"), &["SHELL=bash", ".SHELLFLAGS=-xc"]);
}

#[test]
fn a_makefile_cannot_tell_that_its_recipes_travel() {
    if !has_program("make") {
        return;
    }
    let cluster = Cluster::of(1);
    for makefile in [
        "all:\n\t$(SHELL) -c 'echo $(notdir $(SHELL)) [$(MAKEFILE_LIST)] [$(.DEFAULT_GOAL)] [$(MAKEOVERRIDES)]'\n",
        "all:\n\techo -e 'a\\tb'\n\techo -e \"a\"\n\techo 'one \\\n\t two' \\\n\t three\n",
        "all: it's$$odd\\ name\nit's$$odd\\ name:\n\t@echo made\n",
        "export\nA := $(shell echo a)\n.SHELLFLAGS = -ec\nall:\n\t@echo $$A; false; echo not here\n",
        "%::\n\t@echo any $@\nMakefile: ;\nall: x\n",
        "all:\n\t@kill -TERM $$$$\n",
        "all:\n\t@printf '<%s>' '' a''b c\\ d e=f \\' 'g\\'\n\t@A=b printenv A\n\t@cd /\n\t@exit 0\n",
    ] {
        same_as_alone(&cluster, makefile, &["all"]);
    }
    same_as_alone(&cluster, "A := $(shell echo a)\nall:\n\t@echo $(A)\n", &["--warn-undefined-variables"]);
}

#[test]
fn sub_makes_plus_lines_and_shell_functions_stay_at_home() {
    if !has_program("make") {
        return;
    }
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(
        "EARLY := $(shell echo early > early)\nall: below\n\t@echo $(shell echo late)\nbelow:\n\t@$(MAKE) -s -C dir\n\
         plus:\n\t+@touch plus\n",
    );
    tree.write(
        "dir/Makefile",
        "-include made.mk\nall: a b\na b:\n\t@echo $(WORD) > $@\nmade.mk:\n\t@echo WORD = w > $@\n",
    );
    let run = ferryctl(&cluster, &tree, &["run", "--local-jobs", "1", "--timeline", "trace.json", "make"]);
    run.succeeds_printing("late\n").never_says("warning");
    cluster.assert_home("below", "runs $(MAKE)");
    ["all", "a", "b", "made.mk"].iter().for_each(|target| cluster.assert_remote(target, 1));
    assert_eq!((cluster.jobs().len(), &*tree.read("dir/a")), (5, "w\n"));
    let trace: Value = serde_json::from_str(&tree.read("trace.json")).unwrap();
    let path = trace["traceEvents"].as_array().unwrap().iter().filter(|event| event["cat"] == "critical");
    let path: Vec<_> = path.map(|event| event["name"].as_str().unwrap()).collect();
    assert!(matches!(path[..], ["below", _, "all"]), "{path:?}");

    make(&cluster, &tree, &["plus"]).succeeds();
    // From 4.4 on, the jobserver is a FIFO that every line may open, and nothing shows the `+`.
    if !tree.shell("make --help").stdout.contains("--jobserver-style") {
        cluster.assert_home("plus", "has a + line");
    }
    std::fs::remove_file(tree.path("plus")).unwrap();
    make(&cluster, &tree, &["-n", "-j1", "plus"]).succeeds_printing("touch plus\n");
    cluster.assert_home("plus", "runs under -n");
}

#[test]
fn make_runs_as_many_jobs_as_the_pool_holds_unless_it_is_told_otherwise() {
    if !has_program("make") {
        return;
    }
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile("all:\n\t@echo $(filter -j%,$(MAKEFLAGS)) [$$MAKEFLAGS$$MAKEFILES]\n");
    ferryctl(&cluster, &tree, &["run", "--local-jobs", "1", "make", "-j3"]).succeeds_printing("-j3 []\n");
    let run = ferryctl(&cluster, &tree, &["run", "--local-jobs", "1", "make"]);
    let jobs: usize =
        run.succeeds().stdout.strip_prefix("-j").unwrap().strip_suffix(" []\n").unwrap().parse().unwrap();
    assert!(jobs >= 3, "{jobs} is less than the two slots and the one local job");
    ferryctl(&cluster, &tree, &["run", "--remote", "never", "--local-jobs", "7", "make"])
        .succeeds()
        .mentions("-j7 ");
    cluster.assert_home("all", "--remote never");
}

#[test]
fn local_jobs_stay_within_their_limit_however_high_j_is() {
    if !has_program("make") {
        return;
    }
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(
        "all: $(shell seq 12)\n$(shell seq 12):\n\t@cat /proc/uptime && mkdir lock && seq 300000 | cksum && rmdir lock\n",
    );
    ferryctl(&cluster, &tree, &["run", "--local-jobs", "1", "make", "-j12"]).succeeds();
    let jobs = cluster.jobs();
    assert!(jobs.len() == 12 && jobs.iter().all(|job| job["ran"] == "local"), "{jobs:#?}");
}

#[test]
fn a_link_that_is_too_long_for_a_shell_still_runs() {
    if !has_program("make") {
        return;
    }
    let makefile = "PARTS := $(shell seq -f %0150g 1000)\nall: $(PARTS)\n\t@true $^\n$(PARTS):\n";
    make(&Cluster::of(1), &Tree::with_makefile(makefile), &[]).succeeds();
}

#[test]
fn the_cache_answers_for_files_whatever_j_is_and_never_for_a_phony_target() {
    if !has_program("make") {
        return;
    }
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile("check: program\n\t@cp program log\nprogram: in\n\t@sort -o $@ in\n");
    let cache = cluster.files.path("results");
    for (input, jobs, expected) in [("a\n", "-j2", "local"), ("a\n", "-j5", "cache"), ("b\n", "-j5", "local")]
    {
        tree.shell("rm -f program log").succeeds();
        tree.write("in", input);
        let options =
            ["run", "--remote", "never", "--cache", cache.to_str().unwrap(), "--timeline", "/dev/null"];
        ferryctl(&cluster, &tree, &[&options[..], &["make", jobs]].concat()).succeeds();
        assert_eq!((cluster.job("program")["ran"].as_str(), &*tree.read("log")), (Some(expected), input));
        assert_eq!(cluster.job("check")["ran"], "local");
    }
}

#[test]
fn a_gnu_makefiles_compiles_go_into_the_database() {
    if !has_program("make") || !has_program("cc") {
        return;
    }
    let (cluster, tree) = (Cluster::of(1), Tree::with_makefile("%.o: %.c\n\tcc -DONE=1 -c $<\n"));
    tree.write("a.c", "int a;\n");
    let options = ["run", "--remote", "never", "--compile-commands", "commands.json"];
    ferryctl(&cluster, &tree, &[&options[..], &["make", "a.o"]].concat()).succeeds();
    let database: Value = serde_json::from_str(&tree.read("commands.json")).unwrap();
    assert!(database[0]["file"].as_str().unwrap().ends_with("a.c"), "{database:#}");
    assert_eq!(database[0]["arguments"][1], "-DONE=1");
}

#[test]
fn ninja_sends_the_commands_that_have_the_launcher() {
    if !has_program("ninja") {
        return;
    }
    let (cluster, tree) = (Cluster::of(1), Tree::empty());
    tree.write("source/in", "b\na\n");
    tree.write(
        "out/build.ninja",
        format!("rule sort\n  command = {FERRYCTL} exec -- sort -o $out $in\nbuild one: sort ../source/in\nbuild two: sort one\n"),
    );
    ferryctl(&cluster, &tree, &["run", "--", "ninja", "-C", "out"])
        .succeeds()
        .complains_of("0 local, 2 remote");
    cluster.assert_all_remote();
    assert_eq!(tree.read("out/two"), "a\nb\n");
}
