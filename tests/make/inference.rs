//! Suffix rules, the search path and dynamic sources.

use crate::support::Tree;

fn with_rules(text: &str) -> Tree {
    let rule = |name: &str| format!("{name}:\n\t@echo {name} $@ $< $*; touch $@\n");
    let rules: String = [".a.c", ".b.c", ".c.d", ".d"].map(rule).concat();
    Tree::with_makefile(format!(".SUFFIXES:\n.SUFFIXES: .a .b .c .d\n{rules}{text}"))
}

#[test]
fn the_order_of_suffixes_chooses_the_rule() {
    let tree = with_rules("");
    tree.write_oldest_first(&["sub/x.b", "sub/x.a"]);
    tree.ferry(&["sub/x.c"]).succeeds_printing(".a.c sub/x.c sub/x.a sub/x\n");
}

#[test]
fn a_written_source_chooses_the_rule_first() {
    let tree = with_rules("x.c: x.b\n");
    tree.write_oldest_first(&["x.a", "x.b"]);
    tree.ferry(&["x.c"]).succeeds_printing(".b.c x.c x.b x\n");
}

#[test]
fn rules_chain_down_to_a_target_without_a_suffix() {
    let tree = with_rules("");
    tree.write("x.b", "");
    tree.ferry(&["-r", "x"]).succeeds_printing(".b.c x.c x.b x\n.c.d x.d x.c x\n.d x x.d x\n");
    tree.ferry(&["-r", "x"]).succeeds_printing("`x' is up to date.\n");
}

#[test]
fn a_source_with_a_rule_need_not_exist_yet() {
    with_rules("x.b:\n\t@touch $@\n").ferry(&["x.c"]).succeeds_printing(".b.c x.c x.b x\n");
}

#[test]
fn a_source_that_an_earlier_script_left_is_found() {
    with_rules("all: first x.c\nfirst:\n\t@touch x.b\n").ferry(&[]).succeeds_printing(".b.c x.c x.b x\n");
}

#[test]
fn own_commands_win_but_learn_the_implied_source() {
    let tree = with_rules("x.c:\n\t@echo own $<\n");
    tree.write("x.a", "");
    tree.ferry(&[]).succeeds_printing("own x.a\n");
}

#[test]
fn a_phony_target_is_not_inferred() {
    let tree = with_rules("x: .PHONY\n");
    tree.write("x.d", "");
    tree.ferry(&[]).succeeds_printing("");
}

#[test]
fn rules_in_both_directions_make_no_cycle() {
    let tree = Tree::with_makefile(".SUFFIXES: .p .q\n.p.q .q.p:\n\t@echo $< $@\n");
    tree.write("x.p", "");
    tree.ferry(&["x.q"]).succeeds_printing("x.p x.q\n");
}

#[test]
fn a_rule_lends_its_sources_and_attributes() {
    let tree = Tree::with_makefile(".SUFFIXES: .p .q\n.p.q: ${.PREFIX}.h .SILENT\n\techo $>\n");
    tree.write_oldest_first(&["x.p", "x.h"]);
    tree.ferry(&["x.q"]).succeeds_printing("x.p x.h\n");
}

#[test]
fn null_gives_a_bare_name_a_suffix() {
    let tree = Tree::with_makefile(".SUFFIXES: .p .out\n.NULL: .out\n.p.out:\n\t@echo $< $@\n");
    tree.write("x.p", "");
    tree.ferry(&["x"]).succeeds_printing("x.p x\n");
}

#[test]
fn sources_are_sought_along_the_path() {
    for path in [".PATH: one two", "VPATH = one:two", ".PATH.b: two\n.PATH: one"] {
        let tree = with_rules(&format!("{path}\nall: x.c y.h\n\t@echo $>\n"));
        tree.write_oldest_first(&["two/x.b", "one/y.h", "two/y.h"]);
        tree.ferry(&[]).succeeds_printing(".b.c x.c two/x.b x\nx.c one/y.h\n");
    }
}

#[test]
fn dotlast_and_nopath_change_the_search() {
    let tree = Tree::with_makefile(".PATH: .DOTLAST d\n.NOPATH: b\nall: a b\n\t@echo $>\n");
    tree.write_oldest_first(&["a", "b", "d/a", "d/b"]);
    tree.ferry(&[]).succeeds_printing("d/a b\n");
}

#[test]
fn a_target_found_along_the_path_is_remade_there() {
    let tree = with_rules(".PATH: d\n");
    tree.write_oldest_first(&["d/x.c", "d/x.a"]);
    tree.ferry(&["x.c"]).succeeds_printing(".a.c d/x.c d/x.a x\n");
}

#[test]
fn dynamic_sources_and_wildcards_expand_for_each_target() {
    let tree = with_rules("all: x.d y.d\nx.d y.d: ${.PREFIX}.in ${.TARGET}.{1,2} *.h\n\t@echo $>\n");
    tree.write_oldest_first(&["x.in", "y.in", "x.d.1", "x.d.2", "y.d.1", "y.d.2", "k.h"]);
    tree.ferry(&[]).succeeds_printing("x.in x.d.1 x.d.2 k.h\ny.in y.d.1 y.d.2 k.h\n");
}

#[test]
fn a_library_is_sought_along_the_path_or_left_to_the_linker() {
    let tree = Tree::with_makefile(".SUFFIXES: .a\n.PATH.a: lib\nall: -lown -lsystem\n\t@echo $>\n");
    tree.write("lib/libown.a", "");
    tree.ferry(&[]).succeeds_printing("lib/libown.a -lsystem\n");
}

#[test]
fn a_missing_source_is_not_taken_for_a_slip_for_its_own_target() {
    Tree::with_makefile("main.x: main.z\n")
        .ferry(&[])
        .fails()
        .complains_of("main.z")
        .never_says("did you mean");
}
