//! For tests: the files in `tests/fixtures`, and the build that left them.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use ferry_exec::Job;
use ferry_proto::{self as proto, ToWorker, to_worker};
use prost::Message;

pub const PROJECT: &str = "/srv/project";

pub const FIRST_RELEASE: &str = "0.1";

pub fn of(recording: &str, name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/fixtures").join(recording).join(name)
}

pub fn path(name: &str) -> PathBuf {
    of(FIRST_RELEASE, name)
}

pub fn jobs() -> [(Job, Vec<proto::Fact>); 2] {
    jobs_of(FIRST_RELEASE)
}

/// The jobs for `first.out` and `second.out`, each with the snapshots that had been sent by its end.
pub fn jobs_of(recording: &str) -> [(Job, Vec<proto::Fact>); 2] {
    let bytes = std::fs::read(of(recording, "wire/to-worker")).unwrap();
    let (mut rest, mut jobs) = (bytes.as_slice(), Vec::<(Job, Vec<proto::Fact>)>::new());
    while !rest.is_empty() {
        let snapshots = match ToWorker::decode_length_delimited(&mut rest).unwrap().message.unwrap() {
            to_worker::Message::Start(start) => {
                jobs.push((
                    job(start.clone()),
                    jobs.last().map(|(_, snapshots)| snapshots.clone()).unwrap_or_default(),
                ));
                start.facts
            }
            to_worker::Message::Answer(answer) => answer.facts,
            _ => continue,
        };
        jobs.last_mut().unwrap().1.extend(snapshots.unwrap().new);
    }
    jobs.try_into().unwrap()
}

fn job(start: proto::Start) -> Job {
    let variable = |word: Vec<u8>| {
        let (name, value) = str::from_utf8(&word).unwrap().split_once('=').unwrap();
        (name.into(), value.into())
    };
    Job {
        target: start.name.into(),
        dir: OsString::from_vec(start.dir).into(),
        argv: start.argv.into_iter().map(OsString::from_vec).collect(),
        env: start.env.into_iter().map(variable).collect(),
        umask: start.umask,
        join_stderr: start.join_stderr,
        ..Job::default()
    }
}
