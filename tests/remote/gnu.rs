//! All that ferry adds to a make, in the GNU dialect. Each tree has a `GNUmakefile`, so no flag names the dialect.

use serde_json::{Value, json};

use crate::cluster::{Cluster, PAUSE, resume};
use crate::support::{Run, Tree, has_program};

fn tree(makefile: &str) -> Tree {
    let tree = Tree::empty();
    tree.write("GNUmakefile", makefile);
    tree.write("a.in", "text\n");
    tree
}

fn targets(cluster: &Cluster) -> Vec<String> {
    let mut names: Vec<_> =
        cluster.jobs().iter().map(|job| job["target"].as_str().unwrap().to_owned()).collect();
    names.sort();
    names
}

/// Requires of a build on workers the output, the status and the files of GNU make's.
#[track_caller]
fn same_as_gnu_make(cluster: &Cluster, makefile: &str, arguments: &[&str]) -> Run {
    println!("{makefile}");
    let ours = tree(makefile);
    let run = cluster.make(&ours, arguments);
    if let Some(make) = crate::recent::gnu_make() {
        let theirs = tree(makefile);
        // Its messages start with the name that it was run by.
        let name = Tree::empty();
        std::os::unix::fs::symlink(make, name.path("ferry")).unwrap();
        let expected = theirs.run(&mut theirs.program(name.path("ferry"), arguments));
        let is_summary = |line: &&str| line.starts_with("ferry: jobs: ");
        let complaints: String = run.stderr.split_inclusive('\n').filter(|line| !is_summary(line)).collect();
        assert_eq!(
            (&run.stdout, &complaints, run.status),
            (&expected.stdout, &expected.stderr, expected.status)
        );
        let files = |tree: &Tree| tree.shell("find . -type f | sort | xargs head").stdout;
        assert_eq!(files(&ours), files(&theirs));
    }
    run
}

#[test]
fn rules_of_every_kind_run_on_workers() {
    let cluster = Cluster::of(2);
    let makefile = "export WHO = all\nall: dir/a.out a.static twice\n\
        dir/%.out: WHO += pattern\ndir/%.out: %.mid | dir\n\tcat $< > $@; echo $$WHO >> $@\n%.mid: %.in\n\tcp $< $@\n\
        dir:\n\tmkdir $@\na.static: %.static: %.in\n\techo $* > $@\ntwice::\n\techo 1 >> $@\ntwice::\n\techo 2 >> $@\n";
    same_as_gnu_make(&cluster, makefile, &["-j1"]).succeeds().mentions("rm a.mid\n");
    assert_eq!(targets(&cluster), ["a.mid", "a.static", "dir", "dir/a.out", "twice", "twice"]);
    cluster.assert_all_remote();
}

#[test]
fn jobs_run_on_workers_at_once_with_no_headings() {
    let cluster = Cluster::of(1);
    let tree = tree(&format!("all: a b\na b:\n\t@{PAUSE}; touch $@\n"));
    let mut build = cluster.start(&tree, &["-j2"]);
    for job in [build.wait_for("paused"), build.wait_for("paused")] {
        resume(&job);
    }
    build.finish().succeeds().never_says("---");
    cluster.assert_all_remote();
}

#[test]
fn several_lines_are_one_job_and_each_has_its_own_shell_and_prefixes() {
    let cluster = Cluster::of(1);
    let makefile = "define canned\necho one\n@echo two\nendef\n\
        out:\n\t@mkdir dir; cd dir; A=1; export B=2\n\techo [$$A$$B] > $@\n\t-exit 3\n\t@false; exit 0\n\
        \techo 'a\\b' \\\n\t  \"c\" # note\n\t$(canned)\n\t@$(canned)\n";
    let run = same_as_gnu_make(&cluster, makefile, &[]);
    run.succeeds().complains_of("ferry: [GNUmakefile:8: out] Error 3 (ignored)\n");
    assert_eq!(targets(&cluster), ["out"]);
    cluster.assert_all_remote();
}

#[test]
fn a_failure_on_a_worker_has_the_line_of_gnu_make() {
    let cluster = Cluster::of(1);
    let makefile = "out:\n\t@echo half > $@\n\texit 7\n\ttouch never\n";
    for (before, arguments) in [("", &[][..]), ("", &["-j2"]), ("", &["-k"]), (".DELETE_ON_ERROR:", &[])] {
        let run = same_as_gnu_make(&cluster, &format!("{before}\n{makefile}"), arguments);
        run.exits_with(2).complains_of("ferry: *** [GNUmakefile:4: out] Error 7\n");
        cluster.assert_remote("out", 1);
    }
    same_as_gnu_make(&cluster, makefile, &["-i"]).succeeds();
    cluster.assert_remote("out", 1);
}

#[test]
fn a_line_has_the_makefiles_shell() {
    let cluster = Cluster::of(1);
    let makefile = "SHELL = /bin/bash\n.SHELLFLAGS = -o pipefail -c\nout:\n\t@echo {1..3}\n\t@false | true\n";
    same_as_gnu_make(&cluster, makefile, &[]).exits_with(2).prints("1 2 3\n");
    cluster.assert_all_remote();
}

#[test]
fn oneshell_travels() {
    let cluster = Cluster::of(1);
    let makefile = ".ONESHELL:\nout:\n\tA=1\n\t@false\n\techo $$A > $@\n\texit 4\n";
    same_as_gnu_make(&cluster, makefile, &[]).exits_with(2).complains_of("out] Error 4");
    cluster.assert_all_remote();
}

#[test]
fn functions_in_a_recipe_run_once_at_home_and_the_job_travels() {
    let cluster = Cluster::of(1);
    let makefile = "out:\n\t@echo $(shell echo x >> count; echo a) > $@\n\t@cat $(file >list,b)list >> $@\n";
    same_as_gnu_make(&cluster, makefile, &["-j2"]).succeeds();
    cluster.assert_all_remote();
}

#[test]
fn a_marked_line_keeps_its_recipe_at_home() {
    let cluster = Cluster::of(1);
    let makefile = "all: plus free\nplus:\n\t@touch one\n\t+touch two\nfree:\n\t@touch $@\n";
    same_as_gnu_make(&cluster, makefile, &["-j1"]).succeeds();
    assert_eq!(cluster.job("plus")["ran"], "local");
    cluster.assert_remote("free", 1);
    same_as_gnu_make(&cluster, makefile, &["-n"]).succeeds();
}

#[test]
fn a_group_is_one_job() {
    let cluster = Cluster::of(1);
    for rule in ["a.c a.h &: a.in", "%.c %.h: %.in"] {
        let tree = tree(&format!("out: a.c a.h\n\t@cat $^ > $@\n{rule}\n\t@echo c >> a.c; echo h >> a.h\n"));
        cluster.make(&tree, &["-j4"]).succeeds();
        assert_eq!(tree.read("out"), "c\nh\n");
        assert_eq!(targets(&cluster), ["a.c", "out"]);
        cluster.assert_all_remote();
    }
}

#[test]
fn a_makefile_is_remade_and_the_build_goes_on_with_the_workers() {
    let cluster = Cluster::of(1);
    let makefile = "out:\n\t@echo $A > $@\ninclude made.mk\nmade.mk: a.in\n\techo A = 1 > $@\n";
    same_as_gnu_make(&cluster, makefile, &["-j2"]).succeeds();
    assert_eq!(targets(&cluster), ["made.mk", "out"]);
    cluster.assert_remote("out", 1);
}

#[test]
fn the_cache_gives_files_and_output_and_heeds_variables() {
    let cluster = Cluster::of(1);
    let tree = tree("export E\na.c a.h &: a.in\n\tcp $< a.c\n\t-@exit 3\n\t@echo $V $$E > a.h\n");
    let cache = cluster.files.path("results");
    for (assignment, ran, header) in [
        ("V=1", "remote", "1\n"),
        ("V=1", "cache", "1\n"),
        ("V=2", "remote", "2\n"),
        ("E=3", "remote", "3\n"),
    ] {
        let run = cluster.make(&tree, &["--cache", cache.to_str().unwrap(), assignment]);
        run.succeeds_printing("cp a.in a.c\n").complains_of("[GNUmakefile:4: a.c] Error 3 (ignored)");
        assert_eq!(cluster.job("a.c")["ran"], ran, "{assignment}");
        assert_eq!([tree.read("a.c"), tree.read("a.h")], ["text\n", header]);
        tree.shell("rm a.c a.h").succeeds();
    }
}

/// Each gives `GUARD` to the job that makes `a.out`, and not to `free`.
fn guarded_makefiles(guard: &str) -> Vec<String> {
    let forms = [
        "GUARD: a.out\na.out:",
        "GUARD: ./a.out\n%.out: %.in",
        "GUARD: %.out\n%.out: %.in",
        "GUARD: a.out\na.out: %.out: %.in",
        "GUARD: a.out\na.out::",
        "GUARD: peer\na.out peer &:",
        "GUARD: a.peer\n%.out %.peer: %.in",
        "$(eval GUARD: a.out)\n.SUFFIXES: .in .out\n.in.out:",
        "a.out: GUARD",
    ];
    let whole = |form| format!("all: a.out free\nfree:\n\t@echo > $@\n{form}\n\t@touch a.out peer a.peer\n");
    forms.map(|form| whole(form.replace("GUARD", guard))).into()
}

#[test]
fn noexport_keeps_its_target_here() {
    let cluster = Cluster::of(1);
    for makefile in guarded_makefiles(".NOEXPORT") {
        println!("{makefile}");
        cluster.make(&tree(&makefile), &[]).succeeds();
        cluster.assert_home("a.out", ".NOEXPORT");
        cluster.assert_remote("free", 1);
    }
}

#[test]
fn nocache_runs_its_target_again() {
    let cluster = Cluster::of(1);
    let cache = cluster.files.path("results");
    for makefile in guarded_makefiles(".NOCACHE") {
        let tree = tree(&makefile);
        for _ in 0..2 {
            tree.shell("rm -f a.out peer a.peer free").succeeds();
            cluster.make(&tree, &["--cache", cache.to_str().unwrap()]).succeeds();
        }
        assert_eq!(
            ["a.out", "free"].map(|name| cluster.job(name)["ran"].clone()),
            ["remote", "cache"],
            "{makefile}"
        );
    }
}

#[test]
fn labels_choose_the_worker() {
    let cluster = Cluster::of(1).with(&["--label", "gpu"]);
    for label in [
        ".WORKER_LABELS = gpu",
        ".WORKER_LABELS.a.out = gpu",
        "a.out: .WORKER_LABELS = gpu",
        "%.out: .WORKER_LABELS += gpu",
    ] {
        let makefile = format!("all: a.out\n%.out: %.in\n\t@cp $< $@\n{label}\n");
        cluster.make(&tree(&makefile), &[]).succeeds();
        assert_eq!(cluster.job("a.out")["worker"], cluster.addresses[1], "{label}");
        cluster.make(&tree(&makefile.replace("gpu", "absent")), &["--remote", "auto"]).succeeds();
        cluster.assert_home("a.out", "no worker could take it");
    }
}

const MAKER_AND_USER: &str = "made:\n\t@echo text > made\nuser:\n\t@cat made > user\n";

#[test]
fn the_audits_advice_is_in_gnu_syntax_and_ends_the_complaint() {
    let cluster = Cluster::of(1);
    for (makefile, complaint, line) in [
        (format!("all: made user\n{MAKER_AND_USER}"), "reads made", "user: made"),
        (
            "all: made user\nmade user:\n\t@echo $@ >> log; touch $@\n".to_owned(),
            "both write log",
            "user: | made",
        ),
        (
            "all: dir dir/a\ndir:\n\t@mkdir $@\ndir/a:\n\t@touch $@\n".to_owned(),
            "which `dir' makes",
            "dir/a: | dir",
        ),
    ] {
        let first = tree(&makefile);
        let run = cluster.make(&first, &["--audit", "-j1"]);
        run.exits_with(1)
            .complains_of(complaint)
            .complains_of("add at GNUmakefile:")
            .complains_of(&format!(":  {line}\n"));
        cluster.assert_all_remote();
        let mended = tree(&format!(
            "{makefile}{line}
"
        ));
        cluster.make(&mended, &["--audit", "-j2"]).succeeds().complains_of("no order is missing");
    }
}

#[test]
fn the_audit_counts_every_way_of_ordering() {
    let cluster = Cluster::of(1);
    for order in [
        "all: user\nuser: | made",
        "all: made .WAIT user",
        "all: made user\n.NOTPARALLEL:",
        "all: made user\n.NOTPARALLEL: all",
        "all:: made\nall:: user",
        "all: user\nuser: .EXTRA_PREREQS = made",
        "all: user\n.SECONDEXPANSION:\nuser: $$(firstword made)",
        "all:\n\t@$(MAKE) made\n\t@$(MAKE) user",
    ] {
        println!("{order}");
        let run = cluster.make(&tree(&format!("{order}\n{MAKER_AND_USER}")), &["--audit", "-j2"]);
        run.succeeds().complains_of("no order is missing");
        cluster.assert_remote("user", 1);
    }
    let grouped = tree("all: one user\nuser: two\n\t@cat one two > $@\none two &:\n\t@touch one two\n");
    cluster.make(&grouped, &["--audit", "-j2"]).succeeds().complains_of("no order is missing");
}

#[test]
fn repair_runs_a_job_early_and_again_when_it_read_too_soon() {
    let cluster = Cluster::of(1);
    let tree = tree(&format!(
        "all: maker a.out\nmaker:\n\t@{PAUSE}; echo made > aside; touch $@\n%.out: %.in\n\t@cp $< $@\n\t@cat aside >> $@\n"
    ));
    let mut build = cluster.start(&tree, &["--repair"]);
    let maker = build.wait_for("paused");
    let ended = |how| cluster.workers[0].metric(&format!("jobs_total{{outcome=\"{how}\"}}"));
    let deadline = std::time::Instant::now() + std::time::Duration::from_secs(60);
    while ended("succeeded") + ended("failed") == 0 {
        assert!(std::time::Instant::now() < deadline, "no job ran ahead");
        std::thread::yield_now();
    }
    resume(&maker);
    build.finish().succeeds().never_says("No such file").never_says("Error");
    assert_eq!(tree.read("a.out"), "text\nmade\n");
    cluster.assert_remote("a.out", 2);
}

#[test]
fn repair_expands_each_recipe_as_a_serial_make_would() {
    let cluster = Cluster::of(1);
    let makefile = "all: first second third\nfirst:\n\t@echo late > $@ $(eval A = set)\n\
        second:\n\t@echo $(shell cat first; echo x >> count) $(info once) > $@\nthird:\n\t@echo $A $(wildcard f*) > $@\n";
    let tree = tree(makefile);
    cluster.make(&tree, &["--repair", "-j4"]).succeeds_printing("once\n");
    assert_eq!(["second", "third", "count"].map(|name| tree.read(name)), ["late\n", "set first\n", "x\n"]);
    assert!(cluster.jobs().iter().all(|job| job["ran"] == "remote"), "{:#?}", cluster.jobs());
}

#[test]
fn the_timeline_follows_order_only_sources_groups_and_sub_makes() {
    let cluster = Cluster::of(1);
    let tree = tree(
        "last: below\n\t@true\nbelow: | one two\n\t@$(MAKE) -s low\none two &:\n\t@touch one two\nlow:\n\t@true\n",
    );
    cluster.make(&tree, &["-j2", "--timeline", "trace.json"]).succeeds();
    let trace: Value = serde_json::from_str(&tree.read("trace.json")).unwrap();
    let critical = trace["traceEvents"].as_array().unwrap().iter().filter(|event| event["cat"] == "critical");
    assert_eq!(critical.map(|event| &event["name"]).collect::<Vec<_>>(), ["one", "below", "low", "last"]);
    cluster.assert_remote("low", 1);
}

#[test]
fn the_graph_has_chains_and_order_only_sources_and_nothing_is_made() {
    let tree = tree(
        "all: a.out\n%.out: %.mid | dir\n\tcp $< $@\n%.mid: %.in\n\tcp $< $@\ndir:\n\tmkdir $@\nunused:\n",
    );
    let graph: Value = serde_json::from_str(&tree.ferry(&["--graph=json"]).succeeds().stdout).unwrap();
    let nodes = graph["nodes"].as_array().unwrap();
    let node = |name: &str| nodes.iter().find(|node| node["name"] == name).unwrap();
    let needs = |name: &str, source: &str| {
        ["sources", "after"]
            .iter()
            .any(|edges| node(name)[edges].as_array().unwrap().contains(&node(source)["id"]))
    };
    assert!(
        needs("all", "a.out") && needs("a.out", "a.mid") && needs("a.out", "dir") && needs("a.mid", "a.in")
    );
    assert_eq!((nodes.len(), &node("a.out")["commands"]), (5, &json!(["cp $< $@"])));
    tree.ferry(&["--graph"]).succeeds().mentions("[label=\"a.mid\"");
    assert!(!tree.has("dir") && !tree.has("a.out"));
}

#[test]
fn compile_commands_has_what_a_built_in_rule_ran() {
    if !has_program("cc") {
        return;
    }
    let cluster = Cluster::of(1);
    let tree = tree("prog: prog.o\nprog.o: CFLAGS += -DA\n");
    tree.write("prog.c", "int main(void) { return 0; }\n");
    cluster.make(&tree, &["--compile-commands", "db.json"]).succeeds();
    cluster.assert_all_remote();
    let arguments = ["cc", "-DA", "-c", "-o", "prog.o", "prog.c"];
    assert_eq!(
        serde_json::from_str::<Value>(&tree.read("db.json")).unwrap(),
        json!([{ "directory": tree.root(), "file": "prog.c", "arguments": arguments, "output": "prog.o" }])
    );
}

#[test]
fn bsd_and_gnu_makes_are_each_others_sub_makes_in_one_pool() {
    let cluster = Cluster::of(1);
    let tree = tree(&format!(
        "all: top down\ntop:\n\t@{PAUSE}; echo $(words a b) $V > $@\ndown:\n\t@$(MAKE) -C bsd\n"
    ));
    tree.write(
        "bsd/Makefile",
        "all: middle down\n.for w in x\nmiddle:\n\t@echo ${w:tu} $V > $@\n.endfor\ndown:\n\t@cd gnu && ${MAKE}\n",
    );
    tree.write(
        "bsd/gnu/Makefile",
        format!("ifdef V\nlow:\n\t@{PAUSE}; echo $(subst a,b,a) $V > $@\nendif\n"),
    );
    let mut build = cluster.start(&tree, &["-j3", "V=one two"]);
    // The first make's job and the third's run at the same time.
    for job in [build.wait_for("paused"), build.wait_for("paused")] {
        resume(&job);
    }
    build.finish().succeeds().never_says("warning");
    let made = ["top", "bsd/middle", "bsd/gnu/low"].map(|name| tree.read(name));
    assert_eq!(made, ["2 one two\n", "X one two\n", "b one two\n"]);
    for target in ["top", "middle", "low"] {
        cluster.assert_remote(target, 1);
    }
}

#[test]
fn a_make_that_another_variable_hides_joins_the_pool() {
    let cluster = Cluster::of(1);
    let tree = tree("again = $(MAKE) -s\nall:\n\t@$(again) out\nout: a.in\n\tcp $< $@\n");
    cluster.make(&tree, &[]).succeeds();
    let places = Vec::from_iter(cluster.jobs().iter().map(|job| json!([job["target"], job["ran"]])));
    assert_eq!(places, [json!(["out", "remote"]), json!(["all", "local"])]);
}

#[test]
fn a_source_that_failed_for_an_optional_makefile_fails_a_goal_beyond_the_limit() {
    let cluster = Cluster::of(1);
    let makefile = "all: a b c d last\na b c d:\n\t@touch $@\nlast: gone\n\t@touch $@\n-include gone\n";
    let run = cluster.make(&tree(makefile), &["-j2"]);
    assert_eq!(run.status.code(), Some(2));
    run.complains_of("No rule to make target 'gone', needed by 'last'");
}
