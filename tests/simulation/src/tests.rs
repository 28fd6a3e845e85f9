//! A seed replays exactly, and the past bugs are kept up with the source.

use std::path::Path;
use std::process::Command;

use crate::faults::Tally;
use crate::seed;

fn log_of(seed: u64) -> String {
    let mut log = Some(String::new());
    seed::run(seed, &mut Tally::default(), &mut log);
    log.unwrap()
}

#[test]
fn a_seed_gives_the_same_events_each_time() {
    for seed in 1..=24 {
        let log = log_of(seed);
        assert!(log.contains("Submit"), "seed {seed} logs no job");
        assert!(log == log_of(seed), "seed {seed} gives two logs");
    }
    assert!(log_of(1) != log_of(2));
}

#[test]
fn each_past_bug_can_still_be_put_back() {
    let here = Path::new(env!("CARGO_MANIFEST_DIR"));
    let patches = Vec::from_iter(here.join("bugs").read_dir().unwrap().map(|file| file.unwrap().path()));
    assert!(patches.len() >= 5, "{patches:?}");
    for patch in patches {
        let check = Command::new("git")
            .args(["apply", "--check"])
            .arg(&patch)
            .current_dir(here.join("../.."))
            .status();
        assert!(check.unwrap().success(), "{} must be made anew with `git diff -U1`", patch.display());
    }
}
