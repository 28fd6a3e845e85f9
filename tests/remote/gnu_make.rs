//! `ferryctl run` changes nothing that GNU make would do, and obeys a makefile's guards. Each test runs with the
//! system's make and with a recent one.

use serde_json::Value;

use crate::cluster::Cluster;
use crate::other_tools::{command, ferryctl};
use crate::support::{Run, Tree, has_program};

fn makes() -> Vec<String> {
    has_program("make").then(|| "make".to_owned()).into_iter().chain(crate::recent::gnu_make()).collect()
}

fn through(cluster: &Cluster, tree: &Tree, make: &str, arguments: &[&str]) -> Run {
    ferryctl(cluster, tree, &[&["run", "--", make], arguments].concat())
}

/// Requires the output and status of make alone, apart from what `ferryctl` says in its own name.
#[track_caller]
fn same_as_alone(cluster: &Cluster, make: &str, makefile: &str, arguments: &[&str]) {
    println!("{make}:\n{makefile}");
    let tree = Tree::with_makefile(makefile);
    tree.write("start.sh", "echo started\n");
    let arguments = [&["-j1"], arguments].concat();
    let alone = tree.run(&mut tree.program(make, &arguments));
    let run = through(cluster, &tree, make, &arguments);
    let complaints: String =
        run.stderr.split_inclusive('\n').filter(|line| !line.starts_with("ferryctl: ")).collect();
    assert_eq!((run.stdout, complaints, run.status), (alone.stdout, alone.stderr, alone.status));
}

#[test]
fn a_line_gets_the_variables_that_make_gives_it() {
    let cluster = Cluster::of(1);
    for make in makes() {
        for (makefile, arguments) in [
            ("export a.b-c = 1\nexport 2x = 2\nall:\n\t@printenv a.b-c 2x\n", &[][..]),
            ("all:\n\t@printenv odd-name\n", &["odd-name=given"]),
            ("export a-b = 1\nall:\n\t@printenv a-b || echo the shell dropped it\n", &[]),
            (
                "export PWD = /else\nexport OPTIND = 9\nexport PPID = 1\nall:\n\t@printenv PWD OPTIND PPID\n",
                &[],
            ),
            ("all:\n\t-@printenv PWD OLDPWD SHLVL _\n", &[]),
            ("unexport $(filter-out PATH,$(.VARIABLES))\nall:\n\t@echo \"[$$HOME]\"\n", &[]),
            ("export\nA = 1\nall:\n\t@echo $$A\n", &["-e"]),
            ("SHELL = bash\nexport BASH_ENV = start.sh\nall:\n\t@echo $$SHLVL\n", &[]),
            ("SHELL = bash\nexport SHELLOPTS = xtrace\nall:\n\t@echo traced\n", &[]),
            ("all:\n\t@echo [$(.SHELLSTATUS)] [$(MAKECMDGOALS)]\n", &["all"]),
            ("all:\n\t@echo $(A)\n", &["A=$(info expanded)a"]),
            ("all:\n\t@echo quiet\n", &["-Rr", "--warn-undefined-variables"]),
        ] {
            same_as_alone(&cluster, &make, makefile, arguments);
            cluster.assert_all_remote();
        }
    }
}

#[test]
fn a_line_gets_the_shell_that_make_gives_it() {
    let cluster = Cluster::of(1);
    for make in makes() {
        for (makefile, arguments) in [
            ("SHELL = /bin/sh -x\nall:\n\t@echo traced\n", &[][..]),
            ("SHELL = bash -eu -o pipefail\nall:\n\t@false | true; echo not here\n", &[]),
            ("all:\n\t@print 6 * 7, qq(\\n)\n", &["SHELL=perl", ".SHELLFLAGS=-e"]),
            ("all:\n\t@$(SHELL) $(.SHELLFLAGS) 'echo inner'\n", &[]),
            ("IFS = :\nall:\n\t@echo -e a\n", &[]),
            (".ONESHELL:\nall:\n\t@echo -e a\n", &[]),
            (
                ".ONESHELL:\nSHELL = bash\n.SHELLFLAGS = -eu -c\nall:\n\t@cd /\n\t-@pwd\n\tfalse\n\techo not here\n",
                &[],
            ),
            (".RECIPEPREFIX = >\nall:\n>@echo a\n", &[]),
        ] {
            same_as_alone(&cluster, &make, makefile, arguments);
            cluster.assert_all_remote();
        }
        same_as_alone(&cluster, &make, "all: .SHELLFLAGS += -x\nall:\n\t@echo traced\n", &[]);
        for program in ["absent", "./absent", "./start.sh", "/", "source start.sh"] {
            same_as_alone(
                &cluster,
                &make,
                &format!("all:\n\t@$(MAKE) -s below\nbelow:\n\t-@{program}\n"),
                &[],
            );
            same_as_alone(&cluster, &make, &format!("all:\n\t@{program}\n"), &[]);
        }
    }
}

#[test]
fn what_the_hook_might_change_runs_here_and_is_reported() {
    let cluster = Cluster::of(1);
    let long = "$(shell seq -f %0200g 700)";
    for make in makes() {
        for (makefile, reason) in [
            ("SHELL = sh start.sh\nall:\n\t@echo a\n".to_owned(), "SHELL"),
            ("SHELL = flock -n lock sh\nall:\n\t@echo a\n".to_owned(), "SHELL"),
            ("SHELL = $(warning for $@)/bin/sh\nall:\n\t@echo a\n".to_owned(), "SHELL"),
            ("all: .SHELLFLAGS = -ec\nall:\n\t@false; echo not here\n".to_owned(), ".SHELLFLAGS"),
            (format!("LIST := {long}\nall: start.sh\n\t@true $(LIST)\n"), "too long"),
            (format!("LIST = {long}\nall:\n\t@true $(LIST)\n"), "too long"),
            (format!("all: {long}\n\t@true $^\n0%: ;\n"), "too long"),
        ] {
            same_as_alone(&cluster, &make, &makefile, &[]);
            cluster.assert_home("all", reason);
            assert_eq!(cluster.jobs().len(), 1);
        }
    }
}

#[test]
fn under_posix_a_line_with_a_minus_runs_as_make_would_run_it() {
    let cluster = Cluster::of(1);
    for make in makes() {
        same_as_alone(&cluster, &make, ".POSIX:\nall:\n\t-@false; echo one\n\t@false; echo two\n", &[]);
        assert!(cluster.job("all")["ran"].is_string());
        same_as_alone(&cluster, &make, ".POSIX:\nall:\n\t-@false; echo one\n", &[".SHELLFLAGS=-ec"]);
        cluster.assert_all_remote();
    }
}

#[test]
fn compiles_and_a_link_of_many_short_names_travel_beside_a_long_list() {
    let cluster = Cluster::of(1);
    for make in makes() {
        let tree = Tree::with_makefile("LIST := $(shell seq -f %0200g 700)\na.o: a.c\n\t@cp $< $@\n");
        tree.write("a.c", "");
        through(&cluster, &tree, &make, &[]).succeeds();
        cluster.assert_remote("a.o", 1);
        let tree = Tree::with_makefile("lib.a: $(shell seq 1500)\n\t@echo $^ > $@\n$(shell seq 1500):\n");
        through(&cluster, &tree, &make, &[]).succeeds();
        cluster.assert_remote("lib.a", 1);
    }
}

#[test]
fn goals_are_made_in_order_unless_the_user_gives_j() {
    let cluster = Cluster::of(1);
    for make in makes() {
        let tree = Tree::with_makefile(
            "again:\n\t@$(MAKE) clean out\nout:\n\t@touch out\nclean:\n\t@rm -f out\n\
             writer:\n\t+@echo > fifo\nreader:\n\t+@read x < fifo\n",
        );
        for goals in [&["clean", "out"][..], &["again"]] {
            tree.write("out", "");
            through(&cluster, &tree, &make, goals).succeeds().complains_of("one job at a time");
            assert!(tree.has("out"));
        }
        // These end only if they run at once.
        tree.shell("mkfifo fifo").succeeds();
        let script = format!("'{make}' -sj2 writer reader");
        ferryctl(&cluster, &tree, &["run", "--local-jobs", "2", "sh", "-c", &script]).succeeds();
    }
}

#[test]
fn a_cache_alone_leaves_a_make_serial() {
    let cluster = Cluster::empty();
    for make in makes() {
        let tree = Tree::with_makefile("all:\n\t@echo [$(filter -j%,$(MAKEFLAGS))]\n");
        let cache = cluster.files.path("results");
        let arguments = ["run", "--remote", "never", "--cache", cache.to_str().unwrap(), &make];
        ferryctl(&cluster, &tree, &arguments).succeeds_printing("[]\n");
    }
}

const TWO_FILES: &str = "all: kept.txt free.txt\nkept.txt free.txt:\n\t@echo made > $@\n";

/// The makefile is a sub-make's, which includes `guards`.
fn guarded_tree(guards: &str) -> Tree {
    let tree = Tree::with_makefile("all:\n\t@$(MAKE) -C 'sub dir'\n");
    tree.write("sub dir/Makefile", format!("{TWO_FILES}include guards\\ here.mk\n"));
    tree.write("sub dir/guards here.mk", guards);
    tree
}

#[test]
fn noexport_keeps_its_target_here() {
    let cluster = Cluster::of(1);
    for make in makes() {
        for guards in [
            ".NOEXPORT: kept.txt\n",
            "NAME = kept\n.NOEXPORT: $(NAME).txt\nNAME = other\n",
            ".NOEXPORT:\nkept.txt: .NOEXPORT\n",
            ".NOEXPORT: k*.txt\n",
        ] {
            through(&cluster, &guarded_tree(guards), &make, &[]).succeeds();
            cluster.assert_home("kept.txt", "named by .NOEXPORT");
            cluster.assert_remote("free.txt", 1);
        }
        through(&cluster, &guarded_tree("\n.NOEXPORT: $(addsuffix .txt,kept)\n"), &make, &[]).succeeds();
        cluster.assert_home("kept.txt", "cannot tell the names at guards here.mk:2");
        through(&cluster, &guarded_tree(""), &make, &["--eval=.NOEXPORT: kept.txt", "all"]).succeeds();
        cluster.assert_home("kept.txt", "command line");
        let script = format!("printf '{TWO_FILES}.NOEXPORT: kept.txt' | '{make}' -f -");
        ferryctl(&cluster, &Tree::empty(), &["run", "sh", "-c", &script]).succeeds();
        cluster.assert_home("kept.txt", ".NOEXPORT");
    }
}

#[test]
fn labels_choose_the_worker() {
    let cluster = Cluster::of(1).with(&["--label", "gpu"]);
    for make in makes() {
        for guards in
            [".WORKER_LABELS.kept.txt = gpu\n", ".WORKER_LABELS = gpu\n", "k%.txt: .WORKER_LABELS = gpu\n"]
        {
            through(&cluster, &guarded_tree(guards), &make, &[]).succeeds();
            assert_eq!(cluster.job("kept.txt")["worker"], cluster.addresses[1], "{guards}");
        }
        let tree = guarded_tree(".WORKER_LABELS.kept.txt = absent\n");
        tree.run(command(&cluster, &tree, &["run", &make]).env("FERRY_REMOTE", "auto")).succeeds();
        assert_eq!(cluster.job("kept.txt")["ran"], "local");
    }
}

/// Where `kept.txt` and `free.txt` came from in a second build.
fn second_build(make: &str, guards: &str, between: &str) -> [Value; 2] {
    let cluster = Cluster::of(1);
    let tree = guarded_tree(guards);
    let cache = cluster.files.path("results");
    let arguments = ["run", "--cache", cache.to_str().unwrap(), make];
    ferryctl(&cluster, &tree, &arguments).succeeds();
    tree.shell(&format!("cd 'sub dir'; {between}")).succeeds();
    ferryctl(&cluster, &tree, &arguments).succeeds();
    ["kept.txt", "free.txt"].map(|target| cluster.job(target)["ran"].clone())
}

#[test]
fn nocache_and_phony_targets_run_again() {
    for make in makes() {
        for guards in [".NOCACHE: kept.txt\n", ".PHONY: kept.txt\n", "P = all\nP += kept.txt\n.PHONY: $(P)\n"]
        {
            assert_eq!(second_build(&make, guards, "rm *.txt"), ["remote", "cache"], "{guards}");
        }
        assert_eq!(second_build(&make, ".NOCACHE: $(strip kept.txt)\n", "rm *.txt"), ["remote", "remote"]);
        // Only a phony target is made though it is up to date.
        let ran = second_build(&make, ".PHONY: $(strip kept.txt)\n", "rm free.txt; cp kept.txt copy");
        assert_eq!(ran, ["remote", "cache"]);
    }
}

#[test]
fn a_line_that_only_prints_is_not_blamed_for_a_miss() {
    let cluster = Cluster::of(1);
    for make in makes() {
        let tree = Tree::with_makefile("out.txt:\n\t@echo GEN $@\n\t@echo made > $@\n");
        let cache = cluster.files.path("results");
        let arguments = ["run", "--explain", "--cache", cache.to_str().unwrap(), &make, "-B"];
        for _ in 0..2 {
            ferryctl(&cluster, &tree, &arguments).succeeds().never_says("script differs");
        }
    }
}

#[test]
fn a_job_on_a_worker_is_told_of_no_jobserver() {
    let cluster = Cluster::of(1);
    let show = "echo \"[$$MAKEFLAGS $$GNUMAKEFLAGS $$CARGO_MAKEFLAGS]\"";
    let launcher = env!("CARGO_BIN_EXE_ferryctl");
    let tree = Tree::with_makefile(format!(
        "all: own launched\nown:\n\t@{show}\nlaunched: .NOEXPORT\n\t@'{launcher}' exec -- sh -c '{show}'\n"
    ));
    cluster
        .make(&tree, &["-j2"])
        .succeeds()
        .never_says("jobserver")
        .never_says("-J")
        .never_says("FERRY.JOBS");
    cluster.assert_remote("own", 1);
    cluster.assert_remote("sh", 1);
}
