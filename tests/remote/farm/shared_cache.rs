//! `--cache reapi://`, between users who have local caches of their own.

use ferry_reapi::api;

use super::server::Server;
use super::{large, two_copies};
use crate::support::{Run, Tree};

/// Builds afresh as `user`, and gives where `a.out` and `b.out` came from.
fn build(server: &Server, tree: &Tree, user: &Tree, more: &[&str]) -> (Run, [String; 2]) {
    tree.shell("rm -f *.out").succeeds();
    let mut command = tree.command(&[&["--cache", &server.url], more].concat());
    let run = tree.run(command.env("XDG_CACHE_HOME", user.root()).env("FERRY_REPORT", user.path("report")));
    run.succeeds();
    assert!(tree.read("b.out") == tree.read("b.in"));
    let ran = Vec::from_iter(user.report("report").iter().map(|job| job["ran"].as_str().unwrap().to_owned()));
    (run, ran.try_into().unwrap())
}

#[test]
fn one_user_fills_it_and_another_reads_it_through_a_local_cache() {
    let (server, tree, reader) = (Server::start(None), two_copies(large("one")), Tree::empty());
    server.state().zstd = true;
    assert_eq!(build(&server, &tree, &Tree::empty(), &[]).1, ["local"; 2]);
    tree.write("b.in", "two");
    assert_eq!(build(&server, &tree, &Tree::empty(), &[]).1, ["cache", "local"]);
    tree.write("b.in", large("one"));
    assert_eq!(
        build(&server, &tree, &reader, &["--reapi-read-only"]).1,
        ["cache"; 2],
        "a key has several results"
    );
    server.state().calls.clear();
    assert_eq!(build(&server, &tree, &reader, &["--reapi-read-only"]).1, ["cache"; 2]);
    assert_eq!(server.state().calls, []);
}

#[test]
fn a_reader_writes_nothing_and_a_writer_offers_what_it_has() {
    let (server, tree, user) = (Server::start(None), two_copies("second"), Tree::empty());
    build(&server, &tree, &user, &["--reapi-read-only"]);
    // Each job has two keys.
    assert!(server.state().blobs.is_empty() && server.state().count(api::GET_RESULT) == 4);
    assert_eq!(build(&server, &tree, &user, &[]).1, ["cache"; 2]);
    assert_eq!(build(&server, &tree, &Tree::empty(), &[]).1, ["cache"; 2]);
}

#[test]
fn any_evicted_blob_is_a_miss_and_is_stored_again() {
    let (server, tree) = (Server::start(None), two_copies("second"));
    build(&server, &tree, &Tree::empty(), &[]);
    let (stored, mut misses) = (server.state().blobs.clone(), 0);
    let results = server.state().results.clone();
    for digest in stored.keys() {
        let mut state = server.state();
        (state.blobs, state.results) = (stored.clone(), results.clone());
        state.blobs.remove(digest);
        drop(state);
        let (run, ran) = build(&server, &tree, &Tree::empty(), &[]);
        run.never_says("shared cache");
        misses += ran.iter().filter(|ran| *ran == "local").count();
        assert_eq!(build(&server, &tree, &Tree::empty(), &[]).1, ["cache"; 2]);
    }
    assert_eq!(misses, 6, "each job has a list, an entry and a file");
}

#[test]
fn wrong_bytes_are_a_miss_and_a_warning() {
    for content in ["spoilt".to_owned(), large("spoilt")] {
        let (server, tree) = (Server::start(None), two_copies(content));
        build(&server, &tree, &Tree::empty(), &[]);
        server.state().spoils_reads = Some(b"spoilt");
        let (run, ran) = build(&server, &tree, &Tree::empty(), &[]);
        run.complains_of("wrong bytes for the blob");
        assert_eq!(ran, ["cache", "local"]);
    }
}

#[test]
fn a_result_that_is_too_large_for_the_server_costs_no_other_its_place() {
    for is_announced in [true, false] {
        let server = Server::start(None);
        server.state().blob_limit = Some((500_000, is_announced));
        let tree = two_copies("second");
        tree.write("a.in", large(""));
        build(&server, &tree, &Tree::empty(), &[]).0.complains_of("keeping `a.out' out of the shared cache");
        assert_eq!(server.state().count(api::WRITE), usize::from(!is_announced));
        let (run, ran) = build(&server, &tree, &Tree::empty(), &[]);
        run.never_says("not using");
        assert_eq!(ran, ["local", "cache"]);
    }
}

#[test]
fn a_compressed_read_that_keeps_breaking_is_finished_plain() {
    let (server, tree) = (Server::start(None), two_copies(large("")));
    server.state().zstd = true;
    build(&server, &tree, &Tree::empty(), &[]);
    server.state().breaks_compressed_reads = true;
    assert_eq!(build(&server, &tree, &Tree::empty(), &[]).1, ["cache"; 2]);
    let (name, offset) = server.state().streams.pop().unwrap();
    assert!(name.contains("/blobs/") && offset > 0, "{name} at {offset}");
}

#[test]
fn what_only_its_owner_may_read_never_reaches_the_server() {
    for (script, closing) in [("umask 077; cat b.in >$@", ":"), ("cat b.in >$@", "chmod 600 b.in")] {
        let (server, tree, user) = (Server::start(None), two_copies("the secret"), Tree::empty());
        tree.write("Makefile", super::TWO_COPIES.replace("cat b.in >$@", script));
        tree.shell(closing).succeeds();
        build(&server, &tree, &user, &["--explain"]).0.complains_of("only its owner may read <tree>/b.");
        assert_eq!(build(&server, &tree, &user, &[]).1, ["cache"; 2]);
        assert_eq!(build(&server, &tree, &Tree::empty(), &[]).1, ["cache", "local"]);
        assert!(server.state().blobs.values().all(|blob| blob != b"the secret"));
    }
}
