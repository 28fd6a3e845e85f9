//! The files in which jobs are recorded: `--report`, `--timeline` and `-T`. All makes of a build append to the same
//! file, each line with one write. A file that cannot be written is given up, and the build goes on.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use bstr::ByteSlice;
use ferry_exec::{EarlyRun, cause};

use crate::console::Console;
use crate::record::{Record, seconds_now};
use crate::timeline::Timeline;

/// The version of the report's lines. Fields may be added without a change to it.
const REPORT_VERSION: u32 = 1;

#[derive(Default)]
pub struct Records {
    pub report: Option<Report>,
    pub timeline: Option<Timeline>,
    /// The log of `-T`, open to append to.
    pub trace: Option<File>,
}

impl Records {
    pub fn add(&mut self, record: &Record<'_>, console: &mut Console) {
        if let Some(Err(error)) = self.report.as_mut().map(|report| report.add(record)) {
            self.report = None;
            console.warn(format!("cannot write the file of --report: {}", cause(&error)));
        }
        self.add_to_timeline(|timeline| timeline.add(record), console);
    }

    pub fn add_early_runs(&mut self, runs: &[EarlyRun], console: &mut Console) {
        self.add_to_timeline(|timeline| runs.iter().try_for_each(|run| timeline.add_early_run(run)), console);
    }

    fn add_to_timeline(&mut self, add: impl FnOnce(&mut Timeline) -> io::Result<()>, console: &mut Console) {
        if let Some(Err(error)) = self.timeline.as_mut().map(add) {
            self.timeline = None;
            console.warn(format!("cannot record jobs for --timeline: {}", cause(&error)));
        }
    }

    /// Adds a line in bmake's columns: time, jobs running, event, process, directory, target.
    pub fn trace(&mut self, running: usize, event: &str, dir: &[u8], target: &[u8], console: &mut Console) {
        let Some(file) = &mut self.trace else { return };
        let head = format!("{:.6} {running} {event} {} ", seconds_now(), std::process::id());
        let gap = if target.is_empty() { "" } else { " " };
        if let Err(error) = file.write_all(&[head.as_bytes(), dir, gap.as_bytes(), target, b"\n"].concat()) {
            self.trace = None;
            console.warn(format!("cannot write the file of -T: {}", cause(&error)));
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

    fn add(&mut self, record: &Record<'_>) -> io::Result<()> {
        let (ran, worker, reason) = record.ran.describe();
        let line = serde_json::json!({
            "version": REPORT_VERSION,
            "target": record.target.to_str_lossy(),
            "dir": record.directory.to_str_lossy(),
            "ran": ran,
            "worker": worker,
            "reason": reason,
            "attempts": record.attempts(),
            "ahead": record.travel.ran_ahead,
            "wasted": record.travel.wasted,
            "status": record.status(),
            "start": record.start,
            "end": record.end,
            "bytes_sent": record.travel.bytes_sent,
            "bytes_received": record.travel.bytes_received,
        });
        self.0.write_all(format!("{line}\n").as_bytes())
    }
}
