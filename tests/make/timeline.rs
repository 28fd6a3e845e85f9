//! `--timeline` in a build without workers.

use serde_json::Value;

use crate::support::Tree;

fn slices(tree: &Tree, category: &str) -> Vec<Value> {
    let trace: Value = serde_json::from_str(&tree.read("trace.json")).unwrap();
    trace["traceEvents"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|event| event["cat"] == category)
        .cloned()
        .collect()
}

fn names(slices: &[Value]) -> Vec<&str> {
    slices.iter().map(|slice| slice["name"].as_str().unwrap()).collect()
}

/// The names of the jobs that `target` waited for, sorted.
fn after(jobs: &[Value], target: &str) -> Vec<String> {
    let ids = jobs.iter().find(|job| job["name"] == target).unwrap()["args"]["after"].as_array().unwrap();
    let waited = jobs.iter().filter(|job| ids.contains(&job["args"]["id"]));
    let mut names: Vec<_> = waited.map(|job| job["name"].as_str().unwrap().to_owned()).collect();
    names.sort();
    names
}

#[test]
fn the_critical_path_runs_through_sub_makes_and_special_targets() {
    let tree = Tree::with_makefile(
        "last: below\n\t@:\nbelow: first\n\t@cd dir && ${MAKE}\nfirst:\n\t@:\n.BEGIN:\n\t@:\n.END:\n\t@:\n",
    );
    tree.write("dir/Makefile", "two: one\n\t@:\none:\n\t@:\n");
    for flags in [&["-j3"][..], &[]] {
        tree.ferry(&[&["--timeline", "trace.json"], flags].concat()).succeeds_printing("");
        assert_eq!(
            names(&slices(&tree, "critical")),
            [".BEGIN", "first", "below", "one", "two", "last", ".END"]
        );
        let jobs = slices(&tree, "job");
        let details = |name: &str| &jobs.iter().find(|job| job["name"] == name).unwrap()["args"];
        assert_eq!((jobs.len(), &details("one")["parent"]), (7, &details("below")["id"]));
        assert_eq!(details("one")["dir"], tree.path("dir").to_str().unwrap());
        assert!(!tree.has("dir/trace.json"));
    }
}

#[test]
fn a_job_waits_through_targets_without_scripts_and_for_wait_and_order() {
    let tree = Tree::with_makefile(
        "all: group .WAIT later x y\n\t@:\ngroup: a b\nlater: c\n.ORDER: y x\na b c x y:\n\t@:\n",
    );
    tree.ferry(&["-j2", "--timeline", "trace.json"]).succeeds();
    let jobs = slices(&tree, "job");
    assert_eq!(after(&jobs, "all"), ["a", "b", "c", "x", "y"]);
    assert_eq!(after(&jobs, "c"), ["a", "b"]);
    assert_eq!(after(&jobs, "x"), ["a", "b", "y"]);
    assert!(after(&jobs, "b").is_empty());
    let tracks: std::collections::BTreeSet<_> = jobs.iter().map(|job| job["tid"].as_u64()).collect();
    assert_eq!(tracks.len(), 2);
}

#[test]
fn a_build_that_fails_or_is_interrupted_still_leaves_its_timeline_and_no_other_file() {
    let tree = Tree::with_makefile("fails:\n\t@exit 3\nwaits:\n\t@echo waiting; exec sleep 600\n");
    tree.write("temporary/.keep", "");
    let ferry = |goal| {
        let mut command = tree.command(&["-j2", "--timeline", "trace.json", goal]);
        command.env("TMPDIR", tree.path("temporary"));
        command
    };
    tree.run(&mut ferry("fails")).fails();
    assert_eq!(slices(&tree, "job")[0]["args"]["status"], 3);
    let mut build = tree.spawn(&mut ferry("waits"));
    build.wait_for("waiting");
    build.signal("TERM");
    build.finish().ends_by_signal(libc::SIGTERM);
    assert_eq!(names(&slices(&tree, "job")), ["waits"]);
    assert_eq!(std::fs::read_dir(tree.path("temporary")).unwrap().count(), 1);
}

#[test]
fn names_stay_text_in_the_page_and_the_trace() {
    let name = r#"</script><img/src"x"'1'>&amp"#;
    let tree = Tree::with_makefile(".DEFAULT:\n\t@:\n");
    tree.ferry(&["--timeline", "page.html", name]).succeeds();
    let page = tree.read("page.html");
    assert!(page.contains("&#60;/script&#62;") && page.contains(r"\u003c/script>"), "{page}");
    assert!(!page.contains("<img") && !page.contains("http:") && !page.contains("https:"), "{page}");
    assert_eq!(page.matches("</script>").count(), 2);
    assert!(page.contains("<td>no workers</td>"));
    tree.ferry(&["--timeline", "trace.json", "a\"b\\c"]).succeeds();
    assert_eq!(names(&slices(&tree, "job")), ["a\"b\\c"]);
}

#[test]
fn a_timeline_that_cannot_be_written_is_an_error() {
    let tree = Tree::with_makefile("made:\n\t@touch made\n");
    tree.ferry(&["--timeline", "absent/page.html"])
        .exits_with(2)
        .complains_of("cannot write the timeline <tree>/absent/page.html: No such file");
    assert!(!tree.has("made"));
    if cfg!(target_os = "linux") {
        tree.ferry(&["--timeline", "/dev/full"]).exits_with(2).complains_of("No space left");
    }
    tree.ferry(&["--timeline", "page.html"]).succeeds();
    assert!(cfg!(not(target_os = "linux")) || tree.read("page.html").contains("No job ran"));
}
