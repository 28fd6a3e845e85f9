//! A private value stays at home, and no job gives another result for that.

use crate::cached::Cached;
use crate::cluster::Cluster;
use crate::support::Tree;

const SECRET: &str = "hush-hush";
/// Prints the variable, whose name stands nowhere.
const UNSEEN_USE: &str = "printenv $$(echo PASS)$$(echo WORD)";

#[test]
fn without_workers_a_job_has_its_private_variables() {
    for way in [
        &["--cache", "../results"][..],
        &["--audit"],
        &["--repair", "-j2"],
        &["--compile-commands", "c.json"],
    ] {
        let tree = Tree::empty();
        tree.write("project/Makefile", format!("out:\n\t@{UNSEEN_USE} >out\n"));
        let mut command = tree.command(&[way, &["--private-env", "PASSWORD"]].concat());
        tree.run(command.env("PASSWORD", SECRET).current_dir(tree.path("project"))).succeeds();
        assert_eq!(tree.read("project/out"), format!("{SECRET}\n"), "{way:?}");
    }
}

#[test]
fn without_workers_another_private_value_is_a_miss() {
    let cached = Cached::with_makefile(&format!("out:\n\t@{UNSEEN_USE} | wc -c >out\n"));
    for (value, ran, length) in
        [("four", "local", "5\n"), ("four", "cache", "5\n"), ("longer", "local", "7\n")]
    {
        cached.remake(&[("FERRY_PRIVATE_ENV", "PASSWORD"), ("PASSWORD", value)], ran);
        assert_eq!(cached.tree.read("out"), length);
    }
}

#[test]
fn a_private_value_stays_at_home_in_any_variable_of_any_make() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(
        "all: listing named sub\nlisting inner-listing:\n\t@env | grep -c 'hush[-]hush' || :\nnamed:\n\t@echo $$HEADER\n\
         sub:\n\t@env -u PASSWORD -u HEADER -u FERRY_PRIVATE_ENV RENAMED=$$PASSWORD ${MAKE} inner-listing inner-named\n\
         inner-named:\n\t@echo ${RENAMED}\n",
    );
    let mut command = cluster.command(&tree, &["-j1", "--private-env", "PASSWORD"]);
    command.env("PASSWORD", SECRET).env("HEADER", format!("Bearer {SECRET}"));
    tree.run(&mut command).succeeds_printing(&format!("0\nBearer {SECRET}\n0\n{SECRET}\n"));
    cluster.assert_remote("listing", 1);
    cluster.assert_remote("inner-listing", 1);
    cluster.assert_home("named", "private variable HEADER");
    cluster.assert_home("inner-named", "private variable PASSWORD");
}
