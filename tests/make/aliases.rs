//! A source that spells a target's name another way.

use crate::support::Tree;

const LIBRARY: &str = "lib/x: in\n\t@cp in $@\n";

#[test]
fn a_missing_one_has_its_target_made() {
    for (source, target) in [("./lib/x", "lib/x"), ("lib/x", "./lib/x"), ("lib//x", "lib/./x")] {
        for flags in [&[][..], &["-j2"]] {
            let tree = Tree::with_makefile(format!(
                "all: {source}\n\t@cat $>\n{target}:\n\t@mkdir lib; echo x > $@\n"
            ));
            tree.ferry(&[&["-s"], flags].concat()).succeeds_printing("x\n");
        }
    }
}

#[test]
fn under_j_an_old_one_waits_for_a_target_that_is_being_made() {
    let tree = Tree::with_makefile(format!("all: prog lib/x\nprog: ./lib/x\n\t@cp lib/x $@\n{LIBRARY}"));
    tree.write_oldest_first(&["lib/x", "prog"]);
    tree.write("in", "new");
    tree.ferry(&["-j2", "prog"]).succeeds_printing("`prog' is up to date.\n");
    tree.ferry(&["-j2"]).succeeds();
    assert_eq!(tree.read("prog"), "new");
}

#[test]
fn one_that_must_come_before_its_target_is_no_cycle() {
    let tree = Tree::with_makefile(format!("all: ./lib/x .WAIT lib/x y\ny: ./y\n\t@false\n{LIBRARY}"));
    tree.write_oldest_first(&["lib/x", "in", "y"]);
    tree.ferry(&["-j2"]).succeeds_printing("");
    Tree::with_makefile("y: ./y\n").ferry(&["-j2"]).fails().complains_of("don't know how to make ./y");
}
