//! Jobs as actions: predicting their inputs, and the API's ways of going wrong.

use ferry_reapi::api;
use tonic::{Code, Status};

use super::{farm, large, two_copies};
use crate::cluster::Cluster;
use crate::support::{FERRY, Tree, has_program};

#[test]
fn the_first_job_of_a_kind_runs_at_home_but_not_in_the_next_build() {
    let (server, cluster) = farm();
    let tree = Tree::with_makefile(
        "all: a.out b.out c.out\n.SUFFIXES: .in .out\n.in.out:\n\t@cat $< >$@; pwd >>$@; echo $@ >&2\n",
    );
    ["a", "b", "c"].iter().for_each(|stem| tree.write(&format!("{stem}.in"), stem));
    tree.write(".env", "hidden from the farm");
    tree.write("key", "private to this machine");
    let arguments = ["-j8", "--private", "key", "--reapi-platform", "pool=big,ISA=x86-64"];
    cluster.make(&tree, &arguments).succeeds().mentions("c.out\n");
    let (home, away): (Vec<_>, Vec<_>) = cluster.jobs().into_iter().partition(|job| job["ran"] == "local");
    assert!(
        home.len() == 1 && home[0]["reason"].as_str().unwrap().contains("first of its kind"),
        "{home:#?}"
    );
    assert!(away.iter().all(|job| job["worker"] == server.url && job["attempts"] == 1), "{away:#?}");
    tree.shell("rm *.out").succeeds();
    cluster.make(&tree, &arguments).succeeds();
    cluster.assert_all_remote();
    assert_eq!(tree.read("c.out"), format!("c{}\n", tree.root().display()));

    let state = server.state();
    assert!(
        !state.blobs.values().any(|blob| blob.starts_with(b"hidden from") || blob.starts_with(b"private to"))
    );
    let (action, command) = &state.actions[0];
    let properties = action.platform.iter().flat_map(|platform| &platform.properties);
    assert_eq!(
        Vec::from_iter(properties.map(|each| [&each.name, &each.value])),
        [["ISA", "x86-64"], ["pool", "big"]]
    );
    assert!(action.do_not_cache && command.platform == action.platform);
    assert!(state.calls.iter().all(|(_, said)| said.tool_details.as_ref().unwrap().tool_name == "ferry"));
    assert!(state.calls.iter().any(|(method, said)| method == api::EXECUTE && said.target_id == "c.out"));
}

#[test]
fn a_file_that_was_not_sent_is_asked_for_until_the_job_comes_home() {
    let (_server, cluster) = farm();
    let script = "@n=$$(cat $>); while [ -f d$$n/next ]; do n=$$(cat d$$n/next); done; echo $$n >$@";
    let tree = Tree::with_makefile(format!(
        "all: none.out .WAIT two.out many.out\n.for name in none two many\n${{name}}.out: ${{name}}.in\n\t{script}\n.endfor\n"
    ));
    (1..=12).for_each(|number| tree.write(&format!("d{number}/next"), (number - 1).to_string()));
    tree.shell("for n in 1 2; do mkdir de$n; done; echo e1 >de2/next; echo end >de1/next").succeeds();
    [("none", "0"), ("two", "e2"), ("many", "12")]
        .iter()
        .for_each(|(name, start)| tree.write(&format!("{name}.in"), start));
    cluster.make(&tree, &[]).succeeds();
    assert_eq!([tree.read("two.out"), tree.read("many.out")], ["end\n", "0\n"]);
    cluster.assert_remote("two.out", 3);
    cluster.assert_home("many.out", "still lacked files on the farm after 8 tries");
    tree.shell("rm two.out many.out").succeeds();
    cluster.make(&tree, &[]).succeeds();
    cluster.assert_all_remote();
}

#[test]
fn the_rest_of_a_directory_goes_as_one_input() {
    let (server, cluster) = farm();
    let tree = Tree::with_makefile("b.out: a.out h/1.h\n\t@cat h/*9.h >$@\na.out:\n\t@cat Makefile >$@\n");
    (1..40).for_each(|number| tree.write(&format!("h/{number}.h"), format!("<{number}>")));
    cluster.make(&tree, &[]).succeeds();
    cluster.assert_remote("b.out", 1);
    assert_eq!(tree.read("b.out"), "<19><29><39><9>");
    assert!(!server.state().blobs.contains_key(&ferry_reapi::Digest::of(b"<19>")));
}

#[test]
fn large_files_go_both_ways_through_breaks_and_refusals() {
    for zstd in [false, true] {
        let ((server, cluster), content) = (farm(), large(""));
        let tree = two_copies(&content);
        let methods =
            [api::FIND_MISSING, api::BATCH_UPDATE, api::WRITE, api::EXECUTE, api::WAIT_EXECUTION, api::READ];
        let mut state = server.state();
        state.refusals = [Code::Unavailable, Code::ResourceExhausted]
            .iter()
            .flat_map(|&code| methods.map(|method| (method, code)))
            .collect();
        (state.zstd, state.breaks) = (zstd, true);
        drop(state);
        cluster.make(&tree, &[]).succeeds();
        cluster.assert_remote("b.out", 1);
        assert!(tree.read("b.out") == content);
        let state = server.state();
        assert_eq!((state.refusals.len(), state.actions.len()), (0, 1), "WaitExecution spares a second run");
        assert!(state.streams.iter().all(|(name, _)| name.contains("/compressed-blobs/zstd/") == zstd));
        let resumed = |upload| {
            state.streams.iter().any(|(name, offset)| name.contains("/uploads/") == upload && *offset > 0)
        };
        assert_eq!((resumed(false), resumed(true)), (!zstd, !zstd));
    }
}

#[test]
fn inputs_that_the_server_has_evicted_are_sent_again() {
    let (server, cluster) = farm();
    let tree = two_copies("second");
    let pause = "pause: b.out\n\t+@echo paused; read line <fifo\nc.out: pause\n\t@cat b.in >$@\n";
    tree.write("Makefile", [super::TWO_COPIES, pause].concat());
    tree.shell("mkfifo fifo").succeeds();
    let mut build = cluster.start(&tree, &["c.out"]);
    build.wait_for("paused");
    server.state().blobs.clear();
    tree.write("fifo", "\n");
    build.finish().succeeds();
    cluster.assert_remote("c.out", 1);
    assert_eq!((tree.read("c.out").as_str(), server.state().count(api::EXECUTE)), ("second", 3));
}

#[test]
fn wrong_bytes_never_reach_the_tree() {
    for (content, on_the_way_in) in
        [("spoilt".to_owned(), false), (large("spoilt"), false), ("spoilt".to_owned(), true)]
    {
        let ((server, cluster), tree) = (farm(), two_copies(&content));
        match on_the_way_in {
            true => server.state().spoils_inputs = Some(b"spoilt"),
            false => server.state().spoils_reads = Some(b"spoilt"),
        }
        cluster.make(&tree, &[]).succeeds().complains_of("wrong bytes for the blob");
        cluster.assert_home("b.out", "wrong bytes");
        assert!(tree.read("b.out") == content);
    }
}

#[test]
fn a_result_is_held_to_the_paths_that_a_worker_may_change() {
    let outside = Tree::empty();
    for stray in [outside.path("x"), outside.path("../x"), "x".into()] {
        let ((server, cluster), tree) = (farm(), two_copies("second"));
        let path = stray.as_os_str().as_encoded_bytes().to_vec();
        server.state().forges = Some(Box::new(move |report| {
            report.changes.iter_mut().for_each(|change| change.path = path.clone())
        }));
        cluster.make(&tree, &[]).succeeds();
        cluster.assert_home("b.out", if stray.starts_with(outside.path("x")) { "/x" } else { "refused" });
        assert!(tree.read("b.out") == "second" && !tree.has("x") && !outside.has("x"));
    }
}

#[test]
fn another_tool_lends_its_command_to_a_farm() {
    let ((server, cluster), tree) = (farm(), two_copies("second"));
    for (input, output) in [("a.in", "a.out"), ("b.in", "b.out")] {
        let words = ["exec", "--workers", &server.url, "--remote=require", "--", "sort", input, "-o", output];
        let mut exec = tree.program(env!("CARGO_BIN_EXE_ferryctl"), &words);
        exec.env("XDG_CACHE_HOME", cluster.files.path("cache"))
            .env("FERRY_REPORT", cluster.files.path("report"));
        tree.run(&mut exec).succeeds();
    }
    cluster.assert_remote("b.out", 1);
    assert_eq!(tree.read("b.out"), "second\n");
}

#[test]
fn doctor_tries_a_farm() {
    let (server, cluster) = farm();
    let mut doctor =
        cluster.files.program(env!("CARGO_BIN_EXE_ferryctl"), &["doctor", "--workers", &server.url]);
    cluster.files.run(&mut doctor).succeeds().mentions(&format!("ran on {}", server.url));
}

#[test]
fn a_job_that_waits_for_a_file_comes_home() {
    let (server, cluster) = farm();
    let tree = Tree::with_makefile(
        "b.out: a.out\n\t@until [ -f go.flag ]; do sleep 0.1; done; : >$@\na.out:\n\t@until [ -f Makefile ]; do :; done; sleep 0; : >$@\n",
    );
    let build = cluster.start(&tree, &[]);
    server.wait_for(api::EXECUTE);
    tree.write("go.flag", "");
    build.finish().succeeds();
    cluster.assert_home("b.out", "keeps waiting");
}

#[test]
fn an_interrupted_build_cancels_its_actions() {
    let (server, cluster) = farm();
    server.state().breaks = true;
    let tree = Tree::with_makefile("b.out: a.out\n\t@sleep 600\na.out:\n\t@sleep 0\n");
    let build = cluster.start(&tree, &[]);
    server.wait_for(api::WAIT_EXECUTION);
    build.signal("INT");
    build.finish().ends_by_signal(libc::SIGINT);
    assert!(server.state().count(api::CANCEL) > 0);
}

#[test]
fn a_farm_that_forbids_the_sandbox_is_named_once_and_others_take_its_jobs() {
    if !has_program("strace") {
        return;
    }
    let (server, _) = farm();
    server.state().wrapper =
        "/usr/bin/env strace -fo/dev/null -eptrace -einject=ptrace:error=EPERM".split(' ').collect();
    let (mut cluster, tree) = (Cluster::empty(), two_copies("second"));
    cluster.addresses.push(server.url.clone());
    // A job of the very shape of a quick one would stay at home.
    tree.write("Makefile", super::TWO_COPIES.replace("cat b", "cat -u b"));
    let run = cluster.make(&tree, &["--remote", "auto"]);
    run.succeeds().complains_of(&format!("not using worker {}: its sandbox forbids", server.url));
    assert_eq!(run.stderr.matches("namespace mode: ptrace").count(), 1, "{}", run.stderr);
    tree.shell("rm *.out").succeeds();
    cluster.make(&tree, &[]).fails().complains_of("its sandbox forbids");
    cluster.add(&[]);
    cluster.make(&tree, &[]).succeeds();
    assert_eq!(cluster.job("b.out")["worker"], cluster.addresses[1]);
}

#[test]
fn ferry_is_its_own_runner_when_it_stands_alone() {
    let ((server, cluster), tree) = (farm(), two_copies("second"));
    cluster.files.shell(&format!("ln {FERRY} ferry || cp {FERRY} ferry")).succeeds();
    let command = cluster.command(&tree, &[]);
    let alone = format!("shift; exec {} \"$@\"", cluster.files.path("ferry").display());
    tree.run(&mut crate::cluster::wrapped(&["/bin/sh", "-c", &alone, "sh"], &command)).succeeds();
    cluster.assert_remote("b.out", 1);
    assert!(server.state().actions[0].1.arguments.contains(&"--as-runner".to_owned()));
}

#[test]
fn a_farm_that_takes_no_action_is_given_up_once() {
    let no_workers = "No workers exist for instance name prefix";
    for (refusal, most_calls) in [
        (Status::failed_precondition(no_workers), 1),
        (Status::unavailable(no_workers), 1),
        (Status::failed_precondition("nobody has this platform"), 2),
        (Status::unavailable("the scheduler is down"), 24),
    ] {
        let (server, cluster) = farm();
        server.state().execution_fails = Some(refusal.clone());
        let tree = two_copies("second");
        cluster.make(&tree, &[]).fails().complains_of(refusal.message()).never_says("within 15 s");
        let calls = server.state().count(api::EXECUTE);
        assert!((1..=most_calls).contains(&calls), "{calls} calls after {refusal}");
    }
}

#[test]
fn a_job_whose_input_is_over_the_farms_limit_comes_home() {
    let (server, cluster) = farm();
    server.state().blob_limit = Some((1, true));
    let tree = two_copies("second");
    cluster.make(&tree, &[]).succeeds();
    cluster.assert_home("b.out", "is over its limit of 1");
    assert_eq!(tree.read("b.out"), "second");
}
