//! What makes a target out of date.

use super::{copying, edit, made, tree};
use crate::support::{ONE_HOUR, Tree, has_program};

#[test]
fn a_header_or_a_flag_remakes_exactly_the_objects_that_it_affects() {
    if !has_program("cc") {
        return;
    }
    for jobs in ["-B", "-j2"] {
        let tree = tree("", "all: a.o b.o c.o\n.c.o:\n\tcc ${CFLAGS.$*} -c $<\n");
        for (name, text) in [
            ("a.c", "#include \"a.h\"\n"),
            ("b.c", "#include \"b.h\"\n"),
            ("c.c", ""),
            ("a.h", "#include \"b.h\"\n"),
            ("b.h", ""),
        ] {
            tree.write_aged(name, text, ONE_HOUR);
        }
        assert_eq!(made(&tree, &[jobs]), "a.o b.o c.o");
        assert_eq!(made(&tree, &[jobs]), "");
        edit(&tree, "b.h", "int b;\n");
        assert_eq!(made(&tree, &[jobs]), "a.o b.o");
        edit(&tree, "a.h", "int a;\n");
        assert_eq!(made(&tree, &[jobs, "CFLAGS.c=-O1"]), "a.o c.o");
        edit(&tree, "b.h", "int c;\n");
        assert_eq!(made(&tree, &[jobs, "CFLAGS.c=-O1"]), "b.o");
    }
}

#[test]
fn an_input_that_is_gone_or_a_link_that_leads_elsewhere_counts() {
    let tree = tree("", "out:\n\t-cat ../link/in > $@\n");
    tree.write_oldest_first(&["one/in", "two/in"]);
    tree.shell("ln -s one link").succeeds();
    assert_eq!([made(&tree, &[]), made(&tree, &[])], ["out", ""]);
    edit(&tree, "unrelated", "");
    tree.shell("ln -sfn two link").succeeds();
    assert_eq!([made(&tree, &[]), made(&tree, &[])], ["out", ""]);
    tree.shell("rm two/in").succeeds();
    tree.ferry(&["-dM"]).complains_of("`out' is out of date: `<tree>/two/in', which it read, is gone");
    assert_eq!(made(&tree, &[]), "");
}

#[test]
fn a_programs_script_is_an_input_and_names_may_hold_anything() {
    let tree = tree("", "out:\n\t../tool > $@\n");
    tree.write_executable("tool", "#!/bin/sh\ncd .. && cat odd*\n");
    tree.write("odd name\nR 1 \u{e9}", "");
    assert_eq!([made(&tree, &[]), made(&tree, &[])], ["out", ""]);
    edit(&tree, "odd name\nR 1 \u{e9}", "new");
    assert_eq!([made(&tree, &[]), made(&tree, &[])], ["out", ""]);
    edit(&tree, "unrelated", "");
    tree.shell("echo : >> tool").succeeds();
    assert_eq!(made(&tree, &[]), "out");
}

#[test]
fn a_scripts_own_files_and_an_old_time_on_the_target_do_not_outdate_it() {
    let tree =
        tree("", "out:\n\tcp -p ../in $@\n\techo x > a; echo x >> log\n\tcat a log > b; rm a; mv b c\n");
    tree.write("in", "");
    tree.set_time("in", std::time::UNIX_EPOCH + ONE_HOUR);
    for jobs in ["-B", "-j2"] {
        assert_eq!([made(&tree, &[jobs]), made(&tree, &[jobs])], ["out", ""]);
        tree.shell("rm obj/out").succeeds();
    }
}

#[test]
fn commands_are_compared_unless_the_makefile_says_not() {
    for (mode, more, remade) in [
        ("", "", "out"),
        ("ignore-cmd", "", ""),
        ("", "out: .NOMETA_CMP\n", ""),
        ("", "out: .NOMETA\n", ""),
        ("", ".MAKE.META.CMP_FILTER = Nccache N-pipe\n", ""),
        ("", "out: .MAKE.META.CMP_FILTER = Nccache\n", "out"),
    ] {
        assert_eq!(made(&copying(mode, more), &["FLAGS=ccache -pipe"]), remade, "{mode} {more}");
    }
}

#[test]
fn a_line_with_oodate_is_not_compared_but_the_number_of_lines_is() {
    let rules = "SKIP = ${.OODATE:M.NOMETA_CMP}\nout: ${ATTRIBUTE}\n\t@: $A ${SKIP}\n\t@: $B $$?; touch $@\n.if defined(MORE)\n\t@:\n.endif\n";
    let tree = tree("", rules);
    assert_eq!([made(&tree, &[]), made(&tree, &["A=1"]), made(&tree, &["B=1"])], ["out", "", "out"]);
    assert_eq!(made(&tree, &["ATTRIBUTE=.NOMETA_CMP", "MORE=1"]), "out");
}

#[test]
fn oodate_names_all_sources_when_only_the_meta_file_asks_for_the_run() {
    let tree = tree("", "out: a b\n\t@echo ${?:T}\n\t@touch $@; : $F\n");
    tree.write_oldest_first(&["a", "b"]);
    tree.ferry(&[]).succeeds_printing("a b\n");
    tree.ferry(&["F=1"]).succeeds_printing("a b\n");
    edit(&tree, "b", "");
    tree.ferry(&["F=1"]).succeeds_printing("b\n");
}

#[test]
fn another_directory_makes_it_out_of_date() {
    let tree = copying("", "");
    tree.shell("mv obj other").succeeds();
    tree.ferry_with(&[("MAKEOBJDIR", "other")], &["--explain"])
        .complains_of("it was last made in <tree>/obj");
}

#[test]
fn a_damaged_or_cut_off_file_and_a_failed_run_mean_out_of_date() {
    let tree = copying("", "");
    for damage in [": >", "truncate -s 100", "truncate -s -1", "sed -i /in$/d", "echo junk >"] {
        tree.shell(&format!("{damage} obj/out.meta")).succeeds();
        assert_eq!([made(&tree, &[]), made(&tree, &[])], ["out", ""], "{damage}");
    }
    for _ in 0..2 {
        tree.ferry(&["FLAGS=; false"]).fails();
    }
}

#[test]
fn a_make_that_is_killed_leaves_its_target_out_of_date() {
    let tree = copying("", "");
    tree.ferry(&["FLAGS=; kill -KILL ${.MAKE.PID}", "-X"]).ends_by_signal(libc::SIGKILL);
    assert_eq!(made(&tree, &[]), "out");
}

#[test]
fn missing_files_and_traces_count_on_request() {
    for (mode, more, remade) in [
        ("", "", ""),
        ("missing-meta=yes", "", "out"),
        ("missing-meta=no", "", ""),
        ("", "out: .META\n", "out"),
    ] {
        let tree = copying(mode, more);
        tree.shell("rm obj/out.meta").succeeds();
        assert_eq!(made(&tree, &[]), remade, "{mode} {more}");
    }
    let tree = copying("", "");
    assert_eq!(made(&tree, &["MODE=nofilemon", "FLAGS=1"]), "out");
    assert!(!tree.read("obj/out.meta").contains("filemon"));
    edit(&tree, "in", "new");
    assert_eq!(made(&tree, &["FLAGS=1"]), "");
    assert_eq!(made(&tree, &["FLAGS=1", "MODE=missing-filemon=yes nofilemon"]), "");
    assert_eq!(made(&tree, &["FLAGS=1", "MODE=missing-filemon=yes"]), "out");
}

#[test]
fn the_ignore_variables_leave_inputs_out() {
    for (setting, remade) in [
        ("PATHS += ${.CURDIR}/i", ""),
        ("PATHS += ${.CURDIR}/other", "out"),
        ("PATTERNS = *.h */i?", ""),
        ("PATTERNS = *.h", "out"),
        ("FILTER = N*.h N*/in", ""),
        ("FILTER = M*/in", "out"),
    ] {
        let tree = copying("", &format!(".MAKE.META.IGNORE_{setting}\n"));
        edit(&tree, "in", "new");
        assert_eq!(made(&tree, &[]), remade, "{setting}");
    }
}

#[test]
fn temporary_files_outside_the_project_are_ignored_by_default() {
    let elsewhere = tempfile::NamedTempFile::new_in("/tmp").unwrap();
    let tree = tree("", &format!("out:\n\tcat {} > $@\n", elsewhere.path().display()));
    assert_eq!(made(&tree, &[]), "out");
    drop(elsewhere);
    assert_eq!(made(&tree, &[]), "");
}

#[test]
fn a_file_that_it_wrote_in_the_bailiwick_must_stay() {
    let script = "out:\n\tmkdir ../new; touch ../new/f side $@; rm -rf ../stage; mv ../new ../stage\n";
    for (bailiwick, gone, remade) in [
        ("", "stage/f", ""),
        ("${.CURDIR}", "stage/f", "out"),
        ("${.CURDIR}", "obj/side", ""),
        ("${.OBJDIR}", "obj/side", "out"),
    ] {
        let tree = tree("", &format!(".MAKE.META.BAILIWICK = {bailiwick}\n{script}"));
        assert_eq!([made(&tree, &[]), made(&tree, &[])], ["out", ""]);
        tree.shell(&format!("rm {gone}")).succeeds();
        assert_eq!(made(&tree, &[]), remade, "{bailiwick} {gone}");
    }
}

#[test]
fn pretending_and_read_only_judge_but_write_nothing() {
    let tree = copying("", "");
    let before = tree.read("obj/out.meta");
    tree.ferry(&["-q"]).exits_with(0);
    tree.ferry(&["-q", "FLAGS=1"]).exits_with(1);
    tree.ferry(&["-n", "FLAGS=1"]).succeeds_printing("cat ../in > out; : 1\n");
    assert_eq!(made(&tree, &["FLAGS=1", "MODE=read-only"]), "out");
    assert_eq!(tree.read("obj/out.meta"), before);
}

#[test]
fn each_double_colon_rule_has_its_own_file() {
    let tree = tree("", "out:: in\n\ttouch $@; : $A\nout:: in\n\ttouch $@\n\t...\n\t: later\n");
    tree.write_oldest_first(&["in"]);
    assert_eq!([made(&tree, &[]), made(&tree, &[]), made(&tree, &["A=1"])], [".END out out", "", "out"]);
}

#[test]
fn the_source_directory_needs_curdirok() {
    let tree = Tree::with_makefile(".MAKE.MODE = meta compat $M\nout:\n\t@touch $@\n");
    tree.ferry(&["-dM"]).complains_of("`out' has no meta file: .OBJDIR is .CURDIR");
    assert_eq!(made(&tree, &["M=missing-meta=yes curdirOk=no"]), "");
    assert_eq!(made(&tree, &["M=missing-meta=yes curdirOk=yes"]), "out");
    assert!(tree.has("out.meta"));
}
