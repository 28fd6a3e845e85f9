//! A make that gives each line its own shell expands a line when the one before it has run, with workers too.

use crate::cluster::Cluster;
use crate::support::Tree;

#[test]
fn a_line_whose_expansion_could_tell_waits_for_the_one_before_it() {
    let cluster = Cluster::of(1);
    for (before, line, expected) in [
        ("", "${:!cat note!}", "new"),
        ("", "${:Ucat note:sh}", "new"),
        ("", "${X::!=cat note}$X", "new"),
        ("", "${exists(./made):?yes:no}", "yes"),
        ("", "${:Ulink:tA:T}", "note"),
        ("", "${:Umade:mtime=7:N7:C/.+/dated/}", "dated"),
        (".PATH: dir\nother: inner\n", "${inner:P}", "dir/inner"),
        ("X = ${:!cat note!}\n.export X\n", "$$X", "new"),
        ("X = old\n.export X\n", "${X::=new}$$X", "new"),
    ] {
        let first = "echo new > note; touch made dir/inner; ln -s note link";
        let tree = Tree::with_makefile(format!("out:\n\t@{first}\n\t@echo {line}\n{before}"));
        tree.write("note", "old\n");
        tree.write("dir/unrelated", "");
        cluster.make(&tree, &["-B"]).succeeds_printing(&format!("{expected}\n"));
        cluster.assert_home("out", "only when the one before it has run");
    }
}

#[test]
fn the_same_holds_for_posix_under_j() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(".POSIX:\nout:\n\t@echo new > note\n\t@echo ${:!cat note!} > out\n");
    cluster.make(&tree, &["-j2"]).succeeds();
    assert_eq!(tree.read("out"), "new\n");
}

#[test]
fn a_line_after_a_failure_is_never_expanded() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile("out:\n\t@false\n\t@echo ${:!touch expanded!}\n");
    cluster.make(&tree, &["-B"]).fails();
    assert!(!tree.has("expanded"));
}

#[test]
fn a_first_line_may_run_a_command_once_and_still_travel() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile("out:\n\t@echo ${:!echo x >> count; echo a!}\n\t@echo ${:Ub:@w@$w$w@}\n");
    cluster.make(&tree, &["-B"]).succeeds_printing("a\nbb\n");
    cluster.assert_remote("out", 1);
    assert_eq!(tree.read("count"), "x\n");
}
