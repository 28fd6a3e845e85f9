//! The decoders behind the fuzz targets take a sound input, and survive a few thousand damaged ones.

use std::path::{Path, PathBuf};

use ferry_proto::runner::Report;
use ferry_proto::{Finished, ToCoordinator, finished::Outcome, to_coordinator};
use ferry_remote::fuzzing::Coordinator;
use prost::Message;

const ROUNDS: usize = 1000;

fn fixtures() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/fixtures")
}

fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(fixtures().join(name)).unwrap()
}

/// `decode` must take `sound`. Its damaged copies and those of `others` must not panic, and some must be refused.
#[track_caller]
fn damage(decode: impl Fn(&[u8]) -> bool, sound: Vec<u8>, others: &[Vec<u8>]) {
    assert!(decode(&sound));
    let mut random = fastrand::Rng::with_seed(1);
    let mut refused = 0;
    for seed in others.iter().chain([&sound]).cycle().take(ROUNDS) {
        let mut input = seed.clone();
        let place = random.usize(..input.len());
        match random.u8(..4) {
            0 => input.truncate(place),
            1 => input[place] = 0xff,
            2 => input.insert(place, random.u8(..)),
            _ => input[place] ^= 1 << random.u8(..8),
        }
        refused += usize::from(!decode(&input));
    }
    assert!(refused > 0);
}

fn success() -> Finished {
    Finished { outcome: Some(Outcome::Code(0)), ..Finished::default() }
}

#[test]
fn what_a_coordinator_receives() {
    let coordinator = Coordinator::new().unwrap();
    let finished = ToCoordinator::from(to_coordinator::Message::Finished(success()));
    let recorded = [fixture("0.1/wire/to-coordinator")];
    damage(|input| coordinator.messages(input), finished.encode_length_delimited_to_vec(), &recorded);
    let report = Report { finished: Some(success()), ..Report::default() };
    damage(
        |input| coordinator.runner_report(input),
        report.encode_to_vec(),
        &[fixture("0.1/farm/ferry-report")],
    );
}

#[test]
fn what_a_worker_receives() {
    damage(ferry_agent::fuzzing::messages, fixture("0.1/wire/to-worker"), &[]);
    let task = String::from_utf8(fixture("0.1/farm/task")).unwrap();
    damage(ferry_agent::fuzzing::runner_input, fixture(&format!("0.1/farm/inputs/{}", task.trim())), &[]);
}

#[test]
fn a_cache_entry() {
    let first = |dir: PathBuf| dir.read_dir().unwrap().map(|entry| entry.unwrap().path()).min().unwrap();
    let entry = std::fs::read(first(first(fixtures().join("0.1/cache/ferry-1/memos")))).unwrap();
    let coordinator = Coordinator::new().unwrap();
    damage(|input| coordinator.cache_entry(input), entry, &[]);
}

#[test]
fn the_sub_makes_socket() {
    let notice = b"\x0f\x1a\x0d\x0a\x0b\x62\x09\x0a\x07\x0a\x05hello".to_vec();
    damage(ferry_remote::fuzzing::socket, notice, &[]);
}

#[test]
fn a_meta_file() {
    damage(ferry_build::fuzzing::meta_file, fixture("meta-1/sub_a.o.meta"), &[]);
}
