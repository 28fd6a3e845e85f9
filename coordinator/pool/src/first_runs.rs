//! The first job of each kind runs at home, traced, to show a farm what such jobs read. The others wait for it.

use std::time::{Duration, Instant};

use foldhash::HashMap;

/// The first job may be slow, or be waiting for a like job's file. So after each such wait one more job joins it.
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FirstRun {
    /// The job that asks is to be one.
    Wanted,
    UnderWay {
        until: Instant,
    },
    /// Whether or not anything was learnt from it.
    Over,
}

#[derive(Default)]
pub struct FirstRuns(HashMap<u64, FirstRun>);

impl FirstRuns {
    pub fn of(&self, kind: u64, now: Instant) -> FirstRun {
        match self.0.get(&kind) {
            Some(FirstRun::UnderWay { until }) if *until <= now => FirstRun::Wanted,
            Some(run) => *run,
            None => FirstRun::Wanted,
        }
    }

    pub fn begin(&mut self, kind: u64, now: Instant) {
        self.0.insert(kind, FirstRun::UnderWay { until: now + PATIENCE });
    }

    pub fn end(&mut self, kind: u64) {
        self.0.insert(kind, FirstRun::Over);
    }
}
