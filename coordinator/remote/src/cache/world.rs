//! The tree, in the terms of memos.

use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use ferry_memo::{Depth, FileState, Memo, Sight, State, World};
use ferry_proto as proto;
use foldhash::HashMap;

use super::activity::Activity;
use crate::files::{About, Digest, Fact, Reads, Status, Tree, Use, Want, Zone, is_clean};

pub fn path_of(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

pub fn bytes_of(path: &Path) -> Vec<u8> {
    path.as_os_str().as_bytes().to_vec()
}

fn file_state(status: &Status, digest: Option<Digest>) -> State {
    State::File(FileState {
        mode: status.mode & 0o7777,
        size: status.size,
        links: status.links,
        owner: (status.uid, status.gid),
        modified: proto::Time { seconds: status.modified.seconds, nanos: status.modified.nanos },
        digest,
    })
}

/// None for what a job may not see, and for a listing that leaves names out.
fn state_of(fact: &Fact) -> Option<State> {
    Some(match &fact.about {
        About::Absent => State::Absent,
        About::Directory => State::Directory,
        About::Link(target) => State::Link(target.clone()),
        About::File(digest) => file_state(&fact.status, *digest),
        About::Listing { names, .. } if fact.zone != Zone::Closed => {
            State::Listing(names.iter().map(|name| (name.name.to_vec(), name.file_type)).collect())
        }
        About::Listing { .. } | About::Withheld(_) => return None,
    })
}

/// All that a job found, the user's own files first, since those are what usually differs.
pub fn sights(reads: &Reads) -> Option<Vec<Sight>> {
    let mut sights = Vec::new();
    for read in reads.facts.values() {
        let (fact, is_own) = (&read.fact, !matches!(read.fact.zone, Zone::System | Zone::Closed));
        let missed = read.missed.iter().map(|name| bytes_of(&fact.path.join(OsStr::from_bytes(name))));
        sights.extend(missed.map(|path| Sight {
            path,
            state: State::Absent,
            how: proto::Use::Exists,
            is_own,
        }));
        let how = match read.how {
            Use::Listed | Use::Watched => proto::Use::Listed,
            _ if fact.is_listing() => continue,
            Use::Exists => proto::Use::Exists,
            Use::Metadata => proto::Use::Metadata,
            Use::Content => proto::Use::Content,
        };
        sights.push(Sight { path: bytes_of(&fact.path), state: state_of(fact)?, how, is_own });
    }
    sights.sort_by(|one, other| {
        (!one.is_own, &one.path, one.how).cmp(&(!other.is_own, &other.path, other.how))
    });
    Some(sights)
}

/// The tree as one memo is checked against it. What the build may change is looked at by way of facts, so that
/// the commit can validate it; the system's files are looked at directly, which is several times faster.
pub struct Present<'t> {
    tree: &'t Tree,
    activity: &'t Activity,
    /// When the job could first have run.
    ready: Instant,
    facts: [HashMap<Arc<Path>, Arc<Fact>>; 2],
    pub reads: Reads,
}

impl<'t> Present<'t> {
    pub fn new(tree: &'t Tree, memo: &Memo, activity: &'t Activity, ready: Instant) -> Self {
        let wanted = memo.needs.iter().filter(|need| need.is_own || need.depth() == Depth::Listing);
        let wanted = wanted.filter(|need| is_clean(path_of(&need.path))).map(|need| {
            let want = match need.depth() {
                Depth::Content => Want::Digest,
                Depth::Listing => Want::Listing,
                _ => Want::Entry,
            };
            (path_of(&need.path).to_owned(), want)
        });
        let mut facts: [HashMap<_, _>; 2] = Default::default();
        for fact in tree.describe(&wanted.collect::<Vec<_>>()) {
            facts[usize::from(fact.is_listing())].insert(fact.path.clone(), fact);
        }
        Self { tree, activity, ready, facts, reads: Reads::default() }
    }

    fn look(&self, path: &Path, how: proto::Use) -> Option<State> {
        let status = match path.symlink_metadata() {
            Ok(meta) => Status::from(&meta),
            Err(error) => return (error.kind() == std::io::ErrorKind::NotFound).then_some(State::Absent),
        };
        match how {
            _ if status.is_directory() => Some(State::Directory),
            _ if status.is_link() => Some(State::Link(path.read_link().ok()?.into_os_string().into_vec())),
            _ if !status.is_file() => None,
            proto::Use::Content => Some(file_state(&status, Some(self.tree.digests.of(path, &status)?))),
            _ => Some(file_state(&status, None)),
        }
    }
}

impl World for Present<'_> {
    fn is_new_directory(&self, path: &[u8]) -> bool {
        self.activity.was_absent_since(path_of(path), self.ready)
    }

    fn state(&mut self, need: &ferry_memo::Need) -> Option<State> {
        let (path, how) = (path_of(&need.path), need.how());
        let is_listing = how == proto::Use::Listed;
        if !need.is_own && !is_listing {
            return self.look(path, how);
        }
        let Some(fact) = self.facts[usize::from(is_listing)].get(path) else {
            // Its directory is not there, or is yet to be made.
            self.reads.assumed_absent.push(path.to_owned());
            return self.look(path, proto::Use::Exists).filter(|state| *state == State::Absent);
        };
        let how = match how {
            proto::Use::Metadata => Use::Metadata,
            proto::Use::Content => Use::Content,
            proto::Use::Listed => Use::Listed,
            _ => Use::Exists,
        };
        if need.depth() == Depth::Ensured {
            self.reads.made_directories.insert(path.to_owned());
        }
        state_of(&self.reads.add(fact.clone(), how).fact)
    }
}
