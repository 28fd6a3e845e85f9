//! The coordinator trusts no path from a worker, and uses none that does not suit it.

use std::path::Path;

use ferry_proto::change::Kind;
use ferry_proto::to_coordinator::Message;
use ferry_proto::{self as proto, to_worker};
use ferry_reapi::Digest;

use crate::cluster::Cluster;
use crate::mock::{Mock, welcome};
use crate::support::Tree;

const PLANTED: &[u8] = b"planted";

fn bytes(path: impl AsRef<Path>) -> Vec<u8> {
    path.as_ref().as_os_str().as_encoded_bytes().to_vec()
}

fn change(path: impl AsRef<Path>, mode: u32, kind: Kind) -> proto::Change {
    proto::Change { path: bytes(path), stamp: None, mode: Some(mode), kind: Some(kind) }
}

fn planted() -> proto::File {
    proto::File {
        digest: Digest::of(PLANTED).hash.to_vec(),
        size: PLANTED.len() as u64,
        ..Default::default()
    }
}

fn file(path: impl AsRef<Path>) -> proto::Change {
    change(path, 0o644, Kind::File(planted()))
}

fn finished(attempt: u64, outcome: proto::finished::Outcome) -> Message {
    Message::Finished(proto::Finished { attempt, outcome: Some(outcome), ..Default::default() })
}

/// Answers every job with these changes, and a harmless one.
fn sends(
    tree: &Tree,
    mut changes: Vec<proto::Change>,
) -> impl Fn(&to_worker::Message) -> Vec<Message> + use<> {
    changes.push(file(tree.path("harmless")));
    let files = changes
        .iter()
        .filter(|change| matches!(&change.kind, Some(Kind::File(file)) if file.size > 0))
        .count();
    move |message| match message {
        to_worker::Message::Start(proto::Start { attempt, .. }) => vec![
            Message::Changes(proto::Changes { attempt: *attempt, changes: changes.clone() }),
            Message::Chunk(proto::Chunk::pack(*attempt, PLANTED.repeat(files), false)),
            finished(*attempt, proto::finished::Outcome::Code(0)),
        ],
        _ => Vec::new(),
    }
}

fn honest_project(outside: &Tree) -> Tree {
    let tree = Tree::with_makefile("out:\n\t@echo honest > out\n");
    outside.write("victim", "untouched");
    tree.write(".git/config", "untouched");
    tree.shell(&format!("mkdir .git/hooks; ln -s {} escape", outside.root().display())).succeeds();
    tree
}

#[test]
fn a_sound_result_from_the_mock_is_committed() {
    let (mut cluster, tree) = (Cluster::empty(), honest_project(&Tree::empty()));
    let _mock = Mock::start(&mut cluster, welcome(), sends(&tree, vec![file(tree.path("out"))]));
    cluster.make(&tree, &[]).succeeds();
    assert_eq!([tree.read("out"), tree.read("harmless")], ["planted"; 2]);
}

#[test]
fn a_result_that_reaches_too_far_is_dropped_whole_and_the_job_runs_at_home() {
    let outside = Tree::empty();
    let tree = honest_project(&outside);
    let (victim, outside_name) = (outside.path("victim"), outside.root().file_name().unwrap());
    let link = |path| change(tree.path(path), 0, Kind::Link(bytes(outside.root())));
    let results = [
        vec![file(&victim)],
        vec![file(outside.path("new"))],
        vec![file(tree.root().join("..").join(outside_name).join("victim"))],
        vec![file("relative")],
        vec![file(tree.path("escape/victim"))],
        vec![link("made"), file(tree.path("made/victim"))],
        vec![
            link("made"),
            change(tree.path("made"), 0o777, Kind::Directory(proto::Directory::default())),
            file(tree.path("made/victim")),
        ],
        vec![
            change(tree.path("escape"), 0o777, Kind::Directory(proto::Directory::default())),
            file(tree.path("escape/victim")),
        ],
        vec![change(&victim, 0, Kind::Removed(proto::Absent {}))],
        vec![change(tree.path("escape/victim"), 0, Kind::Removed(proto::Absent {}))],
        vec![change(outside.root(), 0o777, Kind::Directory(proto::Directory::default()))],
        vec![change(
            tree.path("stolen"),
            0o644,
            Kind::File(proto::File { origin: bytes(&victim), ..Default::default() }),
        )],
        vec![change(
            tree.path("x"),
            0o644,
            Kind::File(proto::File { origin: bytes(tree.path("escape/victim")), ..planted() }),
        )],
        vec![change(
            tree.path("x"),
            0o644,
            Kind::File(proto::File { also: vec![bytes(&victim)], ..planted() }),
        )],
        vec![change(tree.path("suid"), 0o4755, Kind::File(planted()))],
        vec![change(tree.path("sgid"), 0o2755, Kind::Directory(proto::Directory::default()))],
        vec![change(tree.path("device"), 0o020_666, Kind::File(planted()))],
        vec![file(tree.path(".git/hooks/post-commit"))],
        vec![file(tree.path(".git/config"))],
        vec![change(
            tree.path("x"),
            0o644,
            Kind::File(proto::File { origin: bytes(tree.path(".git/config")), ..planted() }),
        )],
    ];
    let everything = || {
        [&tree, &outside].map(|tree| {
            tree.shell("find . -printf '%p %m\\n' | sort; cat victim .git/config 2>&1 || true").stdout
        })
    };
    let before = everything();
    for changes in results {
        let mut cluster = Cluster::empty();
        let _mock = Mock::start(&mut cluster, welcome(), sends(&tree, changes.clone()));
        cluster.make(&tree, &[]).succeeds();
        assert_eq!(
            (cluster.job("out")["ran"].clone(), tree.read("out")),
            ("local".into(), "honest\n".into()),
            "{changes:?}"
        );
        std::fs::remove_file(tree.path("out")).unwrap();
        assert_eq!(everything(), before, "{changes:?}");
    }
}

#[test]
fn bytes_that_do_not_match_their_digest_are_never_committed() {
    let (mut cluster, tree) = (Cluster::empty(), honest_project(&Tree::empty()));
    let forged =
        change(tree.path("forged"), 0o644, Kind::File(proto::File { digest: vec![0; 32], ..planted() }));
    let _mock = Mock::start(&mut cluster, welcome(), sends(&tree, vec![forged]));
    cluster.make(&tree, &[]).succeeds().complains_of("do not match their digest");
    assert!(tree.read("out") == "honest\n" && !tree.has("forged") && !tree.has("harmless"));
}

#[test]
fn no_question_gets_a_worker_anything_from_outside() {
    let outside = Tree::empty();
    let tree = honest_project(&outside);
    outside.write("hidden-name", "");
    let through_link = bytes(tree.path("escape/victim"));
    let questions = [
        (bytes(outside.path("victim")), proto::Want::Digest, ""),
        (through_link, proto::Want::Digest, ""),
        (bytes(tree.root()), proto::Want::Entry, "escape/victim"),
        (bytes(tree.path("escape/../escape/victim")), proto::Want::Digest, ""),
        (bytes(outside.root()), proto::Want::Listing, ""),
        (bytes(tree.path("escape")), proto::Want::Listing, ""),
        (bytes("/etc/shadow"), proto::Want::Digest, ""),
    ];
    for (path, want, ahead) in questions {
        let mut cluster = Cluster::empty();
        let mock = Mock::start(&mut cluster, welcome(), move |message| match message {
            to_worker::Message::Start(start) => {
                vec![Message::Look(proto::Look {
                    attempt: start.attempt,
                    path: path.clone(),
                    want: want.into(),
                    ahead: ahead.into(),
                })]
            }
            // Ids are small numbers, so this asks for the bytes of every snapshot there is.
            to_worker::Message::Answer(answer) => (1..=30)
                .map(|snapshot| {
                    Message::Fetch(proto::Fetch {
                        transfer: snapshot,
                        attempt: answer.attempt,
                        fact: snapshot,
                    })
                })
                .collect(),
            to_worker::Message::Chunk(proto::Chunk { id: 30, .. }) => (1..10)
                .map(|attempt| finished(attempt, proto::finished::Outcome::Home("gave up".to_owned())))
                .collect(),
            _ => Vec::new(),
        });
        cluster.make(&tree, &[]).succeeds();
        std::fs::remove_file(tree.path("out")).unwrap();
        for message in mock.heard.lock().unwrap().iter() {
            let snapshots = if let to_worker::Message::Answer(answer) = message {
                answer.facts.clone().unwrap().new
            } else {
                Vec::new()
            };
            let telling = |snapshot: &proto::Fact| match &snapshot.about {
                Some(proto::fact::About::Entry(entry)) => !entry.digest.is_empty(),
                about => matches!(about, Some(proto::fact::About::Listing(_))),
            };
            assert!(
                !snapshots.iter().any(telling)
                    && !matches!(message, to_worker::Message::Chunk(chunk) if !chunk.data.is_empty()),
                "{message:?}"
            );
        }
    }
}

#[test]
fn an_oversized_message_ends_the_session() {
    let (mut cluster, tree) = (Cluster::empty(), Tree::with_makefile("all:\n\t@echo from home\n"));
    let _mock = Mock::start(&mut cluster, welcome(), |message| match message {
        &to_worker::Message::Start(proto::Start { attempt, .. }) => {
            vec![Message::Output(proto::Output {
                attempt,
                stderr: false,
                data: vec![0; proto::MESSAGE_BYTES],
            })]
        }
        _ => Vec::new(),
    });
    cluster
        .make(&tree, &["-j1", "--remote", "auto"])
        .succeeds_printing("from home\n")
        .complains_of("lost worker");
}

#[test]
fn a_short_attempt_that_is_dropped_prints_nothing() {
    let (mut cluster, tree) = (Cluster::empty(), Tree::with_makefile("all:\n\t@echo from home\n"));
    let _mock = Mock::start(&mut cluster, welcome(), |message| match message {
        &to_worker::Message::Start(proto::Start { attempt, .. }) => vec![
            Message::Output(proto::Output { attempt, stderr: false, data: b"from afar\n".to_vec() }),
            finished(attempt, proto::finished::Outcome::Stale("/changed".to_owned())),
        ],
        _ => Vec::new(),
    });
    cluster
        .make(&tree, &["-j1"])
        .succeeds_printing("from home\n")
        .never_says("afar")
        .complains_of("/changed changed while all");
    cluster.assert_home("all", "dropped twice");
}

#[test]
fn a_workers_words_stay_text() {
    let (mut cluster, tree) = (Cluster::empty(), honest_project(&Tree::empty()));
    let _mock = Mock::start(&mut cluster, welcome(), |message| match message {
        to_worker::Message::Start(start) => vec![finished(
            start.attempt,
            proto::finished::Outcome::Fault("\x1b[2J\"\nferry: forged".to_owned()),
        )],
        _ => Vec::new(),
    });
    cluster
        .make(&tree, &[])
        .succeeds()
        .never_says("\x1b")
        .never_says("\nferry: forged")
        .complains_of("forged");
    cluster.assert_home("out", "forged");
}

#[test]
fn an_unsuitable_worker_is_refused_by_name_and_the_rest_are_used() {
    let skewed = |seconds| Some(proto::Time { seconds: proto::Time::now().seconds + seconds, nanos: 0 });
    let unsuitable = [
        (proto::Welcome { protocol: 99, ..welcome() }, "protocol 99"),
        (proto::Welcome { platform: "linux-vax".to_owned(), ..welcome() }, "linux-vax"),
        (proto::Welcome { clock: skewed(100), ..welcome() }, "s ahead of"),
        (proto::Welcome { clock: skewed(-100), ..welcome() }, "s behind"),
    ];
    for (welcome, why) in unsuitable {
        let (mut cluster, tree) = (Cluster::of(1), Tree::with_makefile("all: a b c\na b c:\n\t@:\n"));
        let mock = Mock::start(&mut cluster, welcome, |_| Vec::new());
        cluster
            .make(&tree, &[])
            .succeeds()
            .complains_of(&format!("not using worker {}", cluster.addresses[1]))
            .complains_of(why);
        cluster.assert_all_remote();
        assert!(
            !mock.heard.lock().unwrap().iter().any(|message| matches!(message, to_worker::Message::Start(_)))
        );
    }
}

#[test]
fn a_workers_clock_has_no_effect_on_any_time_in_the_tree() {
    let (mut cluster, tree) = (Cluster::empty(), honest_project(&Tree::empty()));
    let stamp = Some(proto::Stamp {
        written: Some(proto::Time { seconds: 5_000_000_000, nanos: 0 }),
        ..Default::default()
    });
    let _mock = Mock::start(
        &mut cluster,
        welcome(),
        sends(&tree, vec![proto::Change { stamp, ..file(tree.path("out")) }]),
    );
    cluster.make(&tree, &[]).succeeds();
    tree.write("after", "");
    assert!(tree.time("Makefile") <= tree.time("out") && tree.time("out") <= tree.time("after"));
}
