//! Recorded caches, on disk and on a server. Their keys hold the platform.

use std::{fs, io};

use ferry_cache::{CacheEntry, Dependency, Depth, Difference, World};
use ferry_model::State;
use ferry_proto as proto;
use ferry_reapi::api;
use prost::Message;

use super::{Cache, shared};
use crate::notices::Notices;
use crate::workspace::Workspace;
use crate::{CacheOptions, Options, fixtures};

/// The tree as the recorded coordinator described it.
struct Recorded(Vec<proto::Fact>);

impl World for Recorded {
    fn state(&mut self, dependency: &Dependency) -> Option<State> {
        let snapshots = self.0.iter().rev().filter(|snapshot| snapshot.path == dependency.path);
        let mut snapshots = snapshots.filter_map(|snapshot| proto::convert::snapshot(snapshot.clone()));
        let found =
            snapshots.find(|snapshot| snapshot.is_listing() == (dependency.depth() == Depth::Listing));
        Some(found.map(|snapshot| snapshot.state).unwrap_or_default())
    }

    fn bytes(&mut self, _: &Dependency) -> Option<Box<dyn io::Read>> {
        None
    }
}

/// A copy, since a cache removes what it takes to be damaged.
fn recorded_cache(recording: &str) -> (Cache, tempfile::TempDir) {
    let dir = tempfile::tempdir().unwrap();
    let copied = std::process::Command::new("cp")
        .arg("-RT")
        .arg(fixtures::of(recording, "cache"))
        .arg(dir.path())
        .status();
    assert!(copied.unwrap().success());
    let options = CacheOptions { dir: dir.path().into(), limit_bytes: 1 << 20, ..CacheOptions::default() };
    let disk = Cache::open_disk(&options).unwrap();
    let options = Options { cache: Some(options), ..Options::default() };
    (Cache::new(&Workspace::new(options, None, None, Notices::new(drop)).into(), disk).unwrap(), dir)
}

/// Their one program is no compiler, and looked at a file's time.
#[test]
fn the_recorded_jobs_are_found_whole_and_miss() {
    let (cache, _dir) = recorded_cache(fixtures::FIRST_RELEASE);
    for ((job, snapshots), made) in fixtures::jobs().into_iter().zip(["in\nf", "in\nfs"]) {
        let question = cache.question(&job);
        let entries = cache.disk.entries(&question.key);
        let entry = cache.disk.load(entries.first().expect("the key has changed")).unwrap();
        let (digest, _) = entry.blobs().next().unwrap();
        assert_eq!(io::read_to_string(cache.disk.blob(&digest).unwrap()).unwrap(), made);
        assert_eq!(entry.output[0].data, b"done\n");
        assert_eq!(entry.check(&question, &mut Recorded(snapshots)), Err(Difference::Format));
    }
    assert_eq!((cache.disk.verify(), cache.disk.census().results), (Vec::new(), 2));
}

#[test]
fn the_jobs_recorded_in_the_second_format_hit_until_an_input_changes() {
    let (cache, _dir) = recorded_cache("memo-2");
    for ((job, mut snapshots), input) in
        fixtures::jobs_of("memo-2").into_iter().zip(["/in.txt", "/first.out"])
    {
        let question = cache.question(&job);
        let entries = cache.disk.entries(&question.key);
        let hits = |snapshots: &[proto::Fact]| {
            let mut entries = entries.iter().map(|entry| cache.disk.load(entry).unwrap());
            entries.any(|entry| entry.check(&question, &mut Recorded(snapshots.to_vec())).is_ok())
        };
        assert!(hits(&snapshots));
        snapshots.retain(|snapshot| !snapshot.path.ends_with(input.as_bytes()));
        assert!(!hits(&snapshots));
    }
}

#[test]
fn a_command_without_a_shell_finds_what_the_first_release_ran_with_one() {
    let ((cache, _dir), [(mut job, _), _]) = (recorded_cache(fixtures::FIRST_RELEASE), fixtures::jobs());
    let key = cache.question(&job).key;
    job.env.retain(|(name, _)| name != "PWD");
    job.plain = Some(ferry_exec::Plain { words: vec!["./job".into()], ..Default::default() });
    let question = cache.question(&job);
    let entry = cache.disk.load(&cache.disk.entries(&key)[0]).unwrap();
    assert!(question.key != key && question.keys().contains(&key) && entry.key_for(&question) == key);
}

#[test]
fn a_miss_is_explained_by_the_recorded_job() {
    let ((cache, _dir), [(mut job, _), _]) = (recorded_cache(fixtures::FIRST_RELEASE), fixtures::jobs());
    job.env.push(("CFLAGS".into(), "-O2".into()));
    assert_eq!(cache.why_unknown(&job, &cache.question(&job)), "the variable CFLAGS differs");
}

#[test]
fn the_recorded_server_leads_from_a_key_to_its_entry() {
    let ((cache, _dir), [(job, _), _]) = (recorded_cache(fixtures::FIRST_RELEASE), fixtures::jobs());
    let read =
        |part: &str, name: &str| fs::read(fixtures::path("shared-cache").join(part).join(name)).unwrap();
    let key = cache.question(&job).key;
    let result = read("actions", &ferry_reapi::action_for(&shared::name(&key)).hex());
    let file = api::ActionResult::decode(&*result).unwrap().output_files.remove(0);
    let list = shared::List::decode(&*read("cas", &file.digest.unwrap().hash)).unwrap();
    let entry = CacheEntry::decode(&*read("cas", &list.entries[0].hash)).unwrap();
    assert_eq!(read("cas", &proto::hex(&entry.blobs().next().unwrap().0)), b"in\nf");
    assert!(Some(entry) == cache.disk.load(&cache.disk.entries(&key)[0]));
}

#[test]
fn a_compile_recorded_in_the_third_format_is_fitted_to_another_checkout() {
    let (cache, _dir) = recorded_cache("memo-3");
    let job = ferry_exec::Job {
        argv: "/usr/bin/env gcc -nostdinc -MD -c /else/where/a.c -o a.o".split(' ').map(Into::into).collect(),
        env: vec![("PATH".into(), "/else/bin:/usr/bin:/bin".into())],
        dir: "/else/where".into(),
        umask: 0o022,
        ..Default::default()
    };
    let question = cache.question(&job);
    let entries = cache.disk.entries(&question.portable_key);
    let stored = cache.disk.load(entries.first().expect("the key has changed")).unwrap();
    let entry = stored.fit(&question).unwrap();
    let rules = entry.blobs().find_map(|(digest, _)| entry.rewritten(&digest));
    assert_eq!(rules.unwrap(), b"a.o: /else/where/a.c /else/where/a.h\n");
    let depth =
        |path: &str| entry.dependencies.iter().find(|it| it.path == path.as_bytes()).map(Dependency::depth);
    assert_eq!(
        ["/else/where/a.h", "/else/bin/gcc", "/srv"].map(depth),
        [Some(Depth::Content), Some(Depth::Absent), None]
    );
}
