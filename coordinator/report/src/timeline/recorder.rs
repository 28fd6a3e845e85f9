//! Appends each make's jobs to the build's temporary file, and turns that into the timeline at the end.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use ferry_exec::{EarlyRun, Ticket, cause};

use super::chart::Chart;
use super::entry::{AHEAD, Entry, WASTED};
use super::{page, perfetto};
use crate::record::{Record, Ties, seconds_now};

/// Holds `PARTS:FILE`: the temporary file of the timeline that a make above has begun, and what it is for.
const PARTS: &str = "FERRY_TIMELINE_PARTS";
/// The job that a process descends from.
const PARENT: &str = "FERRY_TIMELINE_JOB";

/// Ids stay below 2^53, so that they are exact wherever JSON's numbers are doubles.
fn new_id() -> u64 {
    fastrand::u64(1..1 << 52)
}

/// What only the make that began the timeline has.
struct Outcome {
    file: File,
    name: PathBuf,
    parts: tempfile::TempPath,
    began: f64,
}

pub struct Timeline {
    parts: File,
    outcome: Option<Outcome>,
    parent: Option<u64>,
    /// A job's id is this plus its ticket.
    first_id: u64,
    make: u64,
    make_began: f64,
}

impl Timeline {
    /// Joins the timeline that a make above has begun for `file`, or else begins it.
    pub fn open(file: &Path) -> io::Result<Timeline> {
        if let Some(joined) = Timeline::join(file) {
            return Ok(joined);
        }
        let output = File::create(file)?;
        let temporary = tempfile::Builder::new().prefix("ferry-timeline").append(true).tempfile();
        let explain = |error| {
            let dir = std::env::temp_dir();
            io::Error::other(format!("no temporary file can be made in {}: {}", dir.display(), cause(&error)))
        };
        let (parts, name) = temporary.map_err(explain)?.into_parts();
        let outcome = Outcome { file: output, name: file.to_owned(), parts: name, began: seconds_now() };
        Ok(Timeline { outcome: Some(outcome), ..Timeline::over(parts, None) })
    }

    pub fn join(file: &Path) -> Option<Timeline> {
        let value = std::env::var_os(PARTS)?;
        let parts = value.as_bytes().strip_suffix(file.as_os_str().as_bytes())?.strip_suffix(b":")?;
        let parts = File::options().append(true).open(std::ffi::OsStr::from_bytes(parts)).ok()?;
        Some(Timeline::over(parts, std::env::var(PARENT).ok().and_then(|id| id.parse().ok())))
    }

    fn over(parts: File, parent: Option<u64>) -> Timeline {
        Timeline { parts, outcome: None, parent, first_id: new_id(), make: 0, make_began: seconds_now() }
    }

    /// What the make that began the timeline must put in the environment of all that it starts.
    pub fn variable(&self) -> Option<(Vec<u8>, Vec<u8>)> {
        let Outcome { name, parts, .. } = self.outcome.as_ref()?;
        Some((PARTS.into(), [parts.as_os_str().as_bytes(), b":", name.as_os_str().as_bytes()].concat()))
    }

    /// What a local job needs in its environment, for its sub-makes to say whose they are.
    pub fn variable_for(&self, ticket: Ticket) -> (Vec<u8>, Vec<u8>) {
        (PARENT.into(), (self.first_id + ticket.0).to_string().into())
    }

    /// Tickets start again from one.
    pub fn renumber(&mut self) {
        self.first_id = new_id();
    }

    /// The jobs from here on are a make of their own, which follows all before it. Processes that give
    /// the same `name` count as one make.
    pub fn begin_make(&mut self, name: Option<u64>) {
        self.make = name.map_or_else(new_id, |name| name ^ self.parent.unwrap_or_default());
        self.make_began = seconds_now();
    }

    pub fn add(&mut self, record: &Record<'_>) -> io::Result<()> {
        let Some(status) = record.status() else { return Ok(()) };
        let text = |path: &Path| path.to_string_lossy().into_owned();
        let (ran, worker, reason) = record.ran.describe();
        let end = record.end.max(record.start);
        let mut entry = Entry {
            id: self.first_id + record.ticket.0,
            make: self.make,
            parent: self.parent,
            target: record.target.to_str_lossy().into_owned(),
            dir: record.directory.to_str_lossy().into_owned(),
            ran: ran.to_owned(),
            worker: worker.map(str::to_owned),
            reason: reason.map(str::to_owned),
            attempts: record.attempts(),
            status,
            bytes_sent: record.travel.bytes_sent,
            bytes_received: record.travel.bytes_received,
            ready: self.make_began.min(record.start),
            start: record.start,
            end,
            run: record.run_seconds().unwrap_or(f64::MAX).min(end - record.start),
            ..Entry::default()
        };
        match record.ties {
            Ties::Tickets(after) => entry.after = after.iter().map(|other| self.first_id + other.0).collect(),
            Ties::Files { makes, needs } => {
                entry.makes = Some(text(makes));
                entry.needs = needs.iter().map(|path| text(path)).collect();
            }
        }
        self.write(&entry)
    }

    pub fn add_early_run(&mut self, run: &EarlyRun) -> io::Result<()> {
        let [start, end] = [run.start, run.end].map(|micros| micros as f64 / 1e6);
        self.write(&Entry {
            id: new_id(),
            target: run.target.to_string_lossy().into_owned(),
            dir: run.dir.to_string_lossy().into_owned(),
            ran: if run.waste.is_some() { WASTED } else { AHEAD }.to_owned(),
            worker: run.worker.clone(),
            reason: run.waste.clone(),
            attempts: 1,
            ready: start,
            start,
            end,
            run: end - start,
            ..Entry::default()
        })
    }

    fn write(&mut self, entry: &Entry) -> io::Result<()> {
        let mut line = serde_json::to_vec(entry)?;
        line.push(b'\n');
        self.parts.write_all(&line)
    }

    /// Writes the file, if this make began it. The error is a line for the user.
    pub fn finish(self) -> Result<(), String> {
        let Some(Outcome { mut file, name, parts, began }) = self.outcome else { return Ok(()) };
        // By its descriptor, since a job may have emptied the temporary directory.
        let mut recorded = self.parts;
        let mut write = || {
            io::Seek::rewind(&mut recorded)?;
            let lines = BufReader::new(&recorded).split(b'\n').collect::<io::Result<Vec<_>>>()?;
            let entries = lines.iter().filter_map(|line| serde_json::from_slice(line).ok()).collect();
            let chart = Chart::new(entries, began, seconds_now());
            let is_page = name.extension().is_some_and(|suffix| suffix.eq_ignore_ascii_case("html"));
            file.write_all(if is_page { page::render(&chart) } else { perfetto::render(&chart) }.as_bytes())
        };
        let written = write();
        drop(parts);
        written.map_err(|error| format!("cannot write the timeline {}: {}", name.display(), cause(&error)))
    }
}
