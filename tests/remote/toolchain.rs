//! Lookups of the toolchain that a job answers inside its own processes, from what the slot's last jobs asked.

use crate::cluster::{Cluster, PAUSE, resume};
use crate::support::{Tree, has_program};

/// Asks all that can be answered in that way, of names that differ only a little. Three rounds reach the
/// shortcut in the first job too.
const QUESTIONS: &str = r#"
    use filetest 'access';
    for (1..3) { for my $name (qw(file link dangling dir dir/ dir/../file file/ file/x fil filex missing/x secret)) {
        my $path = "$ARGV[0]/$name";
        print join(" ", $name, readlink($path) // $!+0, (stat $path)[0..5, 7, 9], (lstat $path)[1, 2, 7]);
        print join(" ", "", -r $path ? "r" : $!+0, -x $path ? "x" : $!+0);
        if (open my $file, "<", $path) { print " ", join(" ", (stat $file)[0..5, 7, 9], <$file>) } else { print " ", $!+0 }
        print "\n";
    } }"#;

fn tools() -> Tree {
    let tools = Tree::empty();
    tools.write("ask.pl", QUESTIONS);
    let names =
        "printf old > file; : > secret; chmod 600 secret; mkdir dir; ln -s file link; ln -s gone dangling";
    tools.shell(names).succeeds();
    tools
}

/// `first`, `second` and `last` each ask the questions, one after another. `between` runs at home before `last`.
fn project(tools: &Tree, between: &str) -> Tree {
    let tools = tools.root().display();
    Tree::with_makefile(format!(
        ".NOEXPORT: between\nlast: between\nbetween: second\n\t@cd {tools}; {between}\nsecond: first\n\
         first second last:\n\t@perl {tools}/ask.pl {tools} > $@\n"
    ))
}

fn make(cluster: &Cluster, tree: &Tree, tools: &Tree) {
    cluster.make(tree, &["-j1", "--share", tools.root().to_str().unwrap()]).succeeds();
}

fn answers_here(tools: &Tree) -> String {
    tools.shell("perl ask.pl $PWD").succeeds().stdout.clone()
}

#[test]
fn the_answers_are_those_of_a_local_run() {
    if !has_program("perl") {
        return;
    }
    let (cluster, tools) = (Cluster::empty().with(&["--slots", "1"]), tools());
    let tree = project(&tools, ":");
    make(&cluster, &tree, &tools);
    for target in ["first", "second", "last"] {
        cluster.assert_remote(target, 1);
        assert_eq!(tree.read(target), answers_here(&tools), "{target}");
    }
}

#[test]
#[cfg(target_arch = "x86_64")]
fn a_compile_stops_in_the_tracer_far_less_often_than_the_first_of_its_slot() {
    let mut cluster = Cluster::empty().with(&["--slots", "1", "--log-level", "debug"]);
    let tree = Tree::with_makefile("all: a.o b.o c.o\n.c.o:\n\tcc -c $<\n");
    for name in ["a.c", "b.c", "c.c"] {
        tree.write(name, "#include <stdio.h>\n#include <stdlib.h>\n#include <string.h>\n");
    }
    cluster.make(&tree, &["-j1"]).succeeds();
    cluster.assert_all_remote();
    let [first, last] = ["a.o", "c.o"].map(|target| {
        let line = cluster.workers[0].wait_for(&format!("job ended job=\"{target}\""));
        line.rsplit_once("stops=").unwrap().1.trim().parse::<u32>().unwrap()
    });
    assert!(last < 150 && last < first / 2, "{first} stops, and then {last}");
}

#[test]
fn an_answer_that_a_job_gave_itself_is_validated_like_any_read() {
    if !has_program("perl") {
        return;
    }
    for change in ["printf new > file", "touch filex", "ln -sf secret link", "chmod 700 secret"] {
        let (cluster, tools) = (Cluster::empty().with(&["--slots", "1"]), tools());
        let tree = project(&tools, change);
        make(&cluster, &tree, &tools);
        assert_eq!(tree.read("last"), answers_here(&tools), "after {change}");
        assert_eq!(cluster.job("last")["ran"], "remote");
    }
}

#[test]
fn the_next_build_is_not_given_this_ones_answers() {
    if !has_program("perl") {
        return;
    }
    let (cluster, tools) = (Cluster::empty().with(&["--slots", "1"]), tools());
    make(&cluster, &project(&tools, ":"), &tools);
    tools.shell("printf newer > file; rm link; touch fil").succeeds();
    let tree = project(&tools, ":");
    make(&cluster, &tree, &tools);
    cluster.assert_remote("first", 1);
    assert_eq!(tree.read("first"), answers_here(&tools));
}

#[test]
fn a_job_that_spoils_the_shared_memory_harms_no_later_one() {
    if !has_program("perl") {
        return;
    }
    let (cluster, tools) = (Cluster::empty().with(&["--slots", "1"]), tools());
    let tree = project(&tools, ":");
    tree.write("Makefile", tree.read("Makefile") + &format!("between: spoil\nspoil: second\n\t@{PAUSE}\n"));
    let mut build = cluster.start(&tree, &["-j1", "--share", tools.root().to_str().unwrap()]);
    let job = build.wait_for("paused");
    let spoil =
        format!("yes | dd of=/proc/{job}/fd/1005 bs=4096 seek=8 count=200 conv=notrunc iflag=fullblock");
    tree.shell(&spoil).succeeds();
    resume(&job);
    build.finish().succeeds();
    assert_eq!(tree.read("last"), answers_here(&tools));
}

#[test]
fn a_job_that_spins_on_a_missing_tool_is_told_when_it_comes() {
    let (cluster, tools) = (Cluster::empty().with(&["--slots", "1"]), Tree::empty());
    let late = tools.path("late").display().to_string();
    let tree = Tree::with_makefile(format!(
        "all: first\n\t@for n in 1 2 3 4 5 6 7 8; do [ ! -e /usr/x ]; done; echo spinning; until [ -e {late} ]; do :; done\n\
         first:\n\t@[ ! -e {late} ]\n"
    ));
    let mut build = cluster.start(&tree, &["-j1", "--share", tools.root().to_str().unwrap()]);
    build.wait_for("spinning");
    tools.write("late", "");
    build.finish().succeeds();
    cluster.assert_remote("all", 2);
}

#[test]
fn a_restarted_worker_has_its_tools_in_place_unless_they_were_touched() {
    let (mut cluster, tools) = (Cluster::empty().with(&["--slots", "1"]), Tree::empty());
    ["one", "twin"].iter().for_each(|name| tools.write(name, "a tool's bytes\n"));
    let (one, twin) = (tools.path("one"), tools.path("twin"));
    let tree = Tree::with_makefile(format!(
        "all:\n\t@cat {0} {1}; [ $$(stat -c %i - < {0}) != $$(stat -c %i - < {1}) ]\n",
        one.display(),
        twin.display()
    ));
    let mut inodes = Vec::new();
    for meanwhile in
        [":", "echo \"a tool's bytez\" > $(grep -rl \"tool's\" store-0/scratch/slot-0/attic-1)", ":"]
    {
        cluster
            .make(&tree, &["-j1", "--share", tools.root().to_str().unwrap()])
            .succeeds_printing("a tool's bytes\na tool's bytes\n");
        cluster.assert_all_remote();
        let found = cluster.files.shell("stat -c '%i %w' store-0/scratch/slot-0/root/$(realpath /bin/cat)");
        inodes.push(found.succeeds().stdout.clone());
        cluster.workers.clear();
        cluster.addresses.clear();
        cluster.files.shell(meanwhile).succeeds();
        cluster.add(&["--slots", "1"]);
    }
    assert_eq!(inodes[0], inodes[2], "cat was copied into the root again");
}

#[test]
fn a_sub_make_that_widens_the_project_costs_no_rerun() {
    let (cluster, tree) = (Cluster::empty().with(&["--slots", "1"]), Tree::empty());
    let look = "@for turn in 1 2 3 4 5 6; do realpath . . . . . . . .; done > $@";
    let look = look.replace('.', tree.root().to_str().unwrap());
    tree.write("source", "");
    tree.write("out/Makefile", format!("all: first\n\t@${{MAKE}} -f sub.mk\nfirst:\n\t{look}\n"));
    tree.write("out/sub.mk", format!("second: ../source\n\t{look}\n"));
    cluster.make(&tree, &["-C", "out"]).succeeds().never_says("changed");
    cluster.assert_remote("second", 1);
}
