//! Results that this worker has made and kept, for any client that holds the same inputs.
//!
//! The worker works out a job's key and its memo by itself, so no client can plant a result. A memo is checked
//! as the job would run: by asking the client for each name in turn, and by having it send each file that is
//! not yet in its own part of the store. So a client learns nothing that running the job would not tell it.

use std::collections::HashMap;
use std::io::Read;

use ferry_memo::{Depth, FileState, Ignored, Memo, Need, Question, Recipe, Run, Sight, State, World};
use ferry_proto::{self as proto, Use};
use ferry_sandbox::{Entry, Kind, Listing, Origin};
use ferry_store::{Blob, Digest, Scope};
use prost::Message;

use crate::facts::{About, Fact};
use crate::home::Home;
use crate::lock;
use crate::session::Session;

/// How many of a key's memos are tried, the newest first.
const MOST_TRIED: usize = 8;
/// The result of a job that prints more is not kept.
pub const MOST_OUTPUT_BYTES: usize = 1 << 20;

/// A blob in the store, whose scope is the key.
#[derive(prost::Message)]
struct Stored {
    /// The client in whose part of the store its files are.
    #[prost(bytes = "vec", tag = "1")]
    client: Vec<u8>,
    #[prost(message, optional, tag = "2")]
    memo: Option<Memo>,
}

/// A job whose client lets its result be kept.
pub struct Keeper {
    question: Question,
    target: Vec<u8>,
}

pub struct Replay {
    pub changes: Vec<proto::Change>,
    pub output: Vec<proto::Output>,
    pub conduct: Option<proto::Conduct>,
}

impl Keeper {
    pub fn of(session: &Session, start: &proto::Start) -> Option<Self> {
        let proto::Keeping { target, ignore_env: more, keep_env: except } = start.keeping.clone()?;
        let pair = |word: &Vec<u8>| {
            let (name, value) = word.split_at(word.iter().position(|&byte| byte == b'=')?);
            Some((name.to_vec(), value[1..].to_vec()))
        };
        // The key has one value for each name, where programs differ in which they take.
        let env: HashMap<_, _> = start.env.iter().filter_map(pair).collect();
        let (argv, dir) = (start.argv.clone(), start.dir.clone());
        let is_plain = env.len() == start.env.len();
        let recipe = Recipe {
            argv,
            env: env.into_iter().collect(),
            dir,
            umask: start.umask,
            join_stderr: start.join_stderr,
        };
        let account = &session.account;
        let (uid, gid, groups, uname) =
            (account.uid, account.gid, account.groups.clone(), account.uname.to_vec());
        let processor = if account.like_cpu { &session.worker.cpu } else { "" };
        let account = proto::Account { uid, gid, groups, uname, ..proto::Account::default() };
        is_plain.then(|| Self {
            question: Question::new(recipe, Ignored { more, except }, &account, processor),
            target,
        })
    }

    /// Blocks while the client is asked. On a hit, `home` has noted the reads and holds the outputs.
    pub fn find(&self, home: &mut Home) -> Option<Replay> {
        let (session, scope) = (home.session.clone(), Scope(self.question.key));
        let store = &session.worker.store;
        store.digests_in(scope).into_iter().take(MOST_TRIED).find_map(|digest| {
            let Stored { client, memo } =
                Stored::decode(bytes_of(&store.get(scope, digest).ok()??)?.as_slice()).ok()?;
            let (maker, memo) = (Scope(client.try_into().ok()?), memo?);
            let blobs = memo
                .blobs()
                .map(|(digest, _)| Some((Digest(digest), store.get(maker, Digest(digest)).ok()??)));
            let outputs = blobs.collect::<Option<_>>()?;
            let checked = memo.check(&self.question, home);
            let mut notes = lock(&home.notes);
            match checked {
                Ok(_) => notes.outputs = outputs,
                Err(_) => notes.reads.clear(),
            }
            Some(Replay { changes: checked.ok()?, output: memo.output, conduct: memo.conduct })
        })
    }

    /// Keeps the result of a run that succeeded, if it can stand for another. `reads` are all that it made.
    pub fn keep(
        &self,
        session: &Session,
        reads: &[(Option<&Fact>, proto::Read)],
        result: Replay,
    ) -> Option<()> {
        let store = &session.worker.store;
        let (sights, assumed_absent) = sights(reads)?;
        let Replay { changes, output, conduct } = result;
        let run =
            Run { target: self.target.clone(), sights, assumed_absent, changes, output, conduct: conduct? };
        let memo = Memo::distil(&self.question, run, |_, file| {
            bytes_of(&store.get(session.client, Digest(file.digest?)).ok()??)
        })?;
        let stored = Stored { client: session.client.0.to_vec(), memo: Some(memo) }.encode_to_vec();
        store.insert(Scope(self.question.key), &mut stored.as_slice()).ok().map(drop)
    }
}

fn bytes_of(blob: &Blob) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    blob.open().and_then(|mut file| file.read_to_end(&mut bytes)).ok().map(|_| bytes)
}

/// In the order of their first uses, and the names that were taken to be absent.
fn sights(reads: &[(Option<&Fact>, proto::Read)]) -> Option<(Vec<Sight>, Vec<Vec<u8>>)> {
    let (mut sights, mut assumed_absent) = (Vec::<Sight>::new(), Vec::new());
    let mut places = HashMap::new();
    for (fact, read) in reads {
        let (path, state, how, is_own) = match (read.how(), fact) {
            (Use::MakesDirectory, _) => continue,
            (Use::Absent, None) if read.fact == 0 => {
                assumed_absent.push(read.name.clone());
                continue;
            }
            (_, None) => return None,
            (Use::Absent, Some(dir)) => {
                let path = [dir.path.strip_suffix(b"/").unwrap_or(&dir.path), b"/", &read.name].concat();
                (path, State::Absent, Use::Exists, !dir.standing)
            }
            (how, Some(fact)) => {
                let (state, is_own) = match &fact.about {
                    About::Absent => (State::Absent, false),
                    About::Entry(entry) => (
                        state_of(entry),
                        entry.changeable || (!fact.standing && matches!(entry.kind, Kind::File(_))),
                    ),
                    About::Listing(listing, Some(_)) => (names_of(listing), false),
                    About::Listing(_, None) | About::Withheld(_) => return None,
                };
                (fact.path.to_vec(), state, how, is_own)
            }
        };
        let place = *places.entry((path.clone(), matches!(state, State::Listing(_)))).or_insert(sights.len());
        let sight = Sight { path, state, how, is_own };
        match sights.get_mut(place) {
            Some(earlier) if earlier.how <= how => *earlier = sight,
            Some(_) => {}
            None => sights.push(sight),
        }
    }
    Some((sights, assumed_absent))
}

fn state_of(entry: &Entry) -> State {
    let meta = &entry.meta;
    match &entry.kind {
        Kind::Directory { .. } => State::Directory,
        Kind::Link(target) => State::Link(target.clone()),
        Kind::File(digest) => State::File(FileState {
            mode: meta.mode & 0o7777,
            size: meta.size,
            links: meta.links,
            owner: (meta.uid, meta.gid),
            modified: proto::Time { seconds: meta.modified.seconds, nanos: meta.modified.nanos },
            digest: *digest,
        }),
    }
}

fn names_of(listing: &Listing) -> State {
    State::Listing(listing.names.iter().map(|name| (name.name.clone(), name.file_type)).collect())
}

impl World for Home {
    fn state(&mut self, need: &Need) -> Option<State> {
        use ferry_sandbox::Use;
        let path = need.path.as_slice();
        if need.depth() == Depth::Listing {
            let listing = self.listing(path).ok()?;
            self.used(listing.id, Use::Listed);
            return Some(names_of(&listing));
        }
        if self.is_in_absent_directory(path) {
            self.assumed_absent(path);
            return Some(State::Absent);
        }
        let Some(mut entry) = self.entry(path, b"").ok()? else {
            if need.depth() == Depth::Ensured {
                self.makes_directory(path);
            }
            return Some(State::Absent);
        };
        let how = match (need.depth(), &entry.kind) {
            (Depth::Content, Kind::File(digest)) => {
                if digest.is_none() {
                    entry = self.hashed(path).ok()?;
                }
                // To know a digest is not to hold the file.
                self.open(path, &entry).ok()?;
                Use::Content
            }
            (Depth::Size, _) => Use::Metadata,
            _ => Use::Exists,
        };
        self.used(entry.id, how);
        Some(state_of(&entry))
    }
}
