//! How far away a worker is. Load on either machine only ever lengthens a round trip, so the shortest one seen
//! is the best guess.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// A link with a longer round trip is seldom fast enough to outrun zstd, and leaves slots idle between jobs.
const FAR: Duration = Duration::from_millis(4);

pub struct Distance(AtomicU64);

impl Distance {
    pub(super) fn new(round_trip: Duration) -> Self {
        Self(micros(round_trip).into())
    }

    pub fn round_trip(&self) -> Duration {
        Duration::from_micros(self.0.load(Relaxed))
    }

    pub(super) fn is_far(&self) -> bool {
        self.round_trip() > FAR
    }

    /// Takes in the time of anything that needed a round trip. True if that shows a far worker to be near.
    pub(super) fn observe(&self, took: Duration) -> bool {
        self.0.fetch_min(micros(took), Relaxed) > micros(FAR) && !self.is_far()
    }
}

fn micros(time: Duration) -> u64 {
    time.as_micros().try_into().unwrap_or(u64::MAX)
}
