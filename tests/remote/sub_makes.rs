//! Sub-makes that share the top make's pool: their options, their descriptors and the scripts that start them.

use crate::cached::Cached;
use crate::cluster::{Cluster, wrapped};
use crate::support::{Tree, has_program};

const FERRYCTL: &str = env!("CARGO_BIN_EXE_ferryctl");

/// `inner` runs `script` in a sub-make that is started by `call`, and `after` follows in the top make.
fn recursive(call: &str, script: &str) -> Tree {
    Tree::with_makefile(format!("after: sub\n\t@: >after\nsub:\n\t@{call} inner\ninner:\n\t@{script}\n"))
}

#[test]
fn its_private_path_is_obeyed_by_flag_variable_and_key() {
    for call in ["${MAKE} --private key", "FERRY_PRIVATE=key ${MAKE}", "XDG_CONFIG_HOME=$$PWD/config ${MAKE}"]
    {
        let (cluster, tree) = (Cluster::of(1), recursive(call, "cat key"));
        tree.write("key", "KEY-42\n");
        tree.write("config/ferry/config.toml", "private = ['key']\n");
        cluster.make(&tree, &["-j1"]).succeeds_printing("KEY-42\n");
        cluster.assert_home("inner", "is private");
        cluster.assert_remote("after", 1);
        cluster.files.shell("grep -r KEY-42 store-0").exits_with(1);
    }
}

#[test]
fn what_it_keeps_private_is_so_for_later_jobs_though_it_sends_none_itself() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(
        "after: sub\n\t@cat key\nsub:\n\t@${MAKE} --remote never --private key inner\ninner:\n\t@:\n",
    );
    tree.write("key", "");
    cluster.make(&tree, &["-j1"]).succeeds();
    cluster.assert_home("after", "is private");
}

#[test]
fn a_tool_that_a_worker_has_seen_is_private_from_then_on_and_the_user_is_told() {
    let (cluster, tools) = (Cluster::of(1), Tree::empty());
    tools.write("key", "");
    let dir = tools.root().to_str().unwrap();
    let tree = Tree::with_makefile(format!(
        "sub: before\n\t@${{MAKE}} --private {dir}/key inner\nbefore inner:\n\t@cat {dir}/key\n"
    ));
    cluster.make(&tree, &["-j1", "--share", dir]).succeeds().complains_of("from an earlier job");
    cluster.assert_remote("before", 1);
    cluster.assert_home("inner", "is private");
}

#[test]
fn its_private_variable_is_obeyed() {
    let cluster = Cluster::of(1);
    let tree =
        recursive("PASSWORD=hush-hush ${MAKE} --private-env PASSWORD", "env | grep -c 'hush[-]hush' || :");
    cluster.make(&tree, &["-j1"]).succeeds_printing("0\n");
    cluster.assert_remote("inner", 1);
}

#[test]
fn its_share_is_obeyed() {
    let (cluster, outside) = (Cluster::of(1), Tree::empty());
    outside.write("file", "shared\n");
    let dir = outside.root().display();
    let tree = recursive(&format!("${{MAKE}} --share {dir} --share absent"), &format!("cat {dir}/file"));
    cluster.make(&tree, &["-j1"]).succeeds_printing("shared\n").complains_of("cannot share <tree>/absent");
    cluster.assert_remote("inner", 1);
}

#[test]
fn its_remote_never_is_obeyed_beside_any_other_option() {
    for beside in [&[][..], &["--cache", "results"], &["--audit"], &["--repair"]] {
        let (cluster, tree) = (Cluster::of(1), recursive("${MAKE} --remote never", ": >inner"));
        cluster.make(&tree, &[&["-j2"], beside].concat()).succeeds().never_says("warning");
        cluster.assert_home("inner", "--remote never");
        cluster.assert_remote("after", 1);
    }
}

#[test]
fn remote_never_reaches_a_make_that_has_lost_the_variable() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(
        "top:\n\t@${MAKE} --remote never middle\nmiddle:\n\t@env -u FERRY_REMOTE ${MAKE} inner\ninner:\n\t@: >inner\n",
    );
    cluster.make(&tree, &["-j2", "--cache", "results"]).succeeds();
    cluster.assert_home("inner", "--remote never");
}

#[test]
fn its_remote_require_is_obeyed() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile("sub:\n\t@${MAKE} --remote require c\nc: b\nb: a\na b c:\n\t@:\n");
    cluster.make(&tree, &["-j2", "--remote", "auto"]).succeeds();
    for target in ["a", "b", "c"] {
        cluster.assert_remote(target, 1);
    }
    let cached = Cached::with_makefile("sub:\n\t@${MAKE} --remote require a\na:\n\t@:\n");
    cached.make(&["-j2"]).succeeds().complains_of("--remote require has no effect");
}

#[test]
fn what_the_pool_cannot_do_for_it_is_named() {
    let options =
        ["--workers embedded:1", "--local-jobs 7", "--ssh other", "--audit", "--compile-commands c.json"];
    let (cluster, tree) = (Cluster::of(1), recursive(&format!("${{MAKE}} {}", options.join(" ")), ":"));
    let run = cluster.make(&tree, &["-j2"]);
    for option in options {
        run.succeeds()
            .complains_of(&format!("a sub-make's {} has no effect", option.split(' ').next().unwrap()));
    }
    assert_eq!(cluster.job("inner")["worker"], cluster.addresses[0]);
}

#[test]
fn it_does_without_a_cache_that_it_would_use_differently() {
    for (options, warning, ran) in [
        ("", "", "cache"),
        ("--cache never", "", "local"),
        ("--cache other", "--cache differs", "local"),
        ("--cache-keep-env TERM", "--cache-keep-env differs", "local"),
        ("--cache-verify", "--cache-verify differs", "local"),
    ] {
        let cached = Cached::with_makefile(&format!("sub:\n\t@${{MAKE}} {options} out\nout:\n\t@: >out\n"));
        cached.make(&["-s"]).succeeds();
        cached.tree.shell("rm out").succeeds();
        let run = cached.make(&["-s"]);
        assert_eq!(
            run.succeeds().complains_of(warning).stderr.is_empty(),
            warning.is_empty(),
            "{}",
            run.stderr
        );
        assert_eq!(cached.places(), format!("out:{ran} sub:local"));
    }
}

#[test]
fn for_its_repair_it_has_a_pool_of_its_own_that_keeps_the_same_secrets() {
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(
        "sub:\n\t@env -u FERRY_PRIVATE ${MAKE} --repair first second reading\n\
         first:\n\t@cat Makefile Makefile >first\nsecond:\n\t@cp first second\nreading:\n\t@cat key\n",
    );
    tree.write("key", "");
    cluster.make(&tree, &["-j3", "--private", "key"]).succeeds();
    assert_eq!(tree.read("second"), tree.read("Makefile").repeat(2));
    assert_eq!(cluster.job("second")["ran"], "remote");
    cluster.assert_home("reading", "is private");
}

#[test]
fn the_commands_of_another_tool_have_their_own_guards() {
    if !has_program("make") {
        return;
    }
    let cluster = Cluster::of(1);
    let tree = Tree::with_makefile(
        "all: kept reading free\nkept: export FERRY_REMOTE = never\nreading: export FERRY_PRIVATE = key\n\
         kept free:\n\t@cat Makefile\nreading:\n\t@cat key\n",
    );
    tree.write("key", "");
    let ferryctl = |arguments: &[&str]| {
        let mut command = tree.program(FERRYCTL, arguments);
        command.envs(cluster.command(&tree, &[]).get_envs().filter_map(|(name, value)| Some((name, value?))));
        tree.run(command.env("FERRY_WORKERS", &cluster.addresses[0])).succeeds().never_says("warning");
    };
    ferryctl(&["run", "--", "make"]);
    cluster.assert_home("kept", "--remote never");
    cluster.assert_home("reading", "is private");
    cluster.assert_remote("free", 1);
    ferryctl(&["run", "--", FERRYCTL, "exec", "--private", "key", "--", "cat", "key"]);
    cluster.assert_home("cat", "is private");
    ferryctl(&["run", "--", "env", "FERRY_REMOTE=never", FERRYCTL, "exec", "--", "cat", "key"]);
    cluster.assert_home("cat", "--remote never");
}

#[test]
fn a_low_limit_on_open_files_slows_a_recursive_build_and_does_not_stop_it() {
    let wide = "N != seq 70\nall: ${N}\n${N}:\n\t@${MAKE} T=$@ $@.o\n${T}.o:\n\t@: >$@\n";
    let deep = "T = 1\nall:\n\t@: >${T}.o; [ ${T} = 70 ] || ${MAKE} T=$$((${T} + 1))\n";
    for makefile in [wide, deep] {
        let cached = Cached::with_makefile(makefile);
        let limited = ["/bin/sh", "-c", "ulimit -Sn 150; exec \"$@\"", "sh"];
        let run = cached.tree.run(&mut wrapped(&limited, &cached.command(&["-j70"])));
        run.succeeds().never_says("Too many");
        cached.tree.shell("ls *.o | wc -l").succeeds_printing("70\n");
        if makefile == deep {
            run.complains_of("the limit of 150 open files");
        }
    }
}

#[test]
fn a_file_is_changed_in_place_from_afar_only_while_the_script_does_nothing_but_wait() {
    for (call, is_quiet) in [
        ("${MAKE} inner; :", true),
        ("${MAKE} inner & wait", true),
        ("${MAKE} inner | tee -a log", false),
        ("${MAKE} inner & while [ ! -e inner ]; do : >>log; done; wait", false),
    ] {
        let cluster = Cluster::of(1);
        let tree = Tree::with_makefile(format!(
            "sub:\n\t@{call}\ninner: plain\n\t@echo job >>log; : >$@\nplain:\n\t@: >$@\n"
        ));
        tree.write("log", "old\n");
        cluster.make(&tree, &["-j1"]).succeeds();
        assert_eq!(tree.read("log"), "old\njob\n");
        cluster.assert_remote("plain", 1);
        match is_quiet {
            true => cluster.assert_remote("inner", 1),
            false => cluster.assert_home("inner", "in place"),
        }
    }
}
