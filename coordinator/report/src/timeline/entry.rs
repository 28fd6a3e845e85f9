//! A finished job, as a line of the temporary file.

use serde::{Deserialize, Serialize};

/// In `ran`, for a run that came before its job's turn: it was used, or it was thrown away for `reason`.
pub(super) const AHEAD: &str = "ahead";
pub(super) const WASTED: &str = "wasted";

/// Times are seconds since 1970.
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
    pub fn is_early_run(&self) -> bool {
        self.ran == AHEAD || self.ran == WASTED
    }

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
