//! What is known of a job that has ended.

use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use ferry_exec::{Exit, Ran, Ticket, Travel};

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
