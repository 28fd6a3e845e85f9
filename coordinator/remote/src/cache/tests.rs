//! A cache that the first release filled, on disk and on a server. Its keys hold the platform.

use std::fs;

use ferry_memo::{Depth, Difference, Need, State, World};
use ferry_proto::fact::About;
use ferry_reapi::api;
use prost::Message;

use super::*;
use crate::fixtures;

/// The tree as the recorded coordinator described it.
struct Recorded(Vec<proto::Fact>);

impl World for Recorded {
    fn state(&mut self, need: &Need) -> Option<State> {
        let facts = self.0.iter().rev().filter(|fact| fact.path == need.path);
        let is_listing = |about: &About| matches!(about, About::Listing(_));
        let mut about = facts.filter_map(|fact| fact.about.clone());
        Some(match about.find(|about| is_listing(about) == (need.depth() == Depth::Listing)) {
            Some(About::Listing(listing)) => {
                State::Listing(listing.names.into_iter().map(|it| (it.name, it.file_type as u8)).collect())
            }
            Some(About::Entry(entry)) if !entry.target.is_empty() => State::Link(entry.target),
            Some(About::Entry(entry)) if entry.digest.is_empty() => State::Directory,
            Some(About::Entry(entry)) => State::File(FileState {
                mode: entry.mode & 0o7777,
                size: entry.size,
                links: entry.links,
                owner: (entry.uid, entry.gid),
                modified: entry.modified?,
                digest: entry.digest.try_into().ok(),
            }),
            _ => State::Absent,
        })
    }
}

/// A copy, since a cache removes what it takes to be damaged.
fn recorded_cache() -> (Cache, tempfile::TempDir) {
    let dir = tempfile::tempdir().unwrap();
    let copied =
        std::process::Command::new("cp").arg("-RT").arg(fixtures::path("cache")).arg(dir.path()).status();
    assert!(copied.unwrap().success());
    let (ignore_env, keep_env) = Default::default();
    let options = CacheOptions {
        dir: dir.path().into(),
        limit_bytes: 1 << 20,
        shared: None,
        verify: false,
        ignore_env,
        keep_env,
    };
    (Cache::open(&options, None).unwrap(), dir)
}

#[test]
fn the_recorded_jobs_hit_until_an_input_changes() {
    let (cache, _dir) = recorded_cache();
    for ((job, facts), (input, made)) in
        fixtures::jobs().into_iter().zip([("in.txt", "in\nf"), ("first.out", "in\nfs")])
    {
        let (question, mut tree) = (cache.question(&job), Recorded(facts));
        let memos = cache.disk.memos(&question.key);
        let memo = cache.disk.load(memos.first().expect("the key has changed")).unwrap();
        let (changes, data) = cache.fill(memo.check(&question, &mut tree).unwrap()).unwrap();
        assert_eq!(changes.files[0].names, [job.dir.join(&job.target)]);
        assert_eq!(data.read(0, data.len() as usize).unwrap(), made.as_bytes());
        assert_eq!(memo.output[0].data, b"done\n");

        let input = bytes_of(&job.dir.join(input));
        tree.0.retain(|fact| fact.path != input);
        assert_eq!(memo.check(&question, &mut tree), Err(Difference::Path(input, "is gone")));
    }
    assert_eq!((cache.disk.verify(), cache.disk.census().results), (Vec::new(), 2));
}

#[test]
fn a_miss_is_explained_by_the_recorded_job() {
    let ((cache, _dir), [(mut job, _), _]) = (recorded_cache(), fixtures::jobs());
    job.env.push(("CFLAGS".into(), "-O2".into()));
    assert_eq!(cache.why_unknown(&job, &cache.question(&job)), "the variable CFLAGS differs");
}

#[test]
fn the_recorded_server_leads_from_a_key_to_its_memo() {
    let ((cache, _dir), [(job, _), _]) = (recorded_cache(), fixtures::jobs());
    let read =
        |part: &str, name: &str| fs::read(fixtures::path("shared-cache").join(part).join(name)).unwrap();
    let key = cache.question(&job).key;
    let result = read("actions", &ferry_reapi::action_for(&shared::name(&key)).hex());
    let file = api::ActionResult::decode(&*result).unwrap().output_files.remove(0);
    let list = shared::List::decode(&*read("cas", &file.digest.unwrap().hash)).unwrap();
    let memo = Memo::decode(&*read("cas", &list.memos[0].hash)).unwrap();
    assert_eq!(read("cas", &proto::hex(&memo.blobs().next().unwrap().0)), b"in\nf");
    assert!(Some(memo) == cache.disk.load(&cache.disk.memos(&key)[0]));
}
