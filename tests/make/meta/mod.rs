//! Meta mode. Each tree has an `obj` directory, as the mode asks for.

mod files;
mod tracing;
mod verdicts;

use crate::support::{ONE_HOUR, Tree};

fn tree(mode: &str, rules: &str) -> Tree {
    let tree = Tree::with_makefile(format!(".MAKE.MODE = meta {mode} ${{MODE}}\n{rules}"));
    std::fs::create_dir(tree.path("obj")).unwrap();
    tree
}

/// The targets whose scripts a successful run starts, sorted.
#[track_caller]
fn made(tree: &Tree, arguments: &[&str]) -> String {
    tree.ferry(&[&["--report=report"], arguments].concat()).succeeds();
    let mut targets: Vec<_> =
        tree.report("report").iter().map(|job| job["target"].as_str().unwrap().to_owned()).collect();
    targets.sort();
    targets.join(" ")
}

/// Gives a file new text, at a later tick of the clock than all that was built.
fn edit(tree: &Tree, name: &str, text: &str) {
    tree.write("tick", "");
    tree.write(name, text);
    while tree.time(name) <= tree.time("tick") {
        tree.write(name, text);
    }
}

/// `out` is made from `in`, which no rule names.
fn copying(mode: &str, more: &str) -> Tree {
    let tree = tree(mode, &format!("out:\n\tcat ../in > $@; : ${{FLAGS}}\n{more}"));
    tree.write_aged("in", "old", ONE_HOUR);
    assert_eq!(made(&tree, &[]), "out");
    tree
}
