//! What is out of date: the three operators, times, and the variables that tell a script why it runs.

use std::time::{Duration, SystemTime};

use crate::support::{ONE_HOUR, Tree};

#[test]
fn newer_source_remakes_its_target_once() {
    let tree = Tree::with_makefile("out: in\n\tcp in out\n");
    tree.write_oldest_first(&["out", "in"]);
    tree.ferry(&[]).succeeds_printing("cp in out\n");
    tree.ferry(&[]).succeeds_printing("`out' is up to date.\n");
    tree.ferry(&["-j2"]).succeeds_printing("`out' is up to date.\n");
}

#[test]
fn times_count_to_the_nanosecond() {
    let tree = Tree::with_makefile("out: in\n\t@:\n");
    tree.write_oldest_first(&["in", "out"]);
    let time = SystemTime::UNIX_EPOCH + Duration::new(1_000_000_000, 500);
    tree.set_time("out", time);
    tree.set_time("in", time);
    tree.ferry(&["-q"]).exits_with(0);
    tree.set_time("in", time + Duration::from_nanos(1));
    tree.ferry(&["-q"]).exits_with(1);
}

#[test]
fn a_file_from_1970_exists() {
    let tree = Tree::with_makefile("out: in\n\t@:\n");
    tree.write_oldest_first(&["in", "out"]);
    tree.set_time("in", SystemTime::UNIX_EPOCH);
    tree.ferry(&["-q"]).exits_with(0);
}

#[test]
fn a_file_from_the_future_gets_one_warning() {
    let tree = Tree::with_makefile("all: a b\na b: in\n\t@touch $@\n");
    tree.write("in", "");
    tree.set_time("in", SystemTime::now() + ONE_HOUR);
    let run = tree.ferry(&[]);
    assert_eq!(run.succeeds().stderr.matches("in the future").count(), 1, "{}", run.stderr);
}

#[test]
fn a_script_that_leaves_its_file_alone_remakes_nothing_above_it() {
    let tree = Tree::with_makefile("top: middle\n\t@echo top\nmiddle: in\n\t@echo middle\n");
    tree.write_oldest_first(&["middle", "in", "top"]);
    tree.ferry(&[]).succeeds_printing("middle\n`top' is up to date.\n");
}

#[test]
fn a_source_remade_within_its_targets_clock_tick_is_newer() {
    let tree = Tree::with_makefile("top: middle\n\t@echo top\nmiddle: in\n\t@touch -r top middle\n");
    tree.write_oldest_first(&["middle", "in", "top"]);
    tree.ferry(&[]).succeeds_printing("top\n");
}

#[test]
fn a_source_without_a_file_forces_its_target() {
    let tree = Tree::with_makefile("out: FORCE\n\t@echo $?\nFORCE:\n");
    tree.write("out", "");
    tree.ferry(&[]).succeeds_printing("FORCE\n");
}

#[test]
fn the_exclamation_mark_always_remakes() {
    let tree = Tree::with_makefile("out! in\n\t@echo made\n");
    tree.write_oldest_first(&["in", "out"]);
    tree.ferry(&[]).succeeds_printing("made\n");
}

#[test]
fn double_colon_rules_are_judged_apart_and_run_in_order() {
    let tree = Tree::with_makefile(
        "out:: new\n\t@echo 1 $> >> out\nout:: old\n\t@echo 2 >> out\nout:: newer\n\t@echo 3 $? >> out\nout::\n\t@echo 4 >> out\n",
    );
    for flags in [&[][..], &["-j4"]] {
        tree.write_oldest_first(&["old", "out", "new", "newer"]);
        tree.ferry(flags).succeeds();
        assert_eq!(tree.read("out"), "1 new\n3 newer\n4\n");
    }
}

#[test]
fn source_lists_keep_their_order() {
    let tree = Tree::with_makefile("out: b a b c\n\t@echo '$>|$^|$+|$?|$@'\n");
    tree.write_oldest_first(&["a", "out", "c", "b"]);
    tree.ferry(&[]).succeeds_printing("b a c|b a c|b a b c|b c|out\n");
}

#[test]
fn a_file_that_an_earlier_script_changed_is_looked_at_again() {
    let names: String = (0..600).map(|number| format!(" f{number}")).collect();
    let tree =
        Tree::with_makefile(format!("all: change out\nchange:\n\t@touch f1\nout:{names}\n\t@echo $?\n"));
    names.split_whitespace().for_each(|name| tree.write_aged(name, "", 2 * ONE_HOUR));
    tree.write_aged("out", "", ONE_HOUR);
    tree.ferry(&[]).succeeds_printing("f1\n");
}

#[test]
fn a_file_that_a_command_changed_while_reading_is_looked_at_again() {
    let names: String = (0..600).map(|number| format!(" f{number}")).collect();
    let tree = Tree::with_makefile(format!("out:{names}\n\t@echo $?\n_ != touch f1\n"));
    names.split_whitespace().for_each(|name| tree.write_aged(name, "", 2 * ONE_HOUR));
    tree.write_aged("out", "", ONE_HOUR);
    tree.ferry(&[]).succeeds_printing("f1\n");
}

#[test]
fn a_missing_source_says_who_needed_it_and_suggests_a_name() {
    let tree = Tree::with_makefile("all: prog\nprog: mian.c\ninstall:\n");
    tree.write("main.c", "");
    let run = tree.ferry(&[]);
    run.exits_with(2)
        .complains_of("Makefile:2")
        .complains_of("don't know how to make mian.c, needed by `prog'");
    run.complains_of("did you mean `main.c'?");
    tree.ferry(&["instal"]).exits_with(2).complains_of("did you mean `install'?");
    tree.ferry(&["unlike"]).exits_with(2).never_says("did you mean");
}

#[test]
fn a_cycle_is_named() {
    let tree = Tree::with_makefile("all: a\na: b\nb: c\nc: a\n");
    for flags in [&[][..], &["-j2"], &["-k"]] {
        tree.ferry(flags).fails().complains_of("`a' needs `b', which needs `c', which needs `a'");
    }
}

#[test]
fn a_link_to_its_source_is_not_made_again() {
    for (link, operator) in [("ln -s", ":"), ("ln", ":"), ("ln -s", "::")] {
        let tree = Tree::with_makefile(format!(
            "user: alias\n\t@echo user\nalias{operator} real\n\t@{link} real alias\nreal: input\n\t@cat input > real\n"
        ));
        tree.write_oldest_first(&["real", "user", "input"]);
        tree.shell(&format!("{link} real alias")).succeeds();
        tree.ferry(&[]).succeeds_printing("user\n");
    }
}

#[test]
fn a_link_is_made_again_for_another_source_that_is_newer() {
    let tree =
        Tree::with_makefile("alias: real more\n\t@echo again\nreal: input\n\t@touch real\nmore:\n\t@:\n");
    tree.write_oldest_first(&["real", "input"]);
    tree.shell("ln -s real alias").succeeds();
    tree.ferry(&[]).succeeds_printing("again\n");
}
