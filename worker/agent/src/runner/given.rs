//! The sandbox's view of a job's home, where nobody can be asked. A listing tells "absent" from "not sent",
//! and at the first thing that was not sent the job is stopped.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ferry_model::{Content, Holes, Kind, Snapshot, Use, bytes_of};
use ferry_proto::{self as proto, Want, sparse};
use ferry_sandbox::{Control, Origin, Stop};

use super::inputs::{self, Inputs};
use crate::home::note_use;
use crate::snapshots::{Index, Snapshots};

/// Home cannot check the reads of a job on a farm, so one that waited for another's file would wait for
/// ever. A job that has idled this often, and for this long, goes home.
const MOST_IDLINGS: u32 = 8;
const LONGEST_IDLING: Duration = Duration::from_secs(3);

pub struct Given {
    snapshots: Index,
    inputs: Inputs,
    control: Control,
    wants_trace: bool,
    /// How often the job has idled, and since when.
    idlings: Option<(u32, Instant)>,
    pub reads: Vec<proto::Read>,
    pub missing: Option<proto::Look>,
}

impl Given {
    /// None if a snapshot is malformed.
    pub fn new(
        messages: Vec<proto::Facts>,
        inputs: Inputs,
        control: Control,
        wants_trace: bool,
    ) -> Option<Self> {
        let mut snapshots = Index::default();
        for message in messages {
            for snapshot in Snapshots::default().learn(message).ok()? {
                snapshots.add(snapshot);
            }
        }
        Some(Self {
            snapshots,
            inputs,
            control,
            wants_trace,
            idlings: None,
            reads: Vec::new(),
            missing: None,
        })
    }

    fn lack(&mut self, path: &[u8], want: Want, ahead: &[u8]) -> Stop {
        let path = path.to_vec();
        let ahead = ahead.to_vec();
        self.missing.get_or_insert(proto::Look { path, want: want.into(), ahead, ..Default::default() });
        Stop::Cancelled
    }

    fn note(&mut self, snapshot: u64, how: proto::Use, name: &[u8]) {
        self.reads.push(proto::Read { fact: snapshot, how: how.into(), name: name.to_vec() });
    }
}

impl Origin for &mut Given {
    fn entry(&mut self, path: &[u8], ahead: &[u8]) -> Result<Option<Arc<Snapshot>>, Stop> {
        if let Some(snapshot) = self.snapshots.get(path, false) {
            return match &snapshot.state.kind {
                Kind::File(_) | Kind::Directory | Kind::Link(_) => Ok(Some(snapshot)),
                Kind::Withheld(reason) => Err(Stop::Home(reason.clone())),
                _ => {
                    self.used(snapshot.id, Use::Exists);
                    Ok(None)
                }
            };
        }
        let slash = path.iter().rposition(|&byte| byte == b'/').unwrap_or(0);
        let listing = self.snapshots.get(&path[..slash.max(1)], true);
        let name = &path[slash + 1..];
        match listing.as_deref().and_then(|snapshot| Some((snapshot.id, snapshot.state.listing()?))) {
            // A temporary directory shows only its shared names. A name there may differ in each attempt,
            // so asking would never end, and the commit checks the guess.
            Some((_, names)) if !names.has(name) && names.is_partial => self.assumed_absent(path),
            Some((id, names)) if !names.has(name) => self.note(id, proto::Use::Absent, name),
            _ => return Err(self.lack(path, Want::Entry, ahead)),
        }
        Ok(None)
    }

    fn new_name(&mut self, path: &[u8]) -> Result<Option<Arc<Snapshot>>, Stop> {
        if self.snapshots.get(path, false).is_some() {
            return self.entry(path, b"");
        }
        self.assumed_absent(path);
        Ok(None)
    }

    fn hashed(&mut self, path: &[u8]) -> Result<Arc<Snapshot>, Stop> {
        Err(self.lack(path, Want::Digest, b""))
    }

    fn listing(&mut self, path: &[u8]) -> Result<Arc<Snapshot>, Stop> {
        self.snapshots.get(path, true).ok_or_else(|| self.lack(path, Want::Listing, b""))
    }

    fn open(&mut self, entry: &Snapshot) -> Result<File, Stop> {
        let file = entry.state.digest().map(|digest| self.inputs.open(&digest)).transpose()?.flatten();
        file.ok_or_else(|| self.lack(bytes_of(&entry.path), Want::Digest, b""))
    }

    fn used(&mut self, id: u64, how: Use) {
        note_use(&mut self.reads, id, how);
    }

    fn assumed_absent(&mut self, path: &[u8]) {
        self.note(0, proto::Use::Absent, path);
    }

    fn ensures_directory(&mut self, path: &[u8]) {
        self.note(0, proto::Use::MakesDirectory, path);
    }

    fn keep(&mut self, file: &mut File) -> io::Result<Content> {
        inputs::keep(file)
    }

    fn holes(&self, file: &File) -> io::Result<Option<Holes>> {
        sparse::holes_of(file)
    }

    fn wants_trace(&self) -> bool {
        self.wants_trace
    }

    fn idles(&mut self) {
        let (count, since) = self.idlings.get_or_insert_with(|| (0, Instant::now()));
        *count = count.saturating_add(1);
        if *count >= MOST_IDLINGS && since.elapsed() > LONGEST_IDLING {
            self.control.stop(Stop::Home("keeps waiting, perhaps for another job's file".to_owned()));
        }
    }
}
