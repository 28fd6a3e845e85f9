//! GNU make and bmake as parents and children.

use crate::jobs::{CROWD, largest_crowd};
use crate::support::{FERRY, Tree, has_program};

/// Runs only if two jobs are allowed at once.
const SUB: &str =
    "meet: a b\n\t@echo \"[$(A)]\"\na:\n\t@echo > fifo\nb:\n\t@read x < fifo\ncrowd: 1 2 3 4 5 6 7 8\n";

fn nest(parent: &str, child: &str, flags: &[&str]) {
    let quiet = if child == FERRY { "" } else { "-r" };
    let mark = if parent == "bmake" { ".MAKE" } else { "" };
    let tree = Tree::with_makefile(format!(
        "all: {mark}\n\t+@'{child}' {quiet} -f sub meet\n\t+@'{child}' {quiet} -f sub crowd\n"
    ));
    tree.write("sub", format!("A = own\n{SUB}{CROWD}"));
    tree.shell("mkfifo fifo").succeeds();
    let run = tree.run(&mut tree.program(parent, &[flags, &["-r", "A=a b"]].concat()));
    run.succeeds().mentions("[a b]").never_says("warning");
    assert!(largest_crowd(&tree) <= 2);
}

#[test]
fn the_job_limit_and_assignments_pass_both_ways() {
    for other in ["make", "bmake"].into_iter().filter(|other| has_program(other)) {
        nest(other, FERRY, &["-j2"]);
        nest(FERRY, other, &["-j2"]);
        nest(FERRY, other, &["-j", "auto", "--local-jobs", "2"]);
    }
}

#[test]
fn gnu_make_does_not_take_b_for_remake_everything() {
    if !has_program("make") {
        return;
    }
    let tree = Tree::with_makefile("all:\n\t@make -s -f sub\n");
    tree.write("sub", "sub:\n\t@echo remade\n");
    tree.ferry(&["-B", "-j2"]).succeeds().never_says("remade");
}

#[test]
fn a_jobserver_may_be_a_fifo() {
    let tree = Tree::with_makefile(format!("{SUB}{CROWD}"));
    let script = format!(
        "mkfifo fifo tokens; exec 3<> tokens; printf x >&3
         MAKEFLAGS=\"s -j8 --jobserver-auth=fifo:$PWD/tokens\" '{FERRY}' meet crowd; head -c1 <&3"
    );
    tree.shell(&script).succeeds_printing("[]\nx");
    assert!(largest_crowd(&tree) <= 2);
}

#[test]
fn a_jobserver_that_was_not_passed_on_means_one_job() {
    let tree = Tree::with_makefile(format!("{SUB}{CROWD}"));
    tree.ferry_with(&[("MAKEFLAGS", " -j8 --jobserver-auth=3,4")], &["crowd"]).succeeds();
    assert_eq!(largest_crowd(&tree), 1);
}

#[test]
fn cargo_is_told_of_the_jobserver() {
    let tree = Tree::with_makefile("all:\n\t@fds=$${CARGO_MAKEFLAGS##*=}; head -c2 /dev/fd/$${fds%,*}\n");
    tree.ferry(&["-s", "-j3"]).succeeds_printing("++");
}
