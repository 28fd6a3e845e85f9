//! Each short flag, `MAKEFLAGS`, and bad invocations.

use crate::support::Tree;

const TWO_FAILURES: &str = "all: a b\n\t@echo all\na:\n\t@false\n\t@echo after\nb:\n\t@echo b\n";

#[test]
fn b_gives_each_line_a_shell_and_runs_one_job() {
    let tree = Tree::with_makefile("all: a b\na b:\n\t@cd /\n\t@pwd\n");
    tree.ferry(&["-B", "-j4"]).succeeds_printing("<tree>\n<tree>\n");
}

#[test]
fn b_reaches_a_sub_make() {
    let tree = Tree::with_makefile("all:\n\t@${MAKE} -j2 sub\nsub:\n\t@cd /\n\t@pwd\n");
    tree.ferry(&["-B"]).succeeds_printing("<tree>\n");
}

#[test]
fn c_changes_directory_step_by_step() {
    let tree = Tree::empty();
    tree.write("a/b/Makefile", "all:\n\t@echo ${.CURDIR}\n");
    tree.ferry(&["-C", "a", "-C", "b"]).succeeds_printing("<tree>/a/b\n");
    tree.ferry(&["-C", "nowhere"]).exits_with(2).complains_of("cannot enter nowhere");
}

#[test]
fn capital_d_defines_a_variable_that_the_makefile_may_change() {
    let tree = Tree::with_makefile("B = 2\nall:\n\t@echo $A $B\n");
    tree.ferry(&["-DA", "-D", "B"]).succeeds_printing("1 2\n");
}

#[test]
fn d_logs_why_a_target_is_made() {
    let tree = Tree::with_makefile("out: in\n\t@:\n");
    tree.write_oldest_first(&["out", "in"]);
    tree.ferry(&["-dm"]).succeeds().complains_of("`out' is out of date: `in' is newer");
    tree.ferry(&["-dmFlog"]).succeeds().never_says("out of date");
    tree.ferry(&["-dmF+log"]).succeeds();
    assert_eq!(tree.read("log").matches("out of date").count(), 2);
}

#[test]
fn d_has_letters_for_commands_and_the_graph() {
    let tree = Tree::with_makefile("all: .PHONY\n\t@echo hi;\nbad:\n\t@exit 3\n");
    tree.ferry(&["-dl"]).succeeds_printing("echo hi;\nhi\n");
    tree.ferry(&["-dx"]).succeeds().complains_of("+ echo hi");
    tree.ferry(&["-dj"]).succeeds().complains_of("job 1 for `all' runs");
    tree.ferry(&["-dg1"]).succeeds().complains_of("all: .PHONY\n\t@echo hi;");
    tree.ferry(&["-dg3"]).succeeds().never_says("# Targets");
    tree.ferry(&["-dg3", "bad"]).fails().complains_of("# Targets");
    tree.ferry(&["-de", "bad"]).fails().complains_of("*** Failed command: exit 3");
    tree.ferry(&["-dt"]).succeeds().complains_of("adding the target or source bad");
    tree.ferry(&["-r", "-dh"]).succeeds().complains_of("the table of names holds 2 in");
    tree.ferry(&["-dZ"]).exits_with(2).complains_of("-d has no letter `Z`");
}

#[test]
fn dn_keeps_the_script() {
    let tree = Tree::with_makefile("all:\n\t@echo one\n\t@echo two\n");
    tree.write("tmp/.keep", "");
    tree.ferry_with(&[("TMPDIR", tree.path("tmp").to_str().unwrap())], &["-dn", "-j1"])
        .succeeds_printing("one\ntwo\n");
    tree.shell("grep -c echo tmp/make*").succeeds_printing("2\n");
}

#[test]
fn d_with_a_dash_is_not_inherited() {
    let tree = Tree::with_makefile("all:\n\t@echo \"[$$MAKEFLAGS]\"\n");
    tree.ferry(&["-d", "-C", "-da"]).succeeds_printing("[ -d a ]\n");
}

#[test]
fn e_lets_the_environment_win() {
    let tree = Tree::with_makefile("A = file\nall:\n\t@echo $A\n");
    tree.ferry_with(&[("A", "env")], &[]).succeeds_printing("file\n");
    tree.ferry_with(&[("A", "env")], &["-e"]).succeeds_printing("env\n");
}

#[test]
fn e_does_not_let_a_variable_s_own_export_win() {
    let tree =
        Tree::with_makefile("A = $B\n.export A\nB = 1\nX != echo $$A\nB = 2\nall:\n\t@echo $X $A $$A\n");
    tree.ferry(&["-e"]).succeeds_printing("1 2 2\n");
    tree.ferry_with(&[("A", "env")], &["-e"]).succeeds_printing("env env env\n");
}

#[test]
fn f_reads_files_in_order_and_standard_input() {
    let tree = Tree::empty();
    tree.write("one", "A = 1\n");
    tree.write("two", "all:\n\t@echo $A ${MAKEFILE}\n");
    tree.ferry(&["-f", "one", "-ftwo"]).succeeds_printing("1 two\n");
    let input = std::fs::File::open(tree.path("one")).unwrap();
    tree.run(tree.command(&["-f", "-", "-f", "two"]).stdin(input)).succeeds_printing("1 two\n");
    tree.ferry(&["-f", "three"]).exits_with(2).complains_of("cannot open the makefile three");
    tree.ferry(&["-f", "."]).exits_with(2).complains_of("cannot read the makefile .");
}

#[test]
fn capital_i_and_m_extend_the_search_for_makefiles() {
    let tree = Tree::with_makefile(".include \"a.mk\"\n.include <b.mk>\nall:\n\t@echo $A $B $S\n");
    tree.write("inc/a.mk", "A = a\n");
    tree.write("sys/b.mk", "B = b\n");
    tree.write("sys/sys.mk", "S = s\n");
    tree.ferry(&["-I", "inc", "-m", "sys"]).succeeds_printing("a b s\n");
    tree.ferry(&["-I", "inc", "-m", "sys", "-r"]).succeeds_printing("a b\n");
    tree.ferry_with(&[("MAKESYSPATH", "none:sys")], &["-Iinc"]).succeeds_printing("a b s\n");
}

#[test]
fn i_ignores_each_failure() {
    let tree = Tree::with_makefile(TWO_FAILURES);
    tree.ferry(&["-i"]).succeeds_printing("*** Error code 1 (ignored)\nafter\nb\nall\n");
    tree.ferry(&["-i", "-j1"]).succeeds_printing("after\nb\nall\n");
}

#[test]
fn j_takes_numbers_multiples_and_auto() {
    let tree = Tree::with_makefile("all:\n\t@echo ${.MAKE.JOBS}\n.MAKE.JOB.PREFIX =\n");
    let cores = std::thread::available_parallelism().unwrap().get();
    tree.ferry(&["-j", "3"]).succeeds_printing("3\n");
    tree.ferry(&["-j2C"]).succeeds_printing(&format!("{}\n", 2 * cores));
    tree.ferry(&["-j", "auto", "--local-jobs", "5"]).succeeds_printing("5\n");
    for bad in ["0", "-1", "many", "0C"] {
        tree.ferry(&["-j", bad]).exits_with(2).complains_of("-j takes a positive number");
    }
}

#[test]
fn k_goes_on_and_capital_s_undoes_it() {
    let tree = Tree::with_makefile(TWO_FAILURES);
    tree.ferry(&["-k"]).exits_with(1).mentions("(continuing)\nb\n`all' not remade because of errors.\n");
    tree.ferry(&["-k", "-j1"]).exits_with(1).mentions("\nb\n").never_says("\nall\n");
    tree.ferry(&["-k", "-S"]).exits_with(1).prints("*** Error code 1\n\nStop.\nferry: stopped in <tree>\n");
}

#[test]
fn n_shows_commands_but_runs_plus_lines_and_sub_makes() {
    let tree = Tree::with_makefile("all: sub\n\t@touch all\n\t+@echo plus\nsub: .MAKE\n\t@echo sub\n");
    for jobs in [&[][..], &["-j1"]] {
        tree.ferry(&[jobs, &["-n"]].concat()).succeeds_printing("sub\ntouch all\necho plus\nplus\n");
        tree.ferry(&[jobs, &["-N"]].concat()).succeeds_printing("echo sub\ntouch all\necho plus\nplus\n");
    }
    assert!(!tree.has("all"));
}

#[test]
fn n_shows_what_follows_from_a_remade_source() {
    let tree = Tree::with_makefile("c: b\n\ttouch c\nb: a\n\ttouch b\n");
    tree.write_oldest_first(&["b", "a", "c"]);
    tree.ferry(&["-n"]).succeeds_printing("touch b\ntouch c\n");
}

#[test]
fn p_prints_variables_and_rules() {
    let tree = Tree::with_makefile("A = ${B}\nall: x\n\t@echo made\nx:\n");
    tree.ferry(&["-p"])
        .succeeds()
        .mentions("\nA = ${B}\n")
        .mentions("\nall: x\n\t@echo made\n")
        .mentions("\n.c.o:\n");
    tree.ferry(&["-p", "-f", "/dev/null"]).succeeds().mentions("\nCC = ");
}

#[test]
fn q_answers_by_its_status() {
    let tree = Tree::with_makefile("out: in\n\ttouch out\n");
    tree.ferry(&["-q"]).exits_with(2);
    tree.write_oldest_first(&["out", "in"]);
    tree.ferry(&["-q"]).exits_with(1).prints("");
    tree.write_oldest_first(&["in", "out"]);
    tree.ferry(&["-q"]).succeeds_printing("");
}

#[test]
fn r_leaves_out_the_built_in_rules() {
    let tree = Tree::empty();
    tree.write("a.c", "");
    tree.ferry(&["-n", "a.o"]).succeeds().mentions("-c a.c");
    tree.ferry(&["-n", "-r", "a.o"]).exits_with(2).complains_of("don't know how to make a.o");
}

#[test]
fn s_echoes_nothing() {
    Tree::with_makefile("all:\n\techo a\n").ferry(&["-s", "-j2"]).succeeds_printing("a\n");
}

#[test]
fn capital_t_traces_jobs() {
    let tree = Tree::with_makefile("all:\n\t@:\n");
    tree.ferry(&["-j1", "-T", "trace"]).succeeds();
    tree.shell("cut -d' ' -f2,3,6 trace").succeeds_printing("0 BEG\n1 JOB all\n1 DON all\n0 END\n");
}

#[test]
fn t_touches_files_but_not_phony_targets() {
    let tree = Tree::with_makefile("all: old new .PHONY\nold new: in\n\tfalse\n");
    tree.write_oldest_first(&["old", "in"]);
    tree.ferry(&["-t"]).succeeds_printing("touch old\ntouch new\n");
    assert!(tree.time("old") > tree.time("in") && tree.has("new") && !tree.has("all"));
}

#[test]
fn v_prints_raw_or_expanded_values() {
    let tree = Tree::with_makefile("A = ${B}\nB = b\nall:\n\tfalse\n");
    tree.ferry(&["-V", "A", "-V", "NONE", "-V", "${A:tu}", "-v", "A"]).succeeds_printing("${B}\n\nB\nb\n");
    tree.ferry(&["-V", "A", ".MAKE.EXPAND_VARIABLES=yes"]).succeeds_printing("b\n");
    tree.ferry(&["-V", "A", ".MAKE.EXPAND_VARIABLES=yes", "-dV"]).succeeds_printing("${B}\n");
}

#[test]
fn capital_w_makes_warnings_fatal() {
    let tree = Tree::with_makefile(".warning careful\nall:\n\t@echo made\n");
    tree.ferry(&[]).succeeds_printing("made\n");
    tree.ferry(&["-W"]).fails().never_says("made\n");
}

#[test]
fn w_tells_of_directories() {
    let tree = Tree::with_makefile("all:\n\t@echo made\n");
    tree.ferry(&["-w"])
        .succeeds_printing("ferry: Entering directory `<tree>'\nmade\nferry: Leaving directory `<tree>'\n");
}

#[test]
fn x_exports_assignments_only_in_makeflags() {
    let tree = Tree::with_makefile("all:\n\t@echo \"[$$A]\"\n\t@${MAKE} -V A\n");
    tree.ferry(&["A=1"]).succeeds_printing("[1]\n1\n");
    tree.ferry(&["-X", "A=1"]).succeeds_printing("[]\n1\n");
}

#[test]
fn assignments_reach_a_sub_make_unharmed() {
    let tree = Tree::with_makefile("A = lost\nall:\n\t@${MAKE} sub\nsub:\n\t@printf '%s\\n' ${A:Q}\n");
    tree.ferry(&["A=it's \"a\"  \\n $$x #"]).succeeds_printing("it's \"a\"  \\n $x #\n");
}

#[test]
fn emptying_makeoverrides_stops_assignments_at_this_make() {
    let tree = Tree::with_makefile(".MAKEOVERRIDES =\nA = own\nall:\n\t@${MAKE} -V A\n");
    tree.ferry(&["A=given"]).succeeds_printing("own\n");
}

#[test]
fn makeflags_is_read_in_every_form() {
    let tree = Tree::with_makefile("all:\n\techo $A\n");
    for flags in ["-s A=a\\ b", "s A='a b'", "sR --no-print-directory -l2.5 -Oline -- A=a\\ b"] {
        tree.ferry_with(&[("MAKEFLAGS", flags)], &[]).succeeds_printing("a b\n");
    }
}

#[test]
fn a_double_dash_ends_the_flags() {
    Tree::with_makefile("-x:\n\t@echo x\n").ferry(&["--", "-x"]).succeeds_printing("x\n");
}

#[test]
fn bad_invocations_get_one_clear_line() {
    let tree = Tree::with_makefile("all:\n");
    tree.ferry(&["-Z"]).exits_with(2).complains_of("ferry: unknown flag -Z; see ferry --help\n");
    tree.ferry(&["-f"]).exits_with(2).complains_of("the flag -f needs a value");
    tree.ferry(&["--wrokers", "x"]).exits_with(2).complains_of("--wrokers");
    tree.ferry(&["-J", "x"]).exits_with(2).complains_of("names no jobserver");
    tree.ferry(&[""]).exits_with(2).complains_of("an argument is empty");
    tree.ferry(&["--report", "no/such/file"]).exits_with(2).complains_of("cannot write the report");
}

#[test]
fn help_and_version_need_no_makefile() {
    Tree::empty().ferry(&["--help"]).succeeds().mentions("-j N").mentions("--workers");
    Tree::empty().ferry(&["--version"]).succeeds().mentions(env!("CARGO_PKG_VERSION"));
}

#[test]
fn a_guard_in_makeflags_is_refused() {
    let tree = Tree::with_makefile("all:\n\t@echo $(NOTE)\n");
    tree.ferry_with(&[("MAKEFLAGS", "-s --private=.env")], &[])
        .exits_with(2)
        .complains_of("--private does not count");
    tree.ferry_with(&[("MAKEFLAGS", "NOTE=not\\ --private")], &[]).succeeds_printing("not --private\n");
}
