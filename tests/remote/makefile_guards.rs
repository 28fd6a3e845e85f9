//! `.NOEXPORT`, `.NOCACHE` and `.WORKER_LABELS` hold in every form that ferry's own makefiles can give them.

use crate::cluster::Cluster;
use crate::support::Tree;

const ALL: &[&str] = &["bsd", "posix", "mach"];
const COPY: &str = "\t@cp a.in a.out\n";

/// Each makefile, with its dialects, gives `GUARD` to `a.out` and not to `free`.
fn forms() -> Vec<(String, &'static str)> {
    let suffixes = ".SUFFIXES: .in .out\n";
    let forms: [(String, &[&str]); 14] = [
        (format!("GUARD: a.out\na.out:\n{COPY}"), ALL),
        (format!("a.out: GUARD\n{COPY}"), ALL),
        (format!("a.out:\n{COPY}GUARD: ./a.out\n"), ALL),
        (format!("GUARD: $(.CURDIR)/a.out\na.out:\n{COPY}"), ALL),
        (format!("GUARD: *.out\na.out:\n{COPY}"), ALL),
        (format!("GUARD: %.out\na.out:\n{COPY}"), ALL),
        (format!(".SILENT GUARD: a.out\na.out:\n{COPY}"), ALL),
        (format!("a.out:: a.in\n{COPY}a.out:: a.in GUARD\n"), ALL),
        (format!("{suffixes}.in.out:\n{COPY}GUARD: a.out\n"), ALL),
        (format!("{suffixes}.in.out: GUARD\n{COPY}"), ALL),
        (format!("{suffixes}.in.out:\n{COPY}GUARD: .in.out\n"), ALL),
        (format!("GUARD: .DEFAULT\n.DEFAULT:\n{COPY}"), ALL),
        (format!("a.out: copy\ncopy: .USE GUARD\n{COPY}"), &["bsd"]),
        (format!("%.out: %.in GUARD\n{COPY}"), &["mach"]),
    ];
    let mut each = Vec::new();
    for (rules, dialects) in forms {
        let makefile = format!("all: a.out free\nfree:\n\t@echo > free\n{rules}");
        each.extend(dialects.iter().map(|&dialect| (makefile.clone(), dialect)));
    }
    each
}

fn tree(makefile: &str) -> Tree {
    let tree = Tree::with_makefile(makefile);
    tree.write("a.in", "text\n");
    tree
}

#[test]
fn noexport_keeps_its_target_here() {
    let cluster = Cluster::of(1);
    for (makefile, dialect) in forms() {
        println!("{dialect}:\n{makefile}");
        cluster.make(&tree(&makefile.replace("GUARD", ".NOEXPORT")), &["--dialect", dialect]).succeeds();
        cluster.assert_home("a.out", ".NOEXPORT");
        cluster.assert_remote("free", 1);
    }
}

/// Where `a.out` and `free` came from in a second build.
fn second_build(cluster: &Cluster, makefile: &str, dialect: &str) -> [serde_json::Value; 2] {
    let tree = tree(makefile);
    let cache = cluster.files.path("results");
    for _ in 0..2 {
        tree.shell("rm -f a.out free").succeeds();
        cluster.make(&tree, &["--dialect", dialect, "--cache", cache.to_str().unwrap()]).succeeds();
    }
    ["a.out", "free"].map(|target| cluster.job(target)["ran"].clone())
}

#[test]
fn nocache_runs_its_target_again() {
    let cluster = Cluster::of(1);
    for (makefile, dialect) in forms() {
        let ran = second_build(&cluster, &makefile.replace("GUARD", ".NOCACHE"), dialect);
        assert_eq!(ran, ["remote", "cache"], "{dialect}:\n{makefile}");
    }
    let makefile = format!(".NOCACHE:\nall: a.out free\nfree:\n\t@echo > free\na.out:\n{COPY}");
    assert_eq!(second_build(&cluster, &makefile, "bsd"), ["remote", "remote"]);
}

#[test]
fn labels_hold_for_inferred_targets_and_each_double_colon_rule() {
    let cluster = Cluster::of(1);
    for rules in [format!(".SUFFIXES: .in .out\n.in.out:\n{COPY}"), format!("a.out::\n{COPY}a.out::\n{COPY}")]
    {
        for dialect in ALL {
            let tree = tree(&format!("all: a.out\n{rules}.WORKER_LABELS.a.out = gpu\n"));
            cluster.make(&tree, &["--dialect", dialect, "--remote", "auto"]).succeeds();
            let jobs = cluster.jobs();
            assert!(!jobs.is_empty() && jobs.iter().all(|job| job["ran"] == "local"), "{jobs:#?}");
        }
    }
}

#[test]
fn an_include_file_is_made_here_since_its_guard_may_follow() {
    let cluster = Cluster::of(1);
    let tree = tree(".POSIX:\nall:\n\t@:\nkey.mk:\n\t@echo > $@\ninclude key.mk\n.NOEXPORT: key.mk\n");
    cluster.make(&tree, &[]).succeeds();
    cluster.assert_home("key.mk", "included file");
    cluster.assert_remote("all", 1);
}
