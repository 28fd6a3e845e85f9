//! `--audit`: what it names, what it leaves alone, and its exit status. And `--compile-commands`.

use crate::cluster::Cluster;
use crate::support::{Run, Tree, has_program};

pub fn ferry(tree: &Tree, arguments: &[&str]) -> Run {
    let state = Tree::empty();
    tree.run(tree.command(arguments).env("XDG_CACHE_HOME", state.root()))
}

fn audit(makefile: &str) -> Run {
    ferry(&Tree::with_makefile(makefile), &["--audit"])
}

const MAKER: &str = "made:\n\t@echo text > made; echo more > aside\n";

#[test]
fn a_missing_order_is_named_with_the_line_to_add_though_the_build_succeeds() {
    for (read, file) in [("cat made", "reads made"), ("test -f aside", "reads aside")] {
        let tree = Tree::with_makefile(format!("all: made user\n{MAKER}user:\n\t@{read} > user\n"));
        let run = ferry(&tree, &["--audit"]);
        run.exits_with(1).complains_of(&format!(
            "audit: `user' {file}, which `made' makes, and nothing puts them in order"
        ));
        run.complains_of("audit:   add at Makefile:4:  user: made\n");
        assert!(tree.has("user"));
    }
}

#[test]
fn it_is_named_when_the_build_fails_of_it_and_when_the_maker_was_up_to_date() {
    let tree = Tree::with_makefile(format!(
        "all: user made\n{MAKER}user:\n\t@cat made > copy; touch user\n\t@test -s copy\n"
    ));
    ferry(&tree, &["--audit"]).fails().complains_of("`user' looks for made, which `made' makes");
    tree.shell("echo text > made; rm user").succeeds();
    ferry(&tree, &["--audit"]).exits_with(1).complains_of("`user' reads made, which `made' makes");
}

#[test]
fn every_way_of_ordering_counts() {
    let user = "user:\n\t@cat made > user\n";
    for order in [
        "all: user\nuser: made",
        "all: user\nuser: between\nbetween: made",
        "all: made .WAIT user",
        "all: made .WAIT group\ngroup: user",
        "all: made user\n.ORDER: made user",
        "all: made group\ngroup: user\n.ORDER: made group",
        "all: made user\n.NOTPARALLEL:",
        "all: user\n.BEGIN: made",
        "all: made\n\t@${MAKE} user",
        "all:\n\t@${MAKE} made\n\t@${MAKE} user",
        "all:\n\t@${MAKE} -j1 made user",
    ] {
        let run = ferry(&Tree::with_makefile(format!("{order}\n{MAKER}{user}")), &["--audit", "-j2"]);
        assert!(
            run.status.success() && run.stderr.contains("no order is missing"),
            "{order}\n{}",
            run.stderr
        );
    }
    // Something else asks for `user`, so the .WAIT does not hold it back.
    audit(&format!("all: first other\nfirst: made .WAIT user\nother: user\n{MAKER}{user}")).exits_with(1);
}

#[test]
fn across_sub_makes_the_line_belongs_in_the_makefile_above() {
    let tree = Tree::with_makefile(
        "all: lib app\n.PHONY: lib app\nlib:\n\t@cd lib && ${MAKE}\napp:\n\t@cd app && ${MAKE}\n",
    );
    tree.write("lib/Makefile", "lib.a:\n\t@echo code > $@\n");
    tree.write("app/Makefile", "prog: ../lib/lib.a\n\t@cat ../lib/lib.a > $@\n");
    let run = ferry(&tree, &["--audit"]);
    run.exits_with(1).complains_of("`prog' in app reads lib/lib.a, which `lib.a' in lib makes");
    run.complains_of("add at Makefile:5:  app: lib\n");
    tree.shell("echo 'app: lib' >> Makefile; rm lib/lib.a app/prog").succeeds();
    ferry(&tree, &["--audit", "-j2"]).succeeds();
}

#[test]
fn two_writers_of_one_file_are_named_even_if_neither_leaves_it() {
    for script in ["echo $@ >> log; touch $@", "echo $@ > log; mv log $@"] {
        let run = audit(&format!("all: a b\na b:\n\t@{script}\n"));
        run.exits_with(1).complains_of("`a' and `b' both write log").complains_of(":  .ORDER: a b\n");
        run.never_says("reads log");
    }
}

#[test]
fn a_directory_is_a_dependency_only_for_a_job_that_would_not_make_it() {
    audit("all: obj/a obj/b\nobj/a obj/b:\n\t@test -d obj || mkdir obj; touch $@\n").succeeds();
    audit("all: a b\n\t@rmdir obj\na b:\n\t@mkdir -p obj; touch $@\n").succeeds();
    audit("all: obj obj/a\nobj:\n\t@mkdir obj\nobj/a:\n\t@touch $@\n")
        .exits_with(1)
        .complains_of("obj/a: obj\n");
}

#[test]
fn undeclared_sources_are_a_note_and_no_failure() {
    let tree = Tree::with_makefile(
        "all: out sure\nout: in\n\t@cat in dir/extra > out\nsure! in\n\t@cat dir/extra > sure\n",
    );
    tree.write("in", "");
    tree.write("dir/extra", "");
    let run = ferry(&tree, &["--audit"]);
    run.succeeds().complains_of("note: `out' reads files that are not among its sources");
    run.complains_of("add at Makefile:2:  out: dir/extra\n").never_says("sure:");
}

#[test]
fn advice_never_points_into_a_library_of_makefiles() {
    let tree = Tree::with_makefile(".include \"mk/rules.mk\"\n");
    tree.write("mk/rules.mk", "out:\n\t@cat in > out\n");
    tree.write("in", "");
    ferry(&tree, &["--audit"]).succeeds().complains_of("add at the end of Makefile:  out: in\n");
}

#[test]
fn jobs_on_workers_at_home_and_from_the_cache_are_all_seen() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(format!(
        "all: made far near\n.NOEXPORT: near\n{MAKER}far near:\n\t@cat made > $@ 2>&1 || true\n"
    ));
    let cache = cluster.files.path("results");
    for place in ["remote", "cache"] {
        let run = cluster.make(&tree, &["--audit", "-j1", "--cache", cache.to_str().unwrap()]);
        run.exits_with(1).complains_of("far: made\n").complains_of("near: made\n");
        assert_eq!(cluster.job("far")["ran"], place);
        cluster.assert_home("near", ".NOEXPORT");
        tree.shell("rm made aside far near").succeeds();
    }
}

#[test]
fn compile_commands_lists_the_compilers_that_ran_and_keeps_the_rest() {
    if !has_program("cc") {
        return;
    }
    let tree = Tree::with_makefile(
        "prog: a.o sub/b.o\n\tcc -o $@ a.o sub/b.o\na.o: a.c\n\tcc -E a.c > /dev/null; cc '-DS=\"a b\"' -c a.c\n\
         sub/b.o: sub/b.c\n\tcd sub && ./wrap b.c\n.NOEXPORT: a.o\n",
    );
    tree.write("a.c", "int main(void) { return 0; }\n");
    tree.write("sub/b.c", "int b;\n");
    tree.write_executable("sub/wrap", "#!/bin/sh\nexec cc -c \"$1\" -o b.o\n");
    let expected = serde_json::json!([
        { "directory": tree.root(), "file": "a.c", "arguments": ["cc", "-DS=\"a b\"", "-c", "a.c"] },
        { "directory": tree.path("sub"), "file": "b.c", "arguments": ["cc", "-c", "b.c", "-o", "b.o"], "output": "b.o" },
    ]);
    for _ in 0..2 {
        ferry(&tree, &["-j2", "--compile-commands", "db.json"]).succeeds();
        assert_eq!(serde_json::from_str::<serde_json::Value>(&tree.read("db.json")).unwrap(), expected);
        tree.shell("rm a.o").succeeds();
    }
    ferry(&tree, &["--compile-commands", "/dev/stdout"]).succeeds().mentions("\"a.c\"");
    tree.shell("rm a.o").succeeds();
    ferry(&tree, &["--compile-commands", "absent/db.json"])
        .exits_with(1)
        .complains_of("cannot write the file of --compile-commands");
}
