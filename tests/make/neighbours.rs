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

#[test]
fn gnu_make_4_4_joins_the_jobserver() {
    let Some(make) = crate::recent::gnu_make() else { return };
    nest(FERRY, &make, &["-j2"]);
    nest(&make, FERRY, &["-j2"]);
}

#[test]
fn ninja_joins_the_jobserver() {
    let Some(ninja) = crate::recent::ninja() else { return };
    let tree = Tree::with_makefile(format!("all:\n\t@'{ninja}'\n"));
    // `a` and `b` end only if two jobs run at once, and a third beside them would find no slot.
    tree.write(
        "build.ninja",
        "rule run\n  command = mkdir slot-1 2> /dev/null && s=1 || { mkdir slot-2 && s=2; } && $script && rmdir slot-$$s\n\
         build a: run\n  script = echo > fifo\nbuild b: run\n  script = read x < fifo\n\
         build c: run\n  script = true\nbuild d: run\n  script = true\n",
    );
    tree.shell("mkfifo fifo").succeeds();
    let run = tree.ferry(&["-j2"]);
    run.succeeds().mentions("Jobserver mode detected").never_says("warning").never_says("error");
}

#[test]
fn gcc_finds_the_jobserver_for_link_time_optimisation() {
    if !has_program("gcc") || !has_program("make") {
        return;
    }
    for how in ["auto", "jobserver"] {
        let tree = Tree::with_makefile(format!("p:\n\t@gcc -O2 -flto={how} -flto-partition=max -o p p.c\n"));
        tree.write(
            "p.c",
            "__attribute__((noinline)) int g(int n) { return n * n; }\nint main(int n) { return g(n); }\n",
        );
        tree.ferry(&["-j2"]).succeeds().never_says("warning");
    }
}

#[test]
fn a_low_limit_on_open_files_is_worked_round_or_named() {
    let tree = Tree::with_makefile("all: a b c\na b c:\n\t@touch $@\n");
    for limit in 5..=24 {
        let run = tree.shell(&format!("rm -f a b c; ulimit -n {limit}; exec '{FERRY}' -j3"));
        if run.status.success() || limit >= 14 {
            run.succeeds();
            assert!(tree.has("a") && tree.has("b") && tree.has("c"));
        } else {
            run.fails().complains_of(&format!("the limit is {limit}; raise it with ulimit -n"));
        }
    }
}
