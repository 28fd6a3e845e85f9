//! What `.POSIX:` and `--dialect posix` change in a build.

use crate::support::{Tree, has_program};

fn posix(text: &str) -> Tree {
    Tree::with_makefile(format!(".POSIX:\n{text}"))
}

#[test]
fn each_line_has_its_own_shell_with_e_in_effect() {
    let tree = posix("all:\n\t@cd /\n\t@pwd\n\t-@false; echo ignored\n\t@false; echo unreached\n");
    tree.ferry(&[]).exits_with(2).prints("<tree>\nignored\n").complains_of("Makefile:6");
    tree.ferry(&["-j1"]).exits_with(2).prints("<tree>\nignored\n");
}

#[test]
fn the_option_chooses_the_dialect_too() {
    Tree::with_makefile("all:\n\t@false; echo no\n").ferry(&["--dialect", "posix"]).exits_with(2).prints("");
}

#[test]
fn sys_mk_and_object_directories_play_no_part() {
    let tree = posix("all:\n\t@echo $(S) $(CC) $(CURDIR); pwd\n");
    tree.write("mk/sys.mk", "S = read\n");
    tree.write("obj/.keep", "");
    tree.ferry(&["-m", "mk", "CC=x"]).succeeds_printing("x <tree>\n<tree>\n");
}

#[test]
fn macros_rank_by_their_source() {
    let tree = posix("B = file\nC = file\nD = file\nall:\n\t@echo $(AR) $B $C $D\n");
    let environment = [("AR", "env"), ("B", "env"), ("C", "env"), ("MAKEFLAGS", "C=flags D=flags")];
    tree.ferry_with(&environment, &["D=line"]).succeeds_printing("env file flags line\n");
}

#[test]
fn the_shell_macro_runs_commands_and_ignores_the_environment() {
    let tree = posix("all:\n\t@echo $(SHELL) $$SHELL\n");
    tree.write_executable("own", "#!/bin/sh\necho own\nexec /bin/sh \"$@\"\n");
    tree.ferry_with(&[("SHELL", "/bin/false")], &[]).succeeds_printing("/bin/sh /bin/false\n");
    tree.ferry_with(&[("SHELL", "/bin/false")], &["SHELL=./own"])
        .succeeds_printing("own\n./own /bin/false\n");
}

#[test]
fn having_nothing_to_do_is_said() {
    posix("all: part\npart:\n").ferry(&[]).succeeds_printing("`all' is up to date.\n");
}

#[test]
fn q_looks_at_commands_and_runs_plus_lines() {
    let tree = posix("all: out\nout: in\n\t+@echo plus\n\ttouch out\n");
    tree.ferry(&["-q"]).exits_with(2);
    tree.write_oldest_first(&["out", "in"]);
    tree.ferry(&["-q"]).exits_with(1).prints("plus\n");
    tree.write_oldest_first(&["in", "out"]);
    tree.ferry(&["-q"]).succeeds_printing("");
}

#[test]
fn t_touches_only_targets_with_commands() {
    let tree = posix("all: out\nout:\n\t+@echo plus\n\tfalse\n");
    tree.ferry(&["-t"]).succeeds_printing("plus\ntouch out\n");
    assert!(tree.has("out") && !tree.has("all"));
}

#[test]
fn t_does_not_touch_a_target_whose_lines_have_all_run() {
    let tree = posix("out:\n\t+@echo one\n\t@+echo two\n");
    tree.ferry(&["-t"]).succeeds_printing("one\ntwo\n");
    assert!(!tree.has("out"));
}

#[test]
fn n_descends_into_sub_makes() {
    posix("all:\n\t@$(MAKE) sub\nsub:\n\ttouch sub\n")
        .ferry(&["-n"])
        .succeeds_printing("ferry sub\ntouch sub\n");
}

#[test]
fn only_the_order_of_suffixes_chooses_a_rule() {
    let tree = posix(".SUFFIXES: .p .q .r\n.p.r .q.r:\n\t@echo $< $? $(<F) $(@D)\nx.r: x.q\n");
    tree.write_oldest_first(&["x.p", "x.q"]);
    tree.ferry(&[]).succeeds_printing("x.p x.q x.p x.p .\n");
}

#[test]
fn an_included_file_is_made_first_even_under_n() {
    let tree = posix("all:\n\techo $A\ninc: in\n\t@echo A = new > $@\ninclude inc\n");
    tree.write_oldest_first(&["inc", "in"]);
    tree.ferry(&["-n"]).succeeds_printing("echo new\n");
}

/// A tree whose `history` holds `text`.
fn with_sccs(makefile: &str, history: &str, text: &str) -> Tree {
    let tree = posix(makefile);
    tree.write("first", text);
    tree.shell(&format!("mkdir -p $(dirname {history}); sccs admin -ifirst {history} 2> /dev/null"))
        .succeeds();
    tree
}

#[test]
fn sccs_get_fetches_a_missing_or_old_file_but_not_one_being_edited() {
    if !has_program("sccs") {
        return;
    }
    let tree = with_sccs("all: note\n\t@cat note\n", "SCCS/s.note", "kept\n");
    tree.ferry(&["-s"]).succeeds_printing("kept\n");
    tree.ferry(&[]).succeeds_printing("kept\n");
    tree.shell("touch -t 200001010000 note").succeeds();
    tree.ferry(&[]).succeeds().mentions(" get ");
    tree.shell("chmod u+w note; echo edited > note; touch -t 200001010000 note").succeeds();
    tree.ferry(&[]).succeeds_printing("edited\n");
}

#[test]
fn projectdir_moves_the_sccs_directory() {
    if !has_program("sccs") {
        return;
    }
    let tree =
        with_sccs(".SCCS_GET:\n\t@echo own $@; sccs get -s $@\n", "project/SCCS/s.tool.sh", "echo run\n");
    tree.ferry_with(&[("PROJECTDIR", tree.path("project").to_str().unwrap())], &["-s", "tool"])
        .succeeds_printing("own tool.sh\n");
    tree.shell("./tool").succeeds_printing("run\n");
}

#[test]
fn a_tilde_rule_reads_an_sccs_file() {
    if !has_program("sccs") {
        return;
    }
    let tree = with_sccs("GET = sccs get\nGFLAGS = -s\n", "./s.tool.sh", "echo run\n");
    tree.ferry(&["tool"]).succeeds().mentions("-p s.tool.sh > tool.sh");
    tree.shell("./tool").succeeds_printing("run\n");
}

#[test]
fn the_makefile_itself_may_be_in_sccs() {
    if !has_program("sccs") {
        return;
    }
    let tree = with_sccs("", "SCCS/s.Makefile", "all:\n\t@echo made\n");
    std::fs::remove_file(tree.path("Makefile")).unwrap();
    tree.ferry(&[]).succeeds_printing("made\n");
}
