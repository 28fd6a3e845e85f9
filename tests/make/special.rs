//! Special sources and special targets.

use crate::support::Tree;

#[test]
fn exec_always_runs_and_dates_nothing() {
    let tree = Tree::with_makefile("out: step\n\t@echo out\nstep: .EXEC\n\t@echo step\n");
    tree.write("out", "");
    tree.ferry(&[]).succeeds_printing("step\n`out' is up to date.\n");
}

#[test]
fn ignore_and_silent_apply_to_one_target_or_to_all() {
    let rules = "all: a\n\techo all\na:\n\texit 1\n\techo a\n";
    Tree::with_makefile(format!("{rules}a: .IGNORE .SILENT\n"))
        .ferry(&["-j1"])
        .succeeds_printing("a\necho all\nall\n");
    Tree::with_makefile(format!("{rules}.IGNORE: a\n.SILENT: a\n"))
        .ferry(&["-j1"])
        .succeeds_printing("a\necho all\nall\n");
    Tree::with_makefile(format!("{rules}.IGNORE:\n.SILENT:\n")).ferry(&["-j1"]).succeeds_printing("a\nall\n");
}

#[test]
fn invisible_sources_are_made_but_not_named() {
    Tree::with_makefile("all: a b\n\t@echo $>\na: .INVISIBLE\na b:\n\t@echo $@\n")
        .ferry(&[])
        .succeeds_printing("a\nb\nb\n");
}

#[test]
fn join_stands_for_its_sources() {
    let tree = Tree::with_makefile(
        "out: both\n\t@echo out $>; touch out\nboth: .JOIN a b\n\t@echo $@\na b:\n\t@touch $@\n",
    );
    tree.ferry(&[]).succeeds_printing("a b\nout a b\n");
    tree.ferry(&[]).succeeds_printing("`out' is up to date.\n");
}

#[test]
fn made_takes_its_sources_as_they_are() {
    let tree = Tree::with_makefile("out: .MADE a\n\t@echo $?\na: b\n\t@echo a\n");
    tree.write_oldest_first(&["out", "a", "b"]);
    tree.ferry(&[]).succeeds_printing("a\n");
}

#[test]
fn make_runs_under_t() {
    let tree = Tree::with_makefile("all: a b .PHONY\na: .MAKE\nb: .RECURSIVE\na b:\n\t@echo $@\n");
    tree.ferry(&["-t"]).succeeds_printing("a\nb\n");
}

#[test]
fn main_and_notmain_choose_the_default_goal() {
    let rules = "a: .NOTMAIN\na b c:\n\t@echo $@\n";
    Tree::with_makefile(rules).ferry(&[]).succeeds_printing("b\n");
    Tree::with_makefile(format!(".MAIN: c a\n{rules}")).ferry(&[]).succeeds_printing("c\na\n");
}

#[test]
fn an_optional_source_may_be_missing() {
    let tree = Tree::with_makefile("out: extra\n\t@echo out; touch out\n.OPTIONAL: extra\n");
    tree.ferry(&[]).succeeds_printing("out\n");
    tree.ferry(&[]).succeeds_printing("`out' is up to date.\n");
}

#[test]
fn a_phony_target_ignores_a_file_of_its_name() {
    let tree = Tree::with_makefile("out: test\n\t@echo out\ntest: .PHONY\n\t@echo test\n");
    tree.write_oldest_first(&["test", "out"]);
    tree.ferry(&[]).succeeds_printing("test\nout\n");
}

#[test]
fn use_lends_commands_sources_and_attributes() {
    let tree = Tree::with_makefile(
        "all: after before after\n\techo own $>\nafter: .USE .SILENT ${.TARGET}.in inner\n\techo after $@\n\
         inner: .USE after\n\techo inner\nbefore: .USEBEFORE\n\techo before\n",
    );
    tree.write("all.in", "");
    tree.ferry(&[]).succeeds_printing("before\nown all.in\nafter all\ninner\n");
}

#[test]
fn begin_and_end_frame_the_build() {
    let tree = Tree::with_makefile(
        ".BEGIN:\n\t@echo $@\n.END: last\n\t@echo $@\nall last:\n\t@echo $@\nbad:\n\t@false\n",
    );
    for flags in [&[][..], &["-j1"]] {
        tree.ferry(flags).succeeds_printing(".BEGIN\nall\nlast\n.END\n");
        tree.ferry(&[flags, &["bad", "-k"]].concat()).fails().never_says(".END");
    }
}

#[test]
fn a_failed_begin_stops_the_build() {
    Tree::with_makefile(".BEGIN:\n\t@false\nall:\n\t@echo made\n")
        .ferry(&["-k", "-j2"])
        .fails()
        .never_says("made\n");
}

#[test]
fn three_dots_put_commands_off_until_the_end() {
    let tree = Tree::with_makefile("all: a\n\t@echo all\na:\n\t@echo now\n\t...\n\t@echo later $@\n");
    tree.ferry(&[]).succeeds_printing("now\nall\nlater a\n");
    tree.ferry(&["-j1"]).succeeds_printing("now\nall\nlater a\n");
}

#[test]
fn default_makes_what_nothing_else_can() {
    let tree = Tree::with_makefile("all: here absent\n.DEFAULT:\n\t@echo $@ $<\n");
    tree.write("here", "");
    tree.ferry(&[]).succeeds_printing("absent absent\n");
}

#[test]
fn error_learns_what_failed() {
    let tree = Tree::with_makefile(
        "MAKE_PRINT_VAR_ON_ERROR = A\nA = a\nall: bad\nbad:\n\t@exit 7\n.ERROR:\n\t@echo ${.ERROR_TARGET} ${.ERROR_EXIT}\n",
    );
    tree.ferry(&[])
        .exits_with(1)
        .prints("*** Error code 7\n\nStop.\nferry: stopped in <tree>\nA='a'\nbad 7\n");
    tree.ferry(&["-j1"])
        .exits_with(2)
        .prints("*** [bad] Error code 7\n\nferry: stopped in <tree>\nA='a'\nbad 7\n");
}

#[test]
fn delete_on_error_spares_only_the_precious() {
    let tree = Tree::with_makefile(".DELETE_ON_ERROR:\nall: a b\nb: .PRECIOUS\na b:\n\t@touch $@; false\n");
    tree.ferry(&["-k"]).fails().complains_of("*** a removed");
    assert!(!tree.has("a") && tree.has("b"));
}

#[test]
fn a_failed_target_stays_unless_its_script_was_killed() {
    let tree = Tree::with_makefile("all: a b\na:\n\t@touch $@; false\nb:\n\t@touch $@; kill -KILL $$$$\n");
    tree.ferry(&["-k"]).fails().mentions("*** Signal 9").complains_of("was killed by signal 9");
    assert!(tree.has("a") && !tree.has("b"));
}

#[test]
fn objdir_moves_the_build() {
    let tree = Tree::with_makefile(".OBJDIR: ${.CURDIR}/out\nall:\n\t@pwd\n");
    tree.write("out/.keep", "");
    tree.ferry(&[]).succeeds_printing("<tree>/out\n");
}

#[test]
fn shell_names_the_program_that_runs_commands() {
    let tree = Tree::empty();
    tree.write_executable("own", "#!/bin/sh\necho own\nexec /bin/sh \"$@\"\n");
    tree.write("Makefile", ".SHELL: name=sh path=${.CURDIR}/own\nall:\n\t@echo a;\n\t@echo b;\n");
    tree.ferry(&[]).succeeds_printing("own\na\nown\nb\n");
    tree.ferry(&["-j1"]).succeeds_printing("own\na\nb\n");
}

#[test]
fn a_described_shell_echoes_and_checks_by_its_own_means() {
    let tree = Tree::with_makefile(
        ".SHELL: name=sh path=/bin/sh hasErrCtl=true check=\"set -e\" ignore=\"set +e\" echo=\"set -v\" \
         quiet=\"set +v\" filter=\"set +v\" echoFlag=v errFlag=e\n\
         all:\n\t@echo a\n\t-false\n\techo b\n\t@false; echo unreached\n",
    );
    tree.ferry(&["-j1"]).fails().mentions("a\nfalse\necho b\nb\n*** [all] Error code 1\n");
}
