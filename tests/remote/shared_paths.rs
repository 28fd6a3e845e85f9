//! Workers see a closed list of paths, and can write in fewer.

use crate::cluster::Cluster;
use crate::support::{Tree, has_program};

fn shared_secret(cluster: &Cluster) -> bool {
    cluster.files.shell("grep -rq 'the secre[t]' store-0").status.success()
}

#[test]
fn a_file_outside_is_never_sent_until_it_is_shared() {
    let (cluster, outside) = (Cluster::of(1), Tree::empty());
    outside.write("file", "the secret\n");
    let dir = outside.root().to_str().unwrap();
    let tree = Tree::with_makefile(format!(
        "all: plain linked\nplain:\n\t@cat {dir}/file\nlinked:\n\t@cat link/file\n"
    ));
    tree.shell(&format!("ln -s {dir} link")).succeeds();
    cluster.make(&tree, &["-j1"]).succeeds_printing("the secret\nthe secret\n");
    ["plain", "linked"].iter().for_each(|target| cluster.assert_home(target, "outside the shared paths"));
    assert!(!shared_secret(&cluster));
    cluster.make(&tree, &["--share", dir]).succeeds();
    cluster.assert_all_remote();
    assert!(shared_secret(&cluster));
}

#[test]
fn a_shared_directory_is_not_written_from_a_worker() {
    let (cluster, outside) = (Cluster::of(1), Tree::empty());
    let dir = outside.root().to_str().unwrap();
    let tree = Tree::with_makefile(format!("all:\n\ttouch {dir}/new\n"));
    cluster.make(&tree, &["--share", dir]).succeeds();
    cluster.assert_home("all", "writes outside the project");
    assert!(outside.has("new"));
}

#[test]
fn an_unshared_name_that_is_absent_is_simply_absent() {
    let (cluster, home) = (Cluster::of(1), Tree::empty());
    home.write(".config/other", "");
    let tree = Tree::with_makefile(
        "all:\n\t@[ -d $$HOME ]; [ ! -e $$HOME/.toolrc ]; [ ! -e $$HOME/.config/tool/rc ]\n",
    );
    tree.run(cluster.command(&tree, &[]).env("HOME", home.root())).succeeds();
    cluster.assert_all_remote();
}

#[test]
fn the_project_is_the_checkout_or_else_what_holds_the_sources() {
    for mark in ["mkdir .git; : > out/Makefile.in", ":"] {
        let (cluster, tree) = (Cluster::of(1), Tree::empty());
        let declared = if mark == ":" { "../src/in" } else { "" };
        tree.write(
            "out/Makefile",
            format!("copy: {declared}\n\tcat ../src/in ../undeclared > copy; touch ../beside\n"),
        );
        tree.write("src/in", "a");
        tree.write("undeclared", "b");
        tree.shell(mark).succeeds();
        cluster.make(&tree, &["-C", "out"]).succeeds();
        cluster.assert_all_remote();
        assert!(tree.read("out/copy") == "ab" && tree.has("beside"));
    }
}

#[test]
fn all_of_home_is_never_the_project() {
    let (cluster, home) = (Cluster::of(1), Tree::empty());
    home.write(
        "work/Makefile",
        "all: good bad\ngood: ../lib/in\n\tcat ../lib/in > good\nbad:\n\tcat ../.key\n",
    );
    home.write("lib/in", "");
    home.write(".key", "the secret");
    home.write(".git/HEAD", "");
    home.run(cluster.command(&home, &["-C", "work"]).env("HOME", home.root())).succeeds();
    cluster.assert_remote("good", 1);
    cluster.assert_home("bad", "outside the shared paths");
    assert!(!shared_secret(&cluster));
}

#[test]
fn path_search_and_object_directories_are_shared() {
    let (cluster, tools, sources, objects) = (Cluster::of(1), Tree::empty(), Tree::empty(), Tree::empty());
    tools.write_executable("mytool", "#!/bin/sh\ncat \"$@\"\n");
    sources.write("in", "found");
    let tree =
        Tree::with_makefile(format!(".PATH: {}\nout: in\n\tmytool $> > $@\n", sources.root().display()));
    let path = format!("{}:/usr/bin:/bin", tools.root().display());
    tree.run(cluster.command(&tree, &[]).env("PATH", path).env("MAKEOBJDIR", objects.root())).succeeds();
    cluster.assert_all_remote();
    assert_eq!(objects.read("out"), "found");
}

#[test]
fn a_job_sees_in_tmp_only_what_the_build_left_there() {
    let (cluster, tmp) = (Cluster::of(1), Tree::empty());
    tmp.write("strangers", "the secret");
    let tree = Tree::with_makefile(
        "three: two\n\t@rm -r $$TMPDIR/left; touch $$TMPDIR/stays\ntwo: one\n\t@cat $$TMPDIR/left/note\n\
         one:\n\t@mkdir $$TMPDIR/left; echo passed on > $$TMPDIR/left/note\nclobber:\n\t@echo > $$TMPDIR/strangers\n\
         list:\n\t@ls $$TMPDIR\n",
    );
    tree.run(cluster.command(&tree, &["-j1"]).env("TMPDIR", tmp.root())).succeeds_printing("passed on\n");
    cluster.assert_all_remote();
    assert!(tmp.has("stays") && !tmp.has("left"));
    tree.run(cluster.command(&tree, &["clobber"]).env("TMPDIR", tmp.root())).succeeds();
    cluster.assert_home("clobber", "outside the shared paths");
    tree.run(cluster.command(&tree, &["-j1", "list"]).env("TMPDIR", tmp.root()))
        .succeeds_printing("stays\nstrangers\n");
    cluster.assert_home("list", "lists the temporary directory");
}

#[test]
fn what_tools_keep_in_var_lib_is_shared() {
    if has_program("dpkg-query") {
        let (cluster, tree) =
            (Cluster::of(1), Tree::with_makefile("all:\n\t@dpkg-query -Wf '$${Package}' dpkg\n"));
        cluster.make(&tree, &["-j1"]).succeeds_printing("dpkg\n");
        cluster.assert_all_remote();
    }
}

#[test]
fn a_jvm_can_use_the_scratch_directory_that_an_earlier_one_left() {
    let (cluster, tmp) = (Cluster::of(1), Tree::empty());
    tmp.write("hsperfdata_me/1", "the secret");
    let tree = Tree::with_makefile("all:\n\t@cd $$TMPDIR/hsperfdata_me; touch 2; ls 2; rm 2\n");
    tree.run(cluster.command(&tree, &["-j1"]).env("TMPDIR", tmp.root())).succeeds_printing("2\n");
    cluster.assert_all_remote();
    assert!(!shared_secret(&cluster));
}

#[test]
fn private_paths_and_variables_stay_at_home() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(
        "all: file named expanded other\nfile:\n\t@cat keys/id\nnamed:\n\t@echo $$TOKEN\nexpanded:\n\t@echo ${TOKEN}\n\
         other:\n\t@env | grep -c 'hush[-]hush' || true\n",
    );
    tree.write("keys/id", "the secret\n");
    let mut command = cluster.command(&tree, &["-j1", "--private", "keys", "--private-env", "TOKEN"]);
    tree.run(command.env("TOKEN", "hush-hush")).succeeds_printing("the secret\nhush-hush\nhush-hush\n0\n");
    cluster.assert_home("file", "is private");
    ["named", "expanded"].iter().for_each(|target| cluster.assert_home(target, "private variable TOKEN"));
    cluster.assert_remote("other", 1);
    assert!(!shared_secret(&cluster));
}

#[test]
fn the_clients_key_stays_at_home_even_inside_the_project() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile("all:\n\t@wc -c < tls/tls.key > size\n");
    tree.shell(&format!("cp -r {} tls", cluster.files.path("tls/client").display())).succeeds();
    cluster.make(&tree, &["--tls", "tls"]).succeeds();
    cluster.assert_home("all", "is private");
}

#[test]
fn the_source_tree_of_a_cmake_makefile_is_shared() {
    let (cluster, source) = (Cluster::of(1), Tree::empty());
    source.write("my project/CMakeLists.txt", "read\n");
    let tree = Tree::with_makefile(format!(
        "CMAKE_SOURCE_DIR = \"{}/my project\"\nall:\n\t@cat $(CMAKE_SOURCE_DIR)/CMakeLists.txt\n",
        source.root().display()
    ));
    cluster.make(&tree, &["-j1"]).succeeds_printing("read\n");
    cluster.assert_all_remote();
}
