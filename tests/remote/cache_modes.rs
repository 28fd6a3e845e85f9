//! What a cache holds is no more readable than what it came from.

use std::os::unix::fs::MetadataExt;

use crate::cached::Cached;
use crate::cluster::{is_root, wrapped};
use crate::support::{FERRY, Tree, has_program};

const PUBLIC_AND_PRIVATE: &str = "all: public closed derived nested printed\n\
    public:\n\t@echo PUBLIC >$@\n\
    closed:\n\t@umask 077; echo CLOSED >$@\n\
    derived: key\n\t@tr a-z A-Z <key; : >$@\n\
    nested:\n\t@echo NESTED | tee den/copy; : >$@\n\
    printed:\n\t@printenv PASSWORD; : >$@\n";
const ALL_LOCAL: &str = "closed:local derived:local nested:local printed:local public:local";
const ALL_HITS: &str = "closed:cache derived:cache nested:cache printed:cache public:cache";

fn project() -> Cached {
    let cached = Cached::with_makefile(PUBLIC_AND_PRIVATE);
    cached.tree.shell("echo derived >key; mkdir den; chmod 755 .; chmod 600 key; chmod 700 den").succeeds();
    cached
}

#[track_caller]
fn build(cached: &Cached, places: &str) {
    cached.tree.shell("rm -f public closed derived nested printed den/copy").succeeds();
    let mut command = cached.command(&[]);
    let command =
        wrapped(&["/bin/sh", "-c", "umask 002; exec \"$@\"", "sh"], command.env("PASSWORD", "PRINTED"));
    cached.tree.run(&mut { command }).succeeds();
    assert_eq!(cached.places(), places);
}

/// The marked texts that the cache's group (`g`) or everyone (`o`) can get at.
fn readable(cached: &Cached, who: char) -> String {
    let files =
        format!("find results -type d ! -perm -{who}+x -prune -o -type f -perm -{who}+r -exec cat {{}} +");
    let texts = format!("{files} | grep -aoE 'PUBLIC|CLOSED|DERIVED|NESTED|PRINTED' | sort -u | xargs");
    cached.files.shell(&texts).succeeds().stdout.trim().to_owned()
}

/// Gives the modes that the first release gave.
fn open_everything(cached: &Cached) {
    cached.files.shell("chmod -R go+rX results/ferry-1; rm -f results/ferry-1/closed-*").succeeds();
}

#[test]
fn a_cache_is_its_owners_alone_whatever_the_umask_and_whoever_made_it() {
    for making in [":", "mkdir -m 755 results", "mkdir -m 1777 results"] {
        let cached = project();
        cached.files.shell(making).succeeds();
        build(&cached, ALL_LOCAL);
        assert_eq!([readable(&cached, 'g'), readable(&cached, 'o')], ["", ""], "{making}");
        open_everything(&cached);
        build(&cached, ALL_HITS);
        assert_eq!([readable(&cached, 'g'), readable(&cached, 'o')], ["", ""], "{making}");
    }
}

#[test]
fn a_directory_that_others_can_write_shares_only_what_they_could_read_anyway() {
    for (mode, with_everyone) in [("2775", ""), ("775", ""), ("777", "PUBLIC")] {
        let cached = project();
        cached.files.shell(&format!("mkdir -m {mode} results")).succeeds();
        build(&cached, ALL_LOCAL);
        assert_eq!([readable(&cached, 'g'), readable(&cached, 'o')], ["PUBLIC", with_everyone], "{mode}");
        open_everything(&cached);
        build(&cached, ALL_HITS);
        assert_eq!([readable(&cached, 'g'), readable(&cached, 'o')], ["PUBLIC", with_everyone], "{mode}");
        cached.files.shell("find results -type d ! -perm -g+w").succeeds_printing("");
    }
}

#[test]
fn a_colleague_has_the_public_results_stores_others_and_harms_none() {
    if !(is_root() && has_program("setpriv")) {
        return;
    }
    let cached = Cached::with_makefile(
        "public:\n\t@echo 1 >$@\nclosed:\n\t@umask 077; echo 2 >$@\nnew:\n\t@echo 3 >$@\n",
    );
    cached.tree.shell("chmod 777 .").succeeds();
    cached.files.shell("chmod 777 .; mkdir results; chgrp 4242 results; chmod 770 results").succeeds();
    cached.make(&["public", "closed"]).succeeds();
    cached.tree.shell("rm public closed").succeeds();
    cached
        .files
        .shell(&format!("rm -r report state; cp {FERRY} {} .", env!("CARGO_BIN_EXE_ferryctl")))
        .succeeds();
    let as_colleague = |program: &str, arguments: &[&str]| {
        let program = cached.files.path(program);
        let line = [&["--reuid=4243", "--regid=4243", "--groups=4242", program.to_str().unwrap()], arguments];
        let mut command = cached.tree.program("setpriv", &line.concat());
        command.envs(cached.command(&[]).get_envs().filter_map(|(name, value)| Some((name, value?))));
        cached.tree.run(&mut command)
    };
    as_colleague("ferryctl", &["cache", "verify"]).succeeds().mentions("results  2\n");
    let run = as_colleague("ferry", &["public", "closed", "new"]);
    run.succeeds().never_says("cannot write");
    assert_eq!(cached.places(), "closed:local new:local public:cache", "{}", run.stderr);
}

#[test]
fn the_state_directory_is_closed_and_one_that_cannot_be_used_is_passed_over() {
    let cached = Cached::with_makefile("out:\n\t@touch out\n");
    cached.files.shell("mkdir -p state/ferry; chmod 755 state/ferry").succeeds();
    cached.remake(&[], "local");
    assert_eq!(cached.files.path("state/ferry").metadata().unwrap().mode() & 0o777, 0o700);

    let cached = Cached::with_makefile("out:\n\t@touch out\n");
    let temporary = Tree::empty();
    cached.files.write("state", "not a directory");
    let environment = [("TMPDIR", temporary.root().to_str().unwrap())];
    cached.remake(&environment, "local");
    cached.remake(&environment, "cache");
    temporary.shell("stat -c %a ferry-*").succeeds_printing("700\n");
}
