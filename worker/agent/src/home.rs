//! The sandbox's view of a job's home: snapshots in hand where there are some, and else a question to the
//! coordinator. This runs on the slot's thread.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ferry_model::{Content, Holes, Snapshot, Use, bytes_of, split_path};
use ferry_proto::snapshots::{Index, Known, look_up};
use ferry_proto::{self as proto, Read, Want, sparse, to_coordinator::Message};
use ferry_sandbox::{Control, Origin, Stop};
use ferry_store::{Blob, Digest};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::mpsc;

use crate::fetch::Fetched;
use crate::session::Session;
use crate::volume::Promise;

/// What the slot's thread leaves for the attempt's task to send.
#[derive(Default)]
pub struct Notes {
    pub reads: Vec<Read>,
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
    pub control: Control,
    /// Room for the slot's copy of the file that was opened last, until it has been made.
    pub copying: Option<Promise>,
}

impl Home {
    fn in_hand(&self, path: &[u8], listing: bool) -> Option<Arc<Snapshot>> {
        let stable = || self.session.snapshots.lock().stable.get(path, listing);
        let snapshot = self.given.get(path, listing).or_else(stable)?;
        if self.wants_trace
            && let Some(snapshots) = &mut self.notes.lock().snapshots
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
        let look = proto::Look::new(self.attempt, path, want, ahead);
        self.session.worker.metrics.looks.inc();
        self.session.outbox.send(Message::Look(look));
        let asked = Instant::now();
        let snapshots = self.answers.blocking_recv().ok_or(Stop::Cancelled)?;
        self.notes.lock().waited += asked.elapsed();
        self.given.extend(snapshots);
        Ok(())
    }

    /// None if nothing in hand tells.
    fn known_entry(&mut self, path: &[u8]) -> Result<Option<Option<Arc<Snapshot>>>, Stop> {
        match look_up(path, |path, listing| self.in_hand(path, listing)) {
            Known::Present(snapshot) => return Ok(Some(Some(snapshot))),
            Known::Withheld(reason) => return Err(Stop::Home(reason)),
            Known::NotShared | Known::Nothing => return Ok(None),
            Known::Absent(read) => self.note(read),
        }
        Ok(Some(None))
    }

    fn note(&self, read: Read) {
        read.add_to(&mut self.notes.lock().reads);
    }

    /// The slot copies what it opens.
    fn open_blob(&mut self, blob: &Blob) -> Result<File, Stop> {
        self.copying = None;
        self.copying = self.session.worker.promise(blob.size())?;
        Ok(blob.open()?)
    }

    fn fetch(&mut self, entry: &Snapshot, digest: Digest) -> Result<Fetched, Stop> {
        let mut coming = self.session.fetcher.fetch(self.attempt, entry, digest);
        self.runtime.block_on(async {
            tokio::select! {
                fetched = coming.wait_for(Option::is_some) => fetched.ok().and_then(|fetched| fetched.clone()),
                _ = self.answers.recv() => None,
            }
            .ok_or(Stop::Cancelled)
        })
    }
}

impl Origin for Home {
    fn entry(&mut self, path: &[u8], ahead: &[u8]) -> Result<Option<Arc<Snapshot>>, Stop> {
        if let Some(entry) = self.known_entry(path)? {
            return Ok(entry);
        }
        self.ask(path, Want::Entry, ahead)?;
        self.known_entry(path)?.ok_or_else(|| Stop::stale(path))
    }

    fn peek(&self, path: &[u8]) -> Option<Option<Arc<Snapshot>>> {
        match look_up(path, |path, listing| self.in_hand(path, listing)) {
            Known::Present(snapshot) => Some(Some(snapshot)),
            Known::Absent(_) => Some(None),
            Known::Withheld(_) | Known::NotShared | Known::Nothing => None,
        }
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
        entry.filter(|entry| entry.state.digest().is_some()).ok_or_else(|| Stop::stale(path))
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
        let digest = entry.state.digest().ok_or_else(|| Stop::stale(path))?;
        let expected = self.session.worker.store.contains(self.session.client, digest);
        // A first failure may be that of another job's request, for another file with the same bytes.
        for _ in 0..2 {
            if let Some(blob) = self.session.worker.store.get(self.session.client, digest)? {
                return self.open_blob(&blob);
            }
            if expected {
                tracing::warn!(digest = proto::hex(&digest), "a blob was damaged, and is fetched again");
                let notice = "its store had a damaged file, which is sent again";
                self.session.outbox.send(Message::Notice(notice.to_owned()));
            }
            let asked = Instant::now();
            let fetched = self.fetch(entry, digest)?;
            self.notes.lock().waited += asked.elapsed();
            match fetched {
                Fetched::Blob(blob) => return self.open_blob(&blob),
                Fetched::Failed(stop) => return Err(stop),
                Fetched::Changed => {}
            }
        }
        // The coordinator finds out from the reads which of its snapshots to take back.
        self.used(entry.id, Use::Content);
        Err(Stop::stale(path))
    }

    fn used(&mut self, id: u64, how: Use) {
        self.copying = None;
        self.note(Read::new(id, how.into(), b""));
    }

    fn assumed_absent(&mut self, path: &[u8]) {
        self.note(Read::new(0, proto::Use::Absent, path));
    }

    fn ensures_directory(&mut self, path: &[u8]) {
        self.note(Read::new(0, proto::Use::MakesDirectory, path));
    }

    /// Outputs stay in the store, so that the job that reads them next need not fetch them back.
    fn keep(&mut self, file: &mut File) -> Result<Content, Stop> {
        // Many small outputs can fill the volume too, when the job has no process left to kill.
        if let Some(stop) = self.control.stopped() {
            return Err(stop);
        }
        let _room = self.session.worker.promise(file.metadata()?.len())?;
        let blob = self.session.worker.store.insert(self.session.client, file)?;
        let content = Content { digest: blob.digest(), size: blob.size(), offset: 0 };
        self.notes.lock().outputs.insert(blob.digest(), blob);
        Ok(content)
    }

    fn holes(&self, file: &File) -> io::Result<Option<Holes>> {
        sparse::holes_of(file)
    }

    fn is_stable(&self, path: &[u8]) -> bool {
        let snapshot = self.in_hand(path, false).or_else(|| self.in_hand(split_path(path).0, true));
        snapshot.is_some_and(|snapshot| snapshot.is_stable())
    }

    fn generation(&self) -> Option<u64> {
        self.session.snapshots.lock().stable_generation
    }

    fn wants_trace(&self) -> bool {
        self.wants_trace
    }
}
