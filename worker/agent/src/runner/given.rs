//! The sandbox's view of a job's home, where nobody can be asked. A listing tells "absent" from "not sent",
//! and at the first thing that was not sent the job is stopped.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ferry_model::{Content, Holes, Snapshot, Use, bytes_of};
use ferry_proto::snapshots::{Index, Known, look_up};
use ferry_proto::{self as proto, Read, Want, sparse};
use ferry_sandbox::{Control, Origin, Stop};

use super::inputs::{self, Inputs};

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
    pub reads: Vec<Read>,
    pub missing: Option<proto::Look>,
}

impl Given {
    pub fn new(snapshots: Index, inputs: Inputs, control: Control, wants_trace: bool) -> Self {
        Self { snapshots, inputs, control, wants_trace, idlings: None, reads: Vec::new(), missing: None }
    }

    fn lack(&mut self, path: &[u8], want: Want, ahead: &[u8]) -> Stop {
        self.missing.get_or_insert(proto::Look::new(0, path, want, ahead));
        Stop::Cancelled
    }
}

impl Origin for &mut Given {
    fn entry(&mut self, path: &[u8], ahead: &[u8]) -> Result<Option<Arc<Snapshot>>, Stop> {
        match look_up(path, |path, listing| self.snapshots.get(path, listing)) {
            Known::Present(snapshot) => return Ok(Some(snapshot)),
            Known::Withheld(reason) => return Err(Stop::Home(reason)),
            Known::Absent(read) => read.add_to(&mut self.reads),
            // A temporary directory shows only its shared names. A name there may differ in each attempt,
            // so asking would never end, and the commit checks the guess.
            Known::NotShared => self.assumed_absent(path),
            Known::Nothing => return Err(self.lack(path, Want::Entry, ahead)),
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
        Read::new(id, how.into(), b"").add_to(&mut self.reads);
    }

    fn assumed_absent(&mut self, path: &[u8]) {
        self.reads.push(Read::new(0, proto::Use::Absent, path));
    }

    fn ensures_directory(&mut self, path: &[u8]) {
        self.reads.push(Read::new(0, proto::Use::MakesDirectory, path));
    }

    fn keep(&mut self, file: &mut File) -> Result<Content, Stop> {
        Ok(inputs::keep(file)?)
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
