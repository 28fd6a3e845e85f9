//! A private file stays at home, whenever it is made and whatever name it gets.

use crate::cluster::Cluster;
use crate::support::Tree;

/// A local job runs `making` under `--private PATH`, and then a job that could travel reads `name`.
#[track_caller]
fn stays_at_home(before: &str, path: &str, making: &str, name: &str) {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(format!(
        "all: first .WAIT making .WAIT reading public\nfirst public:\n\t@cat Makefile >/dev/null\n\
         making: .NOEXPORT\n\t@{making}\nreading:\n\t@cat {name}\n"
    ));
    tree.shell(before).succeeds();
    let mut command = cluster.command(&tree, &["-j1", "--private", path]);
    tree.run(&mut command).succeeds_printing("KEY-42\n");
    cluster.assert_home("reading", "is private");
    cluster.assert_remote("public", 1);
    cluster.files.shell("grep -r KEY-42 store-0").exits_with(1);
}

const WRITE: &str = "echo KEY-$$((6 * 7))";

#[test]
fn a_path_that_the_build_makes_is_private() {
    stays_at_home(":", "out/keys", &format!("mkdir -p out/keys; {WRITE} >out/keys/k"), "out/keys/k");
    stays_at_home(":", "out/../k", &format!("{WRITE} >k"), "k");
}

#[test]
fn a_path_is_followed_through_links_that_dangle_or_come_later() {
    stays_at_home("ln -s real out", "out/k", &format!("mkdir real; {WRITE} >out/k"), "real/k");
    stays_at_home(":", "out/k", &format!("mkdir real; ln -s real out; {WRITE} >out/k"), "real/k");
    stays_at_home(":", "k", &format!("{WRITE} >real; ln -s real k"), "real");
}

#[test]
fn a_private_file_is_private_under_any_name() {
    let keys = "mkdir -p top/keys; echo KEY-42 >top/keys/k";
    stays_at_home(&format!("{keys}; ln top/keys/k twin"), "top/keys", ":", "twin");
    stays_at_home(keys, "top/keys", "ln top/keys/k twin", "twin");
    stays_at_home(keys, "top/keys/k", "mv top/keys/k moved", "moved");
    stays_at_home(keys, "top/keys", "mv top moved", "moved/keys/k");
    stays_at_home(":", "keys", &format!("mkdir keys; {WRITE} >keys/k; ln keys/k twin"), "twin");
}

#[test]
fn a_job_that_makes_or_moves_a_private_file_runs_at_home() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(
        "reading: moving\n\t@cat moved/k\nmoving: top/k\n\t@mv top moved\ntop/k:\n\t@mkdir top; echo KEY-42 >$@\n",
    );
    cluster.make(&tree, &["-j1", "--private", "top/k"]).succeeds_printing("KEY-42\n");
    for target in ["top/k", "moving", "reading"] {
        cluster.assert_home(target, "is private");
    }
    assert_eq!(cluster.job("top/k")["bytes_sent"], 0, "its script holds the key");
}

#[test]
fn a_new_file_is_not_taken_for_the_private_one_whose_inode_it_gets() {
    let cluster = Cluster::of(1);
    let tree =
        Tree::with_makefile("reading: making\n\t@cat new\nmaking: .NOEXPORT\n\t@rm k; echo public >new\n");
    tree.write("k", "");
    cluster.make(&tree, &["-j1", "--private", "k"]).succeeds_printing("public\n");
    if tree.path("new").metadata().unwrap().created().is_ok() {
        cluster.assert_remote("reading", 1);
    }
}

#[test]
fn a_sub_make_inherits_a_private_path_that_has_a_colon() {
    let cluster = Cluster::of(1);
    let tree = Tree::empty();
    let workers = &cluster.addresses[0];
    tree.write(
        "a:b/Makefile",
        format!("all:\n\t@${{MAKE}} -j1 --workers {workers} reading\nreading:\n\t@cat k\n"),
    );
    tree.write("a:b/k", "KEY-42\n");
    let mut command = tree.command(&["--private", "k"]);
    command.envs(cluster.command(&tree, &[]).get_envs().filter_map(|(name, value)| Some((name, value?))));
    tree.run(command.current_dir(tree.path("a:b"))).succeeds_printing("KEY-42\n");
    cluster.assert_home("reading", "is private");
}
