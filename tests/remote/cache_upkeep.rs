//! The cache's directory: its bound, damage to it, builds that share it, and `ferryctl cache`.

use crate::cached::Cached;
use crate::support::Tree;

#[test]
fn any_damage_is_a_miss_and_is_mended() {
    for part in ["memos", "blobs", "size", "."] {
        for damage in ["echo junk > $0", ": > $0", "printf x | dd of=$0 conv=notrunc status=none", "rm $0"] {
            let cached = Cached::with_makefile("out:\n\techo right > out\n");
            cached.remake(&[], "local");
            cached
                .files
                .shell(&format!("find results/ferry-1/{part} -type f -exec sh -c '{damage}' {{}} ';'"))
                .succeeds();
            cached.remake(&[], if part == "size" { "cache" } else { "local" });
            cached.remake(&[], "cache");
            assert_eq!(cached.tree.read("out"), "right\n");
        }
    }
}

fn bytes_in(cached: &Cached) -> u64 {
    cached.files.shell("du -s --block-size=1 results | cut -f1").stdout.trim().parse().unwrap()
}

#[test]
fn it_stays_within_its_size_and_keeps_what_was_used_last() {
    let cached = Cached::with_makefile("out:\n\tyes $$N | head -c 200000 > out\n");
    for number in ["1", "2", "3", "4", "5", "6", "7", "8"] {
        cached.remake(&[("N", number), ("FERRY_CACHE_SIZE", "1M")], "local");
        cached.remake(&[("N", "1")], "cache");
        assert!(bytes_in(&cached) <= 1 << 20);
    }
    cached.remake(&[("N", "8")], "cache");
    cached.remake(&[("N", "2"), ("FERRY_CACHE_SIZE", "100K")], "local");
    cached.remake(&[("N", "8")], "cache");
}

#[test]
fn ferryctl_shows_trims_and_verifies() {
    let cached = Cached::with_makefile("out:\n\techo right > out\n");
    cached.ferryctl(&[]).fails().complains_of("there is no cache in");
    let cached = cached.warm();
    cached.ferryctl(&[]).succeeds().mentions("results  1\nfiles    1\n");
    cached.ferryctl(&["verify"]).succeeds().mentions("results  1\n");
    cached.files.shell("echo junk | tee results/ferry-1/blobs/*").succeeds();
    cached.ferryctl(&["verify"]).fails().mentions("damaged, and removed: ").mentions("results  0\n");
    let cached = cached.warm();
    cached.ferryctl(&["trim"]).succeeds().mentions("results  1\n");
    cached.ferryctl(&["trim", "--cache-size", "0"]).succeeds().mentions("results  0\nfiles    0\n");
}

#[test]
fn builds_share_it_at_once_while_it_is_trimmed_and_some_are_killed() {
    let names: Vec<String> = (0..30).map(|number| format!("f{number}")).collect();
    let text = format!("all: {0}\n{0}:\n\t@yes $@ | head -c 30000 > $@; echo made\n", names.join(" "));
    let cached = Cached::with_makefile(&text);
    let trees: Vec<Tree> = (0..3).map(|_| Tree::with_makefile(&text)).collect();
    let start =
        |tree: &Tree| tree.spawn(cached.command(&["-j3", "--cache-size", "2M"]).current_dir(tree.root()));
    let mut builds: Vec<_> = trees.iter().map(start).collect();
    let mut killed = builds.remove(0);
    killed.wait_for("made");
    drop(killed);
    builds.push(start(&trees[0]));
    builds.into_iter().for_each(|build| _ = build.finish().succeeds());
    for tree in &trees {
        tree.shell("rm f*").succeeds();
        start(tree).finish().succeeds();
        names
            .iter()
            .for_each(|name| assert_eq!(tree.read(name), format!("{name}\n").repeat(10_000)[..30_000]));
    }
    cached.ferryctl(&["verify"]).succeeds();
    assert!(bytes_in(&cached) <= 2 << 20);
}

#[test]
fn a_directory_that_cannot_be_made_is_an_error() {
    let cached = Cached::with_makefile("out:\n\ttouch out\n");
    cached
        .make(&["--cache", "Makefile/cache"])
        .exits_with(2)
        .complains_of("cannot use <tree>/Makefile/cache as a cache");
    cached.make(&["--cache-size", "big"]).exits_with(2).complains_of("as in 500M");
}

#[test]
fn a_lock_that_is_never_given_up_is_named_and_stops_no_build() {
    let cached = Cached::with_makefile("out a b:\n\t@echo $@ >$@\n").warm();
    let holder = std::fs::File::open(cached.files.path("results/ferry-1/size")).unwrap();
    holder.lock().unwrap();
    cached.remake(&[], "cache");
    cached.make(&["a", "b"]).succeeds().complains_of("another process keeps the lock");
    cached
        .ferryctl(&["trim"])
        .fails()
        .complains_of("another process keeps the lock on <tree>/results/ferry-1/size");
    holder.unlock().unwrap();
    cached.ferryctl(&["trim"]).succeeds().mentions("results  1\n");
}
