//! A private value stays at home, and no job gives another result for that.

use crate::cached::Cached;
use crate::cluster::Cluster;
use crate::farm::server::Server;
use crate::support::{Tree, has_program};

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

#[test]
fn a_job_comes_home_if_a_file_names_the_variable_or_if_it_fails_without_it() {
    if !has_program("cc") {
        return;
    }
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(format!(
        "all: script program failing listing tool.o\nscript:\n\t@sh tool.sh\nprogram:\n\t@./tool\n\
         failing:\n\t@{UNSEEN_USE}\nlisting:\n\t@env >/dev/null\ntool.o:\n\t@cc -c plain.c -o $@\n"
    ));
    tree.write("tool.sh", "echo ${PASSWORD:-unset}\n");
    tree.write("plain.c", "#include <stdio.h>\n");
    let main =
        r#"int main(void) { char *word = getenv("PASSWORD"); return puts(word ? word : "unset") < 0; }"#;
    tree.write("tool.c", format!("#include <stdio.h>\n#include <stdlib.h>\n{main}\n"));
    tree.shell("cc -o tool tool.c").succeeds();
    let mut command = cluster.command(&tree, &["-j1", "--private-env", "PASSWORD"]);
    let run = tree.run(command.env("PASSWORD", SECRET));
    run.succeeds_printing(&format!("{SECRET}\n").repeat(3));
    run.complains_of("`listing' lists its environment on a worker, without the private PASSWORD");
    cluster.assert_home("script", "tool.sh names");
    cluster.assert_home("program", "tool names");
    cluster.assert_home("failing", "failed without the private variable PASSWORD");
    cluster.assert_remote("tool.o", 1);
}

#[test]
fn a_shared_cache_gets_no_private_value_and_gives_no_result_that_lacked_one() {
    let (server, tree) = (Server::start(None), Tree::empty());
    tree.write("Makefile", format!(
        "all: named written printed listed plain\nnamed:\n\t@sh tool.sh >$@\nwritten:\n\t@{UNSEEN_USE} >$@\n\
         printed:\n\t@{UNSEEN_USE}; : >$@\nlisted:\n\t@env | grep -c 'hush[-]hush' >$@\nplain:\n\t@: >$@\n"
    ));
    tree.write("tool.sh", "echo ${#PASSWORD}\n");
    let build = |password: Option<&str>, targets: &[&str]| {
        let user = Cached::with_makefile("");
        tree.shell("rm -f named written printed listed plain").succeeds();
        let mut command =
            user.command(&[&["--cache", &server.url, "--private-env", "PASSWORD"], targets].concat());
        command.envs(password.map(|password| ("PASSWORD", password)));
        tree.run(command.current_dir(tree.root()).env("MAKESYSPATH", "/absent")).succeeds();
        user.places()
    };
    assert_eq!(build(None, &["named"]), "named:local");
    assert_eq!(build(None, &["named"]), "named:cache");
    for plain in ["local", "cache"] {
        let places = format!("listed:local named:local plain:{plain} printed:local written:local");
        assert_eq!(build(Some(SECRET), &[]), places);
        assert_eq!(["named", "written", "listed"].map(|name| tree.read(name)), ["9\n", "hush-hush\n", "1\n"]);
    }
    assert!(server.state().blobs.values().all(|blob| !String::from_utf8_lossy(blob).contains(SECRET)));
}
