//! Results that this worker has made and kept, for any client that holds the same inputs.
//!
//! The worker works out a job's key and its cache entry by itself, so no client can plant a result. It checks one
//! as the job would run: by asking the client for each name in turn, and by having it send each file that is
//! not yet in its own part of the store. So a client learns nothing that running the job would not tell it.

use std::collections::HashMap;
use std::io::Read;
use std::path::PathBuf;
use std::sync::Arc;

use ferry_cache::{Blobs, CacheEntry, Dependency, Depth, Ignored, Question, Recipe, Run, Scanner, World};
use ferry_model::{Content, Kind, Reads, Snapshot, State, Trace, Use, path_of};
use ferry_proto as proto;
use ferry_sandbox::{Exit, Origin, Outcome};
use ferry_store::{Blob, Scope};
use prost::Message;

use crate::home::Home;
use crate::session::Session;

/// How many of a key's cache entries are tried, the newest first.
const MOST_TRIED: usize = 8;
/// Of a walk along one path, which links could make endless.
const MOST_STEPS: usize = 256;
/// The result of a job that prints more is not kept.
pub const MOST_OUTPUT_BYTES: usize = 1 << 20;

/// A blob in the store, whose scope is the key.
#[derive(prost::Message)]
struct Stored {
    /// The client in whose part of the store its files are.
    #[prost(bytes = "vec", tag = "1")]
    client: Vec<u8>,
    #[prost(message, optional, tag = "2")]
    entry: Option<CacheEntry>,
}

/// A job whose client lets its result be kept.
pub struct Keeper {
    question: Question,
    target: Vec<u8>,
}

impl Keeper {
    pub fn of(session: &Session, start: &proto::Start) -> Option<Self> {
        let proto::Keeping { target, ignore_env: more, keep_env: except, project } = start.keeping.clone()?;
        let pair = |word: &Vec<u8>| {
            let (name, value) = word.split_at(word.iter().position(|&byte| byte == b'=')?);
            Some((name.to_vec(), value[1..].to_vec()))
        };
        // The key has one value for each name, where programs differ in which they take.
        let env: HashMap<_, _> = start.env.iter().filter_map(pair).collect();
        if env.len() != start.env.len() {
            return None;
        }
        let recipe = Recipe {
            argv: start.argv.clone(),
            has_shell: start.argv.first().is_some_and(|program| program == b"/bin/sh"),
            env: env.into_iter().collect(),
            dir: start.dir.clone(),
            project,
            has_terminal: start.terminal,
            umask: start.umask,
            join_stderr: start.join_stderr,
            descriptors: start.descriptors.clone(),
        };
        let processor = if session.account.like_cpu { &session.worker.cpu } else { "" };
        let scanner = scanner_for(session, Ignored { more, except });
        Some(Self { question: Question::new(recipe, scanner, &session.given_account, processor), target })
    }

    /// Blocks while the client is asked. On a hit, `home` has noted the reads and holds the outputs.
    pub fn find(&self, home: &mut Home) -> Option<(Outcome, Vec<proto::Output>)> {
        let session = home.session.clone();
        let store = &session.worker.store;
        let tried =
            |scope| store.digests_in(scope).into_iter().take(MOST_TRIED).map(move |digest| (scope, digest));
        self.question.keys().into_iter().map(Scope).flat_map(tried).find_map(|(scope, digest)| {
            let Stored { client, entry } =
                Stored::decode(bytes_of(&store.get(scope, digest).ok()??)?.as_slice()).ok()?;
            let maker = Scope(client.try_into().ok()?);
            let entry = entry?.fit(&self.question).ok()?.into_owned();
            let blob = |digest| match entry.rewritten(&digest) {
                Some(mut text) => store.insert(maker, &mut text).ok(),
                None => store.get(maker, digest).ok()?,
            };
            let blobs = entry.blobs().map(|(digest, _)| Some((digest, blob(digest)?)));
            let outputs = blobs.collect::<Option<_>>()?;
            let checked = entry.check(&self.question, home);
            let mut notes = home.notes.lock();
            match checked {
                Ok(_) => notes.outputs = outputs,
                Err(_) => notes.reads.clear(),
            }
            Some((Outcome::new(Exit::Code(0), checked.ok()?, entry.trace.map(Trace::from)), entry.output))
        })
    }

    /// Keeps the result of a run that succeeded, if it can stand for another. `reads` are all that it made.
    pub fn keep(
        &self,
        session: &Session,
        reads: &Reads,
        outcome: &Outcome,
        output: Vec<proto::Output>,
    ) -> Option<()> {
        let trace = outcome.trace.as_ref()?;
        let run = Run { argv: &self.question.argv, reads, changes: &outcome.changes, trace };
        let target = (!self.target.is_empty()).then(|| path_of(&self.target));
        let entry = CacheEntry::derive(&self.question, run, target, output, session)?;
        let scope = Scope(entry.key_for(&self.question));
        let stored = Stored { client: session.client.0.to_vec(), entry: Some(entry) }.encode_to_vec();
        session.worker.store.insert(scope, &mut stored.as_slice()).ok().map(drop)
    }
}

/// A session's jobs share one, so that each blob is searched once.
fn scanner_for(session: &Session, ignored: Ignored) -> Arc<Scanner> {
    let mut scanner = session.scanner.lock();
    scanner.take_if(|scanner| *scanner.ignored() != ignored);
    scanner.get_or_insert_with(|| Arc::new(Scanner::new(ignored))).clone()
}

fn bytes_of(blob: &Blob) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    blob.open().and_then(|mut file| file.read_to_end(&mut bytes)).ok().map(|_| bytes)
}

fn open(session: &Session, digest: ferry_model::Digest) -> Option<Box<dyn Read>> {
    let blob = session.worker.store.get(session.client, digest).ok()??;
    Some(Box::new(blob.open().ok()?))
}

/// What is at a path that may lead through links. None if that cannot be told.
fn walk(home: &mut Home, path: &[u8]) -> Option<Option<Arc<Snapshot>>> {
    let names = |path: &[u8]| Vec::from_iter(path.rsplit(|&byte| byte == b'/').map(<[u8]>::to_vec));
    let mut left = names(path);
    let mut at = PathBuf::from("/");
    for _ in 0..MOST_STEPS {
        match left.pop()?.as_slice() {
            b"" | b"." => {}
            b".." => _ = at.pop(),
            name => {
                at.push(path_of(name));
                let Some(snapshot) = home.entry(ferry_model::bytes_of(&at), b"").ok()? else {
                    return Some(None);
                };
                home.used(snapshot.id, Use::Exists);
                match &snapshot.state.kind {
                    _ if left.is_empty() => return Some(Some(snapshot)),
                    Kind::Link(target) => {
                        at = if target.starts_with(b"/") { "/".into() } else { at.parent()?.into() };
                        left.extend(names(target));
                    }
                    Kind::Directory => {}
                    _ => return Some(None),
                }
            }
        }
    }
    None
}

impl Blobs for Session {
    fn input(&self, snapshot: &Snapshot) -> Option<Box<dyn Read + '_>> {
        open(self, snapshot.state.digest()?)
    }

    fn output(&self, content: Content) -> Option<Box<dyn Read + '_>> {
        open(self, content.digest)
    }
}

impl World for Home {
    fn state(&mut self, dependency: &Dependency) -> Option<State> {
        let path = dependency.path.as_slice();
        let found = if dependency.depth() == Depth::Listing {
            Some(self.listing(path).ok()?)
        } else if dependency.is_of_search && dependency.depth() == Depth::Absent {
            walk(self, path)?
        } else if self.is_in_absent_directory(path) {
            self.assumed_absent(path);
            None
        } else {
            self.entry(path, b"").ok()?
        };
        let Some(mut snapshot) = found else {
            if dependency.depth() == Depth::Ensured {
                self.ensures_directory(path);
            }
            return Some(State::default());
        };
        if dependency.how() == Use::Content && matches!(snapshot.state.kind, Kind::File(_)) {
            if snapshot.state.digest().is_none() {
                snapshot = self.hashed(path).ok()?;
            }
            // To know a digest is not to hold the file.
            self.open(&snapshot).ok()?;
        }
        self.used(snapshot.id, dependency.how());
        Some(snapshot.state.clone())
    }

    fn bytes(&mut self, dependency: &Dependency) -> Option<Box<dyn Read>> {
        let snapshot = self.entry(&dependency.path, b"").ok()??;
        Some(Box::new(self.open(&snapshot).ok()?))
    }
}
