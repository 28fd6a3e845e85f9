//! The files in which jobs are recorded: `--report` and `-T`. All makes of a build append to the same
//! file, each line with one write.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use bstr::ByteSlice;
use ferry_exec::{Exit, Ran, Ticket, Travel};

/// The version of the report's lines. Fields may be added without a change to it.
const REPORT_VERSION: u32 = 1;

pub fn seconds_now() -> f64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0.0, |since| since.as_secs_f64())
}

/// How a job is tied to the others.
pub enum Ties<'a> {
    Tickets(&'a [Ticket]),
    Files { makes: &'a Path, needs: &'a [PathBuf] },
}

pub struct Record<'a> {
    pub ticket: Ticket,
    pub target: &'a [u8],
    pub directory: &'a [u8],
    pub ran: &'a Ran,
    pub travel: Travel,
    /// None for a recipe that another make ran by itself, whose status and times are not known.
    pub exit: Option<Exit>,
    pub start: f64,
    pub end: f64,
    pub ties: Ties<'a>,
}

impl Record<'_> {
    pub fn attempts(&self) -> u32 {
        self.travel.attempts + u32::from(matches!(self.ran, Ran::Local { .. }))
    }

    pub fn status(&self) -> Option<i32> {
        match self.exit? {
            Exit::Code(code) => Some(code),
            Exit::Signal(signal) => Some(128 + signal),
        }
    }

    /// How long the script itself ran, where that is less than the job's whole time.
    pub fn run_seconds(&self) -> Option<f64> {
        match self.ran {
            Ran::Cache { .. } => Some(0.0),
            Ran::Local { .. } => None,
            Ran::Remote { .. } => Some(self.travel.run_micros as f64 / 1e6),
        }
    }
}

pub struct Report(File);

impl Report {
    /// The top make starts the file afresh.
    pub fn open(file: &Path, is_top: bool) -> io::Result<Report> {
        let opened = File::options().append(true).create(true).open(file)?;
        if is_top && opened.metadata()?.is_file() {
            opened.set_len(0)?;
        }
        Ok(Report(opened))
    }

    pub fn add(&mut self, record: &Record<'_>) -> io::Result<()> {
        let (ran, worker, reason) = record.ran.describe();
        let line = serde_json::json!({
            "version": REPORT_VERSION,
            "target": record.target.to_str_lossy(),
            "dir": record.directory.to_str_lossy(),
            "ran": ran,
            "worker": worker,
            "reason": reason,
            "attempts": record.attempts(),
            "status": record.status(),
            "start": record.start,
            "end": record.end,
            "bytes_sent": record.travel.bytes_sent,
            "bytes_received": record.travel.bytes_received,
        });
        self.0.write_all(format!("{line}\n").as_bytes())
    }
}

/// The log of `-T`, in bmake's columns: time, jobs running, event, process, directory, target.
pub struct Trace(File);

impl Trace {
    pub fn open(file: &Path) -> io::Result<Trace> {
        File::options().append(true).create(true).open(file).map(Trace)
    }

    pub fn add(&mut self, running: usize, event: &str, directory: &[u8], target: &[u8]) -> io::Result<()> {
        let head = format!("{:.6} {running} {event} {} ", seconds_now(), std::process::id());
        let gap = if target.is_empty() { "" } else { " " };
        self.0.write_all(&[head.as_bytes(), directory, gap.as_bytes(), target, b"\n"].concat())
    }
}
