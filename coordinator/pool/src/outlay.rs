//! What running ahead has cost, and what it has brought.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::{Duration, Instant};

/// Runs beyond these are counted, and left out of the timeline.
const MOST_RUNS: usize = 100_000;

/// An attempt of a guess.
#[derive(Clone, Debug)]
pub struct EarlyRun {
    pub target: OsString,
    pub dir: PathBuf,
    /// None for the local sandbox.
    pub worker: Option<String>,
    pub start: Instant,
    pub end: Instant,
    /// Why it was thrown away, if it was.
    pub waste: Option<String>,
}

#[derive(Debug, Default)]
pub struct Outlay {
    pub used: usize,
    pub wasted: usize,
    pub wasted_time: Duration,
    /// The guesses that the real build did not bear out, whether or not they had run.
    pub(crate) wrong: usize,
    pub runs: Vec<EarlyRun>,
}

impl Outlay {
    pub(crate) fn note(&mut self, run: EarlyRun, waste: Option<&str>) {
        match waste {
            None => self.used += 1,
            Some(_) => {
                self.wasted += 1;
                self.wasted_time += run.end - run.start;
            }
        }
        if self.runs.len() < MOST_RUNS {
            self.runs.push(EarlyRun { waste: waste.map(ferry_exec::printable), ..run });
        }
    }
}
