//! The sandbox's view of a job's home: snapshots in hand where there are some, and else a question to the
//! coordinator. This runs on the slot's thread.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ferry_model::{Content, Holes, Kind, Snapshot, Use, bytes_of};
use ferry_proto::{self as proto, Want, sparse, to_coordinator::Message};
use ferry_sandbox::{Origin, Stop};
use ferry_store::{Blob, Digest};
use tokio::runtime::Handle;
use tokio::sync::mpsc;

use crate::fetch::Fetched;
use crate::lock;
use crate::session::Session;
use crate::snapshots::Index;

/// What the slot's thread leaves for the attempt's task to send.
#[derive(Default)]
pub struct Notes {
    pub reads: Vec<proto::Read>,
    pub outputs: HashMap<Digest, Blob>,
    /// The snapshots that the reads name, if the result may be kept.
    pub snapshots: Option<HashMap<u64, Arc<Snapshot>>>,
    /// For the coordinator's answers and files.
    pub waited: Duration,
}

pub struct Home {
    pub session: Arc<Session>,
    pub attempt: u64,
    /// The snapshots that were given to this attempt.
    pub given: Index,
    /// Closes when the attempt is cancelled.
    pub answers: mpsc::Receiver<Vec<Arc<Snapshot>>>,
    pub notes: Arc<Mutex<Notes>>,
    pub runtime: Handle,
    pub wants_trace: bool,
}

impl Home {
    fn in_hand(&self, path: &[u8], listing: bool) -> Option<Arc<Snapshot>> {
        let snapshot = self
            .given
            .get(path, listing)
            .or_else(|| lock(&self.session.snapshots).stable.get(path, listing))?;
        if self.wants_trace
            && let Some(snapshots) = &mut lock(&self.notes).snapshots
        {
            snapshots.insert(snapshot.id, snapshot.clone());
        }
        Some(snapshot)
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
        let snapshots = self.answers.blocking_recv().ok_or(Stop::Cancelled)?;
        lock(&self.notes).waited += asked.elapsed();
        for snapshot in snapshots {
            self.given.add(snapshot);
        }
        Ok(())
    }

    /// None if nothing in hand tells.
    fn known_entry(&mut self, path: &[u8]) -> Result<Option<Option<Arc<Snapshot>>>, Stop> {
        if let Some(snapshot) = self.in_hand(path, false) {
            return match &snapshot.state.kind {
                Kind::File(_) | Kind::Directory | Kind::Link(_) => Ok(Some(Some(snapshot))),
                Kind::Withheld(reason) => Err(Stop::Home(reason.clone())),
                _ => {
                    self.used(snapshot.id, Use::Exists);
                    Ok(Some(None))
                }
            };
        }
        let (directory, name) = split(path);
        if let Some(listing) = self.in_hand(directory, true)
            && listing
                .state
                .listing()
                .is_some_and(|names| !name.is_empty() && !names.is_partial && !names.has(name))
        {
            self.note(listing.id, proto::Use::Absent, name);
            return Ok(Some(None));
        }
        Ok(None)
    }

    fn note(&self, snapshot: u64, how: proto::Use, name: &[u8]) {
        lock(&self.notes).reads.push(proto::Read { fact: snapshot, how: how.into(), name: name.to_vec() });
    }

    fn fetch(&mut self, entry: &Snapshot, digest: Digest) -> Result<Fetched, Stop> {
        let mut coming = self.session.fetcher.fetch(self.attempt, entry.id, digest, entry.state.status.size);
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
    let how = proto::Use::from(how);
    match reads.last_mut() {
        // Most files are looked up and then opened, and the second use includes the first.
        Some(last) if last.fact == id && last.name.is_empty() => last.how = how.into(),
        _ => reads.push(proto::Read { fact: id, how: how.into(), name: Vec::new() }),
    }
}

impl Origin for Home {
    fn entry(&mut self, path: &[u8], ahead: &[u8]) -> Result<Option<Arc<Snapshot>>, Stop> {
        if let Some(entry) = self.known_entry(path)? {
            return Ok(entry);
        }
        self.ask(path, Want::Entry, ahead)?;
        self.known_entry(path)?.ok_or_else(|| stale(path))
    }

    fn new_name(&mut self, path: &[u8]) -> Result<Option<Arc<Snapshot>>, Stop> {
        Ok(self.known_entry(path)?.unwrap_or_else(|| {
            self.assumed_absent(path);
            None
        }))
    }

    fn hashed(&mut self, path: &[u8]) -> Result<Arc<Snapshot>, Stop> {
        self.ask(path, Want::Digest, b"")?;
        let entry = self.known_entry(path)?.flatten();
        entry.filter(|entry| entry.state.digest().is_some()).ok_or_else(|| stale(path))
    }

    fn listing(&mut self, path: &[u8]) -> Result<Arc<Snapshot>, Stop> {
        if self.in_hand(path, true).is_none() {
            self.ask(path, Want::Listing, b"")?;
        }
        let unshared = || Stop::Home(format!("lists {}, which is not shared", String::from_utf8_lossy(path)));
        self.in_hand(path, true).ok_or_else(unshared)
    }

    fn open(&mut self, entry: &Snapshot) -> Result<File, Stop> {
        let path = bytes_of(&entry.path);
        let digest = entry.state.digest().ok_or_else(|| stale(path))?;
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
        // The coordinator finds out from the reads which of its snapshots to take back.
        self.used(entry.id, Use::Content);
        Err(stale(path))
    }

    fn used(&mut self, id: u64, how: Use) {
        note_use(&mut lock(&self.notes).reads, id, how);
    }

    fn assumed_absent(&mut self, path: &[u8]) {
        self.note(0, proto::Use::Absent, path);
    }

    fn ensures_directory(&mut self, path: &[u8]) {
        self.note(0, proto::Use::MakesDirectory, path);
    }

    /// Outputs stay in the store, so that the job that reads them next need not fetch them back.
    fn keep(&mut self, file: &mut File) -> io::Result<Content> {
        let blob = self.session.worker.store.insert(self.session.client, file)?;
        let content = Content { digest: blob.digest().0, size: blob.size(), offset: 0 };
        lock(&self.notes).outputs.insert(blob.digest(), blob);
        Ok(content)
    }

    fn holes(&self, file: &File) -> io::Result<Option<Holes>> {
        sparse::holes_of(file)
    }

    fn is_stable(&self, path: &[u8]) -> bool {
        let snapshot = self.in_hand(path, false).or_else(|| self.in_hand(split(path).0, true));
        snapshot.is_some_and(|snapshot| snapshot.is_stable())
    }

    fn generation(&self) -> Option<u64> {
        lock(&self.session.snapshots).stable_generation
    }

    fn wants_trace(&self) -> bool {
        self.wants_trace
    }
}
