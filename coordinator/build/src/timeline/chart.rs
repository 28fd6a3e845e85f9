//! The recorded jobs, and all that is worked out from them before either form is written.

use serde::{Deserialize, Serialize};

use super::critical;
use super::tracks::{self, Track};

/// One finished job. Times are seconds since 1970.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(super) struct Entry {
    pub id: u64,
    /// Shared by the jobs that one make ran for one group of goals.
    pub make: u64,
    /// The job that started that make.
    pub parent: Option<u64>,
    /// The jobs that it waited for.
    pub after: Vec<u64>,
    /// Where no graph gives `after`, the files tell: what it is for, and what it is made from.
    pub makes: Option<String>,
    pub needs: Vec<String>,
    pub target: String,
    pub dir: String,
    pub ran: String,
    pub worker: Option<String>,
    pub reason: Option<String>,
    pub attempts: u32,
    pub status: i32,
    pub bytes_sent: u64,
    pub bytes_received: u64,
    /// When nothing held it back but the lack of a slot.
    pub ready: f64,
    pub start: f64,
    pub end: f64,
    /// How much of the time from `start` to `end` the script itself ran.
    pub run: f64,
}

impl Entry {
    pub fn took(&self) -> f64 {
        self.end - self.start
    }

    pub fn queued(&self) -> f64 {
        self.start - self.ready
    }

    pub fn transfer(&self) -> f64 {
        self.took() - self.run
    }

    /// Transfers come before, during and after the run. Only their sum is known, and it is drawn first.
    pub fn run_start(&self) -> f64 {
        self.end - self.run
    }

    pub fn place(&self) -> &str {
        match &self.worker {
            Some(worker) => worker,
            None if self.ran == "cache" => "cache",
            None => "this machine",
        }
    }
}

/// All that is drawn. Times are seconds from the start of the build.
pub(super) struct Chart {
    /// In the order of their ends.
    pub jobs: Vec<Entry>,
    pub length: f64,
    pub critical: critical::Path,
    pub tracks: Vec<Track>,
}

impl Chart {
    pub fn new(mut jobs: Vec<Entry>, began: f64, ended: f64) -> Chart {
        // The clock may have been set back meanwhile.
        let began = jobs.iter().map(|job| job.ready).fold(began, f64::min);
        for job in &mut jobs {
            (job.ready, job.start, job.end) = (job.ready - began, job.start - began, job.end - began);
            job.run = job.run.min(job.took());
        }
        jobs.sort_by(|one, other| one.end.total_cmp(&other.end));
        let length = jobs.iter().map(|job| job.end).fold(ended - began, f64::max);
        critical::tie(&mut jobs);
        Chart { critical: critical::find(&jobs), tracks: tracks::lay_out(&jobs), jobs, length }
    }

    /// Each moment at which the number of jobs that wait for a slot changes, with the new number.
    pub fn queue_lengths(&self) -> Vec<(f64, i64)> {
        let waited = self.jobs.iter().filter(|job| job.queued() > 0.0);
        let mut changes: Vec<_> = waited.flat_map(|job| [(job.ready, 1), (job.start, -1)]).collect();
        changes.sort_by(|one, other| one.0.total_cmp(&other.0));
        let mut length = 0;
        let at_once = changes.chunk_by(|one, next| one.0 == next.0).map(|changes| {
            length += changes.iter().map(|(_, change)| change).sum::<i64>();
            (changes[0].0, length)
        });
        at_once.collect()
    }
}
