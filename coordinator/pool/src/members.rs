//! The workers that are in the pool: their names, their distance, and which of them are set aside for a time.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use crate::ids::WorkerId;
use crate::place::Distance;

/// A connection with a longer round trip is seldom fast enough to outrun zstd, and leaves slots idle between jobs.
pub const FAR: Duration = Duration::from_millis(4);
const SET_ASIDE: Duration = Duration::from_secs(10);

#[derive(Clone, Debug)]
pub struct Member {
    pub name: String,
    /// The shortest seen. Load on either machine only ever lengthens one.
    pub round_trip: Duration,
    pub takes_staged: bool,
    /// All that it has, whatever this build's share is.
    pub slots: usize,
    /// A farm cannot ask for a file while a job runs.
    pub is_farm: bool,
}

impl Member {
    pub(crate) fn distance(&self) -> Distance {
        match self.takes_staged {
            false => Distance::Unknown,
            true if self.round_trip > FAR => Distance::Far,
            true => Distance::Near,
        }
    }
}

#[derive(Default)]
pub struct Members {
    pub all: BTreeMap<WorkerId, Member>,
    /// With when each gets another chance, the earliest first.
    set_aside: VecDeque<(WorkerId, Instant)>,
}

impl Members {
    pub fn shortest_round_trip(&self) -> Duration {
        self.all.values().map(|member| member.round_trip).min().unwrap_or_default()
    }

    /// For less than `require`'s `patience`, so that a pool's only worker gets another chance in time.
    pub fn set_aside(&mut self, worker: WorkerId, now: Instant, patience: Duration) {
        self.set_aside.push_back((worker, now + SET_ASIDE.min(patience * 2 / 3)));
    }

    /// A worker whose time aside is over.
    pub fn next_to_pardon(&mut self, now: Instant) -> Option<WorkerId> {
        self.set_aside.pop_front_if(|(_, until)| *until <= now).map(|(worker, _)| worker)
    }
}
