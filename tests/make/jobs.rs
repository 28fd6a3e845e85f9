//! Scripts and parallel jobs. Jobs that must overlap meet at a FIFO, so no test depends on timing.

use crate::support::Tree;

/// `a` and `b` can only finish together.
const MEETING: &str = ".BEGIN:\n\t@rm -f fifo; mkfifo fifo\na:\n\t@echo > fifo\nb:\n\t@read x < fifo\n";

/// Each job notes how many are running with it. It runs four programs, so jobs that may overlap do.
pub const CROWD: &str =
    "1 2 3 4 5 6 7 8:\n\t@mkdir -p in; touch in/$$$$; ls in | wc -l >> counts; rm in/$$$$\n";

pub fn largest_crowd(tree: &Tree) -> u32 {
    tree.read("counts").lines().map(|count| count.trim().parse().unwrap()).max().unwrap()
}

#[test]
fn jobs_run_together() {
    Tree::with_makefile(format!("all: a b\n{MEETING}")).ferry(&["-j2"]).succeeds_printing("");
}

#[test]
fn the_limit_holds_across_sub_makes() {
    let tree = Tree::with_makefile(format!("all: x y z\nx y z:\n\t@${{MAKE}} -j8 1 2 3 4 5 6 7 8\n{CROWD}"));
    tree.ferry(&["-j3"]).succeeds();
    assert!(largest_crowd(&tree) <= 3);
    assert_eq!(tree.read("counts").lines().count(), 24);
}

#[test]
fn local_jobs_limits_a_make_without_workers() {
    let tree = Tree::with_makefile(format!("all: 1 2 3 4 5 6 7 8\n{CROWD}"));
    tree.ferry(&["-j8", "--local-jobs=1"]).succeeds();
    assert_eq!(largest_crowd(&tree), 1);
}

#[test]
fn notparallel_binds_only_the_make_that_reads_it() {
    for name in [".NOTPARALLEL", ".NO_PARALLEL"] {
        let tree = Tree::with_makefile(format!("{name}:\nall: 1 2 3 4\n\t@${{MAKE}} -f sub a b\n{CROWD}"));
        tree.write("sub", MEETING);
        tree.ferry(&["-j4"]).succeeds_printing("");
        assert_eq!(largest_crowd(&tree), 1);
    }
}

#[test]
fn wait_holds_back_the_sources_of_what_follows() {
    let tree = Tree::with_makefile(format!(
        "all: a b .WAIT c\nc: d\nd:\n\t@test -f met\nb: e\ne:\n{MEETING}\t@touch met\n"
    ));
    tree.ferry(&["-j4"]).succeeds();
}

#[test]
fn order_sequences_targets_but_adds_none() {
    let tree = Tree::with_makefile(
        ".ORDER: unwanted b a\n.MAKE.JOB.PREFIX =\nall: a b\na b unwanted:\n\t@echo $@\n",
    );
    tree.ferry(&["-j4"]).succeeds_printing("b\na\n");
    tree.ferry(&[]).succeeds_printing("a\nb\n");
}

#[test]
fn order_holds_across_a_target_that_is_not_made() {
    let tree =
        Tree::with_makefile(".ORDER: b unwanted a\nall: a b\na:\n\t@test -e b\nb: c\n\t@touch b\nc:\n\t@:\n");
    tree.ferry(&["-j4"]).succeeds();
}

#[test]
fn a_cycle_through_order_is_named() {
    let tree = Tree::with_makefile(".ORDER: b a\nb: a\na:\n");
    tree.ferry(&["-j2"]).fails().complains_of("`b' needs `a', which is put by .ORDER after `b'");
}

#[test]
fn a_failure_stops_new_jobs_and_lets_running_ones_finish() {
    // `slow` goes on until ferry has recorded the failure.
    let tree = Tree::with_makefile(
        "all: bad slow late\nbad:\n\t@exit 3\nslow:\n\t@until test -s report; do :; done; touch $@\nlate:\n\t@touch $@\n",
    );
    let run = tree.ferry(&["-j2", "--report", "report"]);
    run.exits_with(2).mentions("--- bad ---\n*** [bad] Error code 3\n");
    run.complains_of("target `bad' (Makefile:2) failed with exit status 3");
    assert!(tree.has("slow") && !tree.has("late"));
}

#[test]
fn one_shell_keeps_state_and_heeds_each_prefix() {
    let tree = Tree::with_makefile(
        "all:\n\tx='a\\n b'\n\t-@false\n\t-exit 4\n\t@printf '%s\\n' \"$$x\"\n\t@false\n\t@echo no\n",
    );
    tree.ferry(&["-j1"])
        .fails()
        .mentions("x='a\\n b'\nexit 4\na\\n b\n*** [all] Error code 1\n")
        .never_says("no\n");
}

#[test]
fn an_ignored_last_line_is_noticed() {
    Tree::with_makefile("all:\n\t@:\n\t@-exit 4\n")
        .ferry(&["-j1"])
        .succeeds_printing("*** [all] Error code 4 (ignored)\n");
}

#[test]
fn set_e_works_for_its_own_line() {
    let tree = Tree::with_makefile(
        "a:\n\t@set -e; false; true\n\t@echo no\nb:\n\t@set -e; true\n\t@false; echo yes\n",
    );
    for flags in [&[][..], &["-j1"]] {
        tree.ferry(&[flags, &["a"]].concat()).fails().never_says("no\n");
        tree.ferry(&[flags, &["b"]].concat()).succeeds_printing("yes\n");
    }
}

#[test]
fn a_serial_make_expands_each_line_in_its_turn() {
    Tree::with_makefile("all:\n\t@touch new\n\t@echo ${exists(new):?yes:no}\n")
        .ferry(&[])
        .succeeds_printing("yes\n");
}

#[test]
fn plain_commands_behave_as_in_a_shell() {
    let tree = Tree::with_makefile("all:\n\t@umask 022\n\t@./bare\n\t@exit 0\nlost:\n\t@no-such-program\n");
    tree.write_executable("bare", "echo bare\n");
    tree.ferry(&[]).succeeds_printing("bare\n");
    tree.ferry(&["lost"]).fails().complains_of("cannot run `no-such-program'");
    tree.ferry(&["lost", "-j1"]).fails().mentions("Error code 127");
}

#[test]
fn a_script_may_be_longer_than_an_argument() {
    let tree = Tree::with_makefile("all:\n\t@echo ${:U:range=500000} | wc -w\n\t@echo end\n");
    tree.ferry(&[]).succeeds_printing("500000\nend\n");
    tree.ferry(&["-j1"]).succeeds_printing("500000\nend\n");
}

#[test]
fn only_a_serial_make_shares_its_input() {
    let tree = Tree::with_makefile("all:\n\t@cat\n");
    tree.write("input", "typed\n");
    let input = || std::fs::File::open(tree.path("input")).unwrap();
    tree.run(tree.command(&[]).stdin(input())).succeeds_printing("typed\n");
    tree.run(tree.command(&["-j2"]).stdin(input())).succeeds_printing("");
}

#[test]
fn a_daemon_does_not_hold_the_build() {
    let tree = Tree::with_makefile("all:\n\t@mkfifo fifo; cat fifo &\n");
    tree.ferry(&["-j2"]).succeeds();
    tree.shell("true > fifo").succeeds();
}

#[test]
fn jobs_get_the_default_sigpipe() {
    Tree::with_makefile("all:\n\t@yes | head -1\n").ferry(&["-j1"]).succeeds_printing("y\n");
}

#[test]
fn the_report_has_a_line_for_each_job_of_each_make() {
    let tree = Tree::with_makefile("all: none\n\t@${MAKE} -C sub || :\nnone:\n");
    tree.write("sub/Makefile", "a\"b:\n\t@kill $$$$\n");
    tree.write("report", "old\n");
    tree.ferry(&["-j2", "--report", "report"]).succeeds();
    let lines = tree.report("report");
    let [inner, outer] = &lines[..] else { panic!("{lines:?}") };
    assert_eq!((&inner["target"], &inner["status"]), (&"a\"b".into(), &143.into()));
    assert_eq!(inner["dir"], tree.path("sub").to_str().unwrap());
    assert_eq!(
        (&outer["target"], &outer["status"], &outer["attempts"]),
        (&"all".into(), &0.into(), &1.into())
    );
    assert_eq!((&outer["ran"], &outer["reason"]), (&"local".into(), &"no workers".into()));
    assert!(outer["worker"].is_null() && outer["bytes_sent"] == 0 && outer["bytes_received"] == 0);
    let times =
        [&outer["start"], &inner["start"], &inner["end"], &outer["end"]].map(|time| time.as_f64().unwrap());
    assert!(times.is_sorted() && times[0] > 1e9, "{times:?}");
}
