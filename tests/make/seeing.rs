//! `--explain` and `--graph`.

use serde_json::Value;

use crate::support::{Tree, has_program};

#[test]
fn explain_gives_each_target_that_is_made_its_reason() {
    let tree = Tree::with_makefile(
        "all: .PHONY current link force\nlink: new stale\nstale: a b c a d e f g\ncurrent: old\nforce!\n\
         link new stale current:\n\t@touch $@\n",
    );
    tree.write_oldest_first(&["old", "current", "stale", "link", "a", "b", "c", "d", "e", "f", "g"]);
    assert_eq!(
        tree.ferry(&["--explain"]).succeeds_printing("").stderr,
        "ferry: the dialect is bsd because Makefile:1 has the source `.PHONY`\n\
         ferry: making `new' (Makefile:6): it does not exist\n\
         ferry: making `stale' (Makefile:6): `a' is newer, `b' is newer, `c' is newer, `d' is newer, `e' is newer, and 2 more\n\
         ferry: making `link' (Makefile:6): `new' was remade, `stale' was remade\n\
         ferry: making `force' (Makefile:5): its rule always runs\n\
         ferry: making `all' (Makefile:1): it is phony\n"
    );
}

#[test]
fn explain_reaches_sub_makes_and_works_under_n() {
    let tree = Tree::with_makefile("all: .MAKE\n\t@${MAKE} out\nout:\n\ttouch $@\n");
    tree.ferry(&["--explain", "-n"]).complains_of("ferry[1]: making `out' (Makefile:3): it does not exist");
    assert!(!tree.has("out"));
}

#[test]
fn explain_keeps_a_name_on_its_line() {
    let run = Tree::with_makefile(".DEFAULT:\n\t@:\n").ferry(&["--explain", "a\n\x1b[2Jb"]);
    run.succeeds().complains_of("making `a\\n\\u{1b}[2Jb'");
}

fn graph(tree: &Tree, goals: &[&str]) -> Value {
    serde_json::from_str(&tree.ferry(&[&["--graph=json"], goals].concat()).succeeds().stdout).unwrap()
}

#[test]
fn the_graph_has_only_what_the_goals_need() {
    let tree = Tree::with_makefile("all: a.o\n");
    tree.write("a.c", "");
    tree.ferry(&["--graph", "b.o"]).exits_with(2).prints("").complains_of("don't know how to make b.o");
    tree.ferry(&["--graph", "a.o"]).succeeds_printing(
        "digraph make {\n  rankdir=LR;\n  n0 [label=\"a.o\", shape=box];\n  n1 [label=\"a.c\", shape=ellipse];\n  n0 -> n1;\n}\n",
    );
}

#[test]
fn names_stay_text_in_a_graph_and_cycles_are_drawn() {
    let name = "a\"];\\N<b>&lt;\\";
    let tree = Tree::with_makefile(b"x: y \xff\ny: x\n.DEFAULT:\n\t:\n");
    assert_eq!(graph(&tree, &[name, "x"])["nodes"][0]["name"], name);
    if has_program("dot") {
        tree.write("graph", tree.ferry(&["--graph", name, "x"]).succeeds().stdout.clone());
        let drawn: Value = serde_json::from_str(&tree.shell("dot -Tjson graph").succeeds().stdout).unwrap();
        let texts = drawn["objects"][0]["_ldraw_"].as_array().unwrap();
        assert!(texts.iter().any(|step| step["text"] == name), "{texts:?}");
        assert_eq!(drawn["edges"].as_array().unwrap().len(), 3);
    }
}
