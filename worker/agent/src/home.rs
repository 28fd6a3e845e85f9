//! The sandbox's view of a job's home: facts in hand where there are some, and else a question to the
//! coordinator. This runs on the slot's thread.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ferry_proto::{self as proto, Want, to_coordinator::Message};
use ferry_sandbox::{Content, Entry, Kind, Listing, Origin, Stop, Use};
use ferry_store::{Blob, Digest};
use tokio::runtime::Handle;
use tokio::sync::mpsc;

use crate::facts::{About, Fact, Index};
use crate::fetch::Fetched;
use crate::lock;
use crate::session::Session;

/// What the slot's thread leaves for the attempt's task to send.
#[derive(Default)]
pub struct Notes {
    pub reads: Vec<proto::Read>,
    pub outputs: HashMap<Digest, Blob>,
    /// The facts that the reads name, if the result may be kept.
    pub facts: Option<HashMap<u64, Arc<Fact>>>,
    /// For the coordinator's answers and files.
    pub waited: Duration,
}

pub struct Home {
    pub session: Arc<Session>,
    pub attempt: u64,
    /// The facts that were given to this attempt.
    pub given: Index,
    /// Closes when the attempt is cancelled.
    pub answers: mpsc::Receiver<Vec<Arc<Fact>>>,
    pub notes: Arc<Mutex<Notes>>,
    pub runtime: Handle,
    pub wants_conduct: bool,
}

impl Home {
    fn in_hand(&self, path: &[u8], listing: bool) -> Option<Arc<Fact>> {
        let fact = self
            .given
            .get(path, listing)
            .or_else(|| lock(&self.session.facts).standing.get(path, listing))?;
        if self.wants_conduct {
            lock(&self.notes).facts.iter_mut().for_each(|facts| drop(facts.insert(fact.id, fact.clone())));
        }
        Some(fact)
    }

    /// Whether what is in hand shows that a directory above `path` is absent.
    pub fn is_in_absent_directory(&mut self, path: &[u8]) -> bool {
        let mut above =
            (1..path.len()).rev().filter(|&slash| path[slash] == b'/').map(|slash| &path[..slash]);
        above.find_map(|dir| self.known_entry(dir).transpose()).is_some_and(|known| matches!(known, Ok(None)))
    }

    fn ask(&mut self, path: &[u8], want: Want, ahead: &[u8]) -> Result<(), Stop> {
        let look = proto::Look {
            attempt: self.attempt,
            path: path.to_vec(),
            want: want.into(),
            ahead: ahead.to_vec(),
        };
        self.session.worker.metrics.looks.inc();
        self.session.outbox.send(Message::Look(look));
        let asked = Instant::now();
        let facts = self.answers.blocking_recv().ok_or(Stop::Cancelled)?;
        lock(&self.notes).waited += asked.elapsed();
        facts.into_iter().for_each(|fact| self.given.add(fact));
        Ok(())
    }

    /// None if nothing in hand tells.
    fn known_entry(&mut self, path: &[u8]) -> Result<Option<Option<Arc<Entry>>>, Stop> {
        if let Some(fact) = self.in_hand(path, false) {
            return match &fact.about {
                About::Entry(entry) => Ok(Some(Some(entry.clone()))),
                About::Withheld(reason) => Err(Stop::Home(reason.clone())),
                _ => {
                    self.used(fact.id, Use::Exists);
                    Ok(Some(None))
                }
            };
        }
        let (directory, name) = split(path);
        if let Some(listing) = self.in_hand(directory, true)
            && matches!(&listing.about, About::Listing(_, Some(names)) if !name.is_empty() && !names.contains(name))
        {
            self.note(listing.id, proto::Use::Absent, name);
            return Ok(Some(None));
        }
        Ok(None)
    }

    fn note(&self, fact: u64, how: proto::Use, name: &[u8]) {
        lock(&self.notes).reads.push(proto::Read { fact, how: how.into(), name: name.to_vec() });
    }

    fn fetch(&mut self, entry: &Entry, digest: Digest) -> Result<Fetched, Stop> {
        let mut coming = self.session.fetcher.fetch(self.attempt, entry.id, digest, entry.meta.size);
        self.runtime.block_on(async {
            tokio::select! {
                fetched = coming.wait_for(Option::is_some) => fetched.ok().and_then(|fetched| fetched.clone()),
                _ = self.answers.recv() => None,
            }
            .ok_or(Stop::Cancelled)
        })
    }
}

fn split(path: &[u8]) -> (&[u8], &[u8]) {
    let slash = path.iter().rposition(|&byte| byte == b'/').unwrap_or(0);
    (&path[..slash.max(1)], &path[slash + 1..])
}

fn stale(path: &[u8]) -> Stop {
    Stop::Stale(String::from_utf8_lossy(path).into_owned())
}

pub fn note_use(reads: &mut Vec<proto::Read>, id: u64, how: Use) {
    let how = match how {
        Use::Exists => proto::Use::Exists,
        Use::Metadata => proto::Use::Metadata,
        Use::Content => proto::Use::Content,
        Use::Listed => proto::Use::Listed,
        Use::Watched => proto::Use::Watched,
    };
    match reads.last_mut() {
        // Most files are looked up and then opened, and the second use includes the first.
        Some(last) if last.fact == id && last.name.is_empty() => last.how = how.into(),
        _ => reads.push(proto::Read { fact: id, how: how.into(), name: Vec::new() }),
    }
}

impl Origin for Home {
    fn entry(&mut self, path: &[u8], ahead: &[u8]) -> Result<Option<Arc<Entry>>, Stop> {
        if let Some(entry) = self.known_entry(path)? {
            return Ok(entry);
        }
        self.ask(path, Want::Entry, ahead)?;
        self.known_entry(path)?.ok_or_else(|| stale(path))
    }

    fn new_name(&mut self, path: &[u8]) -> Result<Option<Arc<Entry>>, Stop> {
        Ok(self.known_entry(path)?.unwrap_or_else(|| {
            self.assumed_absent(path);
            None
        }))
    }

    fn hashed(&mut self, path: &[u8]) -> Result<Arc<Entry>, Stop> {
        self.ask(path, Want::Digest, b"")?;
        let entry = self.known_entry(path)?.flatten();
        entry.filter(|entry| matches!(entry.kind, Kind::File(Some(_)))).ok_or_else(|| stale(path))
    }

    fn listing(&mut self, path: &[u8]) -> Result<Arc<Listing>, Stop> {
        if self.in_hand(path, true).is_none() {
            self.ask(path, Want::Listing, b"")?;
        }
        match self.in_hand(path, true).as_ref().map(|fact| &fact.about) {
            Some(About::Listing(listing, _)) => Ok(listing.clone()),
            _ => Err(Stop::Home(format!("lists {}, which is not shared", String::from_utf8_lossy(path)))),
        }
    }

    fn open(&mut self, path: &[u8], entry: &Entry) -> Result<File, Stop> {
        let Kind::File(Some(digest)) = entry.kind else { return Err(stale(path)) };
        let expected = self.session.worker.store.contains(self.session.client, Digest(digest));
        // A first failure may be that of another job's request, for another file with the same bytes.
        for _ in 0..2 {
            if let Some(blob) = self.session.worker.store.get(self.session.client, Digest(digest))? {
                return Ok(blob.open()?);
            }
            if expected {
                tracing::warn!(digest = %Digest(digest), "a blob was damaged, and is fetched again");
                self.session
                    .outbox
                    .send(Message::Notice("its store had a damaged file, which is sent again".to_owned()));
            }
            let asked = Instant::now();
            let fetched = self.fetch(entry, Digest(digest))?;
            lock(&self.notes).waited += asked.elapsed();
            match fetched {
                Fetched::Blob(blob) => return Ok(blob.open()?),
                Fetched::Failed(why) => return Err(Stop::Fault(why)),
                Fetched::Changed => {}
            }
        }
        // The coordinator finds out from the reads which of its facts to take back.
        self.used(entry.id, Use::Content);
        Err(stale(path))
    }

    fn used(&mut self, id: u64, how: Use) {
        note_use(&mut lock(&self.notes).reads, id, how);
    }

    fn assumed_absent(&mut self, path: &[u8]) {
        self.note(0, proto::Use::Absent, path);
    }

    fn makes_directory(&mut self, path: &[u8]) {
        self.note(0, proto::Use::MakesDirectory, path);
    }

    /// Outputs stay in the store, so that the job that reads them next need not fetch them back.
    fn keep(&mut self, file: &mut File) -> io::Result<Content> {
        let blob = self.session.worker.store.insert(self.session.client, file)?;
        let content = Content { digest: blob.digest().0, size: blob.size() };
        lock(&self.notes).outputs.insert(blob.digest(), blob);
        Ok(content)
    }

    fn stands(&self, path: &[u8]) -> bool {
        let fact = self.in_hand(path, false).or_else(|| self.in_hand(split(path).0, true));
        fact.is_some_and(|fact| fact.standing)
    }

    fn era(&self) -> Option<u64> {
        lock(&self.session.facts).era
    }

    fn wants_conduct(&self) -> bool {
        self.wants_conduct
    }
}
