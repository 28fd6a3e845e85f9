//! A build that is told to stop.

use crate::support::{FERRY, Run, Tree, has_program};

/// Writes its target, and then has a grandchild of ferry's wait for ever.
const HANG: &str = "\t@touch $@; sh -c 'echo ready $$$$; exec sleep 1000'; :\n";

fn interrupt(tree: &Tree, flags: &[&str], signal: &str, jobs: usize) -> Run {
    let mut running = tree.start(flags);
    let sleepers: Vec<_> = (0..jobs).map(|_| running.wait_for("ready")).collect();
    running.signal(signal);
    let run = running.finish();
    for pid in sleepers {
        let state = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
        assert!(state.is_empty() || state.contains(") Z "), "a job outlived ferry: {state}");
    }
    run
}

#[test]
fn each_signal_removes_the_target_and_ends_ferry_by_itself() {
    for (name, number) in [("HUP", 1), ("INT", 2), ("TERM", 15)] {
        let tree =
            Tree::with_makefile(format!("out:\n{HANG}.INTERRUPT:\n\t@touch noted\n.END:\n\t@touch ended\n"));
        interrupt(&tree, &[], name, 1).ends_by_signal(number).complains_of("*** out removed");
        assert!(!tree.has("out") && !tree.has("ended"));
        assert_eq!(tree.has("noted"), name == "INT");
    }
}

#[test]
fn every_job_stops_and_only_unprotected_files_go() {
    let tree = Tree::with_makefile(format!(
        "all: plain precious double dir\nprecious: .PRECIOUS\nplain precious:\n{HANG}double::\n{HANG}dir:\n\t@mkdir $@\n{HANG}"
    ));
    interrupt(&tree, &["-j4", "--report=report"], "INT", 4).ends_by_signal(2);
    assert_eq!(["plain", "precious", "double", "dir"].map(|name| tree.has(name)), [false, true, true, true]);
    assert_eq!(tree.report("report").iter().filter(|line| line["status"] == 130).count(), 4);
}

#[test]
fn precious_without_sources_protects_all() {
    let tree = Tree::with_makefile(format!(".PRECIOUS:\nout:\n{HANG}"));
    interrupt(&tree, &[], "TERM", 1).ends_by_signal(15);
    assert!(tree.has("out"));
}

#[test]
fn a_file_that_shares_a_phony_targets_name_is_safe() {
    let tree = Tree::with_makefile(format!("test: .PHONY\n{}", HANG.replace("touch $@", ":")));
    tree.write("test", "a script");
    interrupt(&tree, &[], "INT", 1).ends_by_signal(2);
    assert!(tree.has("test"));
}

#[test]
fn a_sub_make_cleans_up_before_the_top_one_ends() {
    let tree = Tree::with_makefile(format!("all:\n\t@${{MAKE}} out; :\nout:\n{HANG}"));
    interrupt(&tree, &["-j2"], "INT", 1).ends_by_signal(2);
    assert!(!tree.has("out"));
}

#[test]
fn a_background_command_is_stopped_too() {
    let tree = Tree::with_makefile("out:\n\t@sh -c 'echo ready $$$$; exec sleep 1000' & wait\n");
    interrupt(&tree, &["-j2"], "INT", 1).ends_by_signal(2);
}

#[test]
fn an_ignored_signal_stays_ignored() {
    let tree = Tree::with_makefile("all:\n\t@kill -HUP ${.MAKE.PID}\n\t@echo alive\n");
    tree.shell(&format!("trap '' HUP; exec '{FERRY}'")).succeeds_printing("alive\n");
}

#[test]
fn jobs_end_though_the_parent_blocked_the_signal_for_that() {
    if !has_program("perl") {
        return;
    }
    let tree = Tree::with_makefile("all:\n\t@echo one\n\t@echo two\n");
    // The alarm survives `exec`, and ends a ferry that hangs.
    let script = "sigprocmask(SIG_BLOCK, POSIX::SigSet->new(SIGCHLD)); alarm 60; exec @ARGV";
    tree.run(&mut tree.program("perl", &["-MPOSIX", "-e", script, FERRY])).succeeds_printing("one\ntwo\n");
}
