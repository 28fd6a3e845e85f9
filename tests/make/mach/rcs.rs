//! Check-outs, with the real `co`.

use std::time::SystemTime;

use super::{mach, mach_in};
use crate::support::{ONE_HOUR, Tree, has_program};

/// The makefile and `in` are only in RCS.
fn in_rcs(makefile: &str) -> Option<Tree> {
    let tree = has_program("co").then(|| Tree::with_makefile(makefile))?;
    tree.write("in", "text\n");
    tree.shell("mkdir RCS; LOGNAME=someone ci -q -t-none Makefile in").succeeds();
    tree.set_time("RCS/in,v", SystemTime::now() - ONE_HOUR);
    Some(tree)
}

const COPY: &str = "out: in\n\tcp in out\n";

#[test]
fn files_are_checked_out_on_need_and_removed() {
    let Some(tree) = in_rcs(COPY) else { return };
    mach(&tree, &["-n"]).succeeds_printing("co -q RCS/in,v in\ncp in out\n");
    mach(&tree, &["-j2", "-s"]).succeeds_printing("");
    assert!(tree.read("out") == "text\n" && !tree.has("in") && !tree.has("Makefile"));
    mach(&tree, &[]).succeeds_printing("`out' is up to date.\n");
    mach(&tree, &["-c"]).exits_with(2).complains_of("no makefile");
}

#[test]
fn check_outs_go_after_a_failure_and_an_interrupt_too() {
    for command in ["false", "kill -INT $(.MAKE.PID); sleep 1000", "kill -TERM $(.MAKE.PID); sleep 1000"] {
        let Some(tree) = in_rcs(&format!("out: in\n\t@test -f in && touch seen\n\t@{command}\n")) else {
            return;
        };
        assert!(!mach(&tree, &[]).status.success());
        assert!(tree.has("seen") && !tree.has("in"));
    }
}

#[test]
fn u_x_and_precious_keep_check_outs() {
    for (extra, flag, makes) in [("", "-u", true), ("", "-x", false), (".PRECIOUS: in\n", "-U", true)] {
        let Some(tree) = in_rcs(&format!("{COPY}{extra}")) else { return };
        mach(&tree, &[flag]).succeeds();
        assert!(tree.has("in") && tree.has("out") == makes, "{flag}");
    }
}

#[test]
fn a_working_file_is_replaced_only_under_y_and_if_read_only() {
    let Some(tree) = in_rcs(COPY) else { return };
    tree.write_aged("in", "mine\n", 2 * ONE_HOUR);
    mach(&tree, &["-y"]).succeeds().complains_of("is writable");
    tree.shell("chmod a-w in").succeeds();
    mach(&tree, &[]).succeeds();
    assert_eq!(tree.read("in"), "mine\n");
    mach(&tree, &["-y"]).succeeds();
    assert_eq!((tree.read("in"), tree.read("out")), ("text\n".to_owned(), "text\n".to_owned()));
}

#[test]
fn rcstime_tells_the_time_of_a_revision() {
    let Some(tree) = in_rcs(&format!("{COPY}.RCSTIME:\n\t@test $< = RCS/in,v && echo 1000\n")) else {
        return;
    };
    tree.write_aged("out", "", 2 * ONE_HOUR);
    mach(&tree, &["-q"]).exits_with(0);
}

#[test]
fn a_damaged_history_is_an_error_with_a_place() {
    let Some(tree) = in_rcs(COPY) else { return };
    tree.shell("rm -f RCS/in,v; echo junk > RCS/in,v").succeeds();
    mach(&tree, &[]).exits_with(2).complains_of("Makefile:1").complains_of("cannot check in out of RCS/in,v");
}

fn check_in(tree: &Tree, directory: &str, name: &str, text: &str) {
    tree.write(&format!("{directory}/{name}"), text);
    tree.shell(&format!("cd {directory}; mkdir -p RCS; LOGNAME=someone ci -q -t-none {name}")).succeeds();
}

#[test]
fn included_makefiles_and_depend_are_checked_out_too() {
    let Some(tree) = in_rcs("include one.mk\n-include two.mk none.mk\nall:\n\t@echo $A $B $>\n") else {
        return;
    };
    for (name, text) in
        [("one.mk", "A = 1\n"), ("two.mk", "B = 2\n.PRECIOUS: two.mk\n"), (".depend", "all: in\n")]
    {
        check_in(&tree, ".", name, text);
    }
    mach(&tree, &["-s"]).succeeds_printing("1 2 in\n");
    tree.shell("ls -A").succeeds_printing("RCS\ntwo.mk\n");
    mach(&tree, &["-x"]).succeeds();
    assert!(["Makefile", "one.mk", ".depend"].iter().all(|name| tree.has(name)));
    tree.shell("rm -f one.mk").succeeds();
    mach(&tree, &["-c"]).fails().complains_of("Makefile:1");
    tree.shell("rm -f RCS/one.mk,v; echo junk > RCS/one.mk,v").succeeds();
    mach(&tree, &[]).fails().complains_of("Makefile:1: error: cannot check");
}

#[test]
fn an_include_is_found_in_the_source_trees_rcs() {
    let Some(tree) = in_rcs("") else { return };
    tree.write("src/Makeconf", "OBJECTDIR = ../obj\ninclude conf.mk\n");
    tree.write("src/lib/Makefile", "include $(MAKETOP)common.mk\nall:\n\t@echo $A $B\n");
    check_in(&tree, "src", "conf.mk", "A = 1\n");
    check_in(&tree, "src", "common.mk", "B = 2\n");
    mach_in(&tree, "src/lib", &[]).succeeds_printing("1 2\n");
    tree.shell("find obj src -name '*.mk'").succeeds_printing("");
}

#[test]
fn histories_are_sought_along_vpath_with_and_without_rcs() {
    let Some(tree) = in_rcs("VPATH = x:y\nall: a b c\n\t@cat $>\n") else { return };
    for (directory, name) in [(".", "a"), ("x", "b"), ("y", "c")] {
        check_in(&tree, directory, name, name);
    }
    tree.shell("mv RCS/a,v .; mv y/RCS/c,v y").succeeds();
    mach(&tree, &["-c", "-C"]).succeeds_printing("co -q a,v a\nco -q x/RCS/b,v b\nco -q y/c,v c\nabc");
}

#[test]
fn a_suffix_rule_finds_its_source_in_rcs_and_the_history_dates_it() {
    let Some(tree) = in_rcs(".c.o:\n\t@cp $< $@\n") else { return };
    check_in(&tree, ".", "a.c", "text");
    tree.write_aged("a.o", "", ONE_HOUR);
    mach(&tree, &["a.o"]).succeeds_printing("co -q RCS/a.c,v a.c\n");
    assert!(tree.read("a.o") == "text" && !tree.has("a.c"));
}

#[test]
fn co_and_coflags_choose_the_command_and_the_revision() {
    let Some(tree) = in_rcs("out: in\n\t@cat in\nin := COFLAGS = -q $(REVISION)\n") else { return };
    tree.shell("export LOGNAME=someone; co -q -l in; echo second > in; ci -q -mnext in").succeeds();
    mach(&tree, &["-s"]).succeeds_printing("second\n");
    mach(&tree, &["CO=env co", "REVISION=-r1.1"]).succeeds_printing("env co -q -r1.1 RCS/in,v in\ntext\n");
}

#[test]
fn a_file_that_is_not_ferrys_check_out_stays() {
    let Some(tree) = in_rcs("out: in\n\t@rm -f in; echo mine > in; touch -t 200001010000 in\n") else {
        return;
    };
    mach(&tree, &[]).succeeds();
    assert_eq!(tree.read("in"), "mine\n");
    tree.shell("rm in; ln -s nowhere in").succeeds();
    mach(&tree, &[]).fails().complains_of("a symbolic link is in the way");
    assert!(tree.path("in").is_symlink());
}
