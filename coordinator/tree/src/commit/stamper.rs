//! One clock: outputs get their times from the file system that they land on, in the order written.
//!
//! The system's clock runs up to a tick ahead of a file system's, and a file stamped by it would look newer
//! than one that a local job writes just afterwards.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use ferry_model::{Stamp, Time};

use crate::file_system::{Clock, OpenFile, Times};

/// Longer than any tick that is finer than a second.
const MOST_WAITS: u32 = 20;

pub struct Stamper {
    /// A file that is touched to read the time.
    probe: Arc<dyn OpenFile>,
    now: Time,
    /// The worker's times, sorted. Each is a nanosecond later here than the one before.
    order: Vec<Time>,
}

impl Stamper {
    pub fn read(probe: Arc<dyn OpenFile>, stamps: impl Iterator<Item = Stamp>) -> io::Result<Self> {
        let mut order: Vec<Time> = stamps
            .filter_map(|stamp| if let Stamp::Written(time) = stamp { Some(time) } else { None })
            .collect();
        order.sort_unstable();
        order.dedup();
        Ok(Self { now: touch(&*probe)?, probe, order })
    }

    /// With this machine's time in the place of the worker's.
    pub fn ours(&self, stamp: Stamp) -> Stamp {
        match stamp {
            Stamp::Written(time) => {
                Stamp::Written(self.nth(self.order.partition_point(|&other| other < time)))
            }
            _ => stamp,
        }
    }

    fn nth(&self, rank: usize) -> Time {
        let later = Duration::new(0, self.now.nanos) + Duration::from_nanos(rank as u64);
        Time { seconds: self.now.seconds + later.as_secs() as i64, nanos: later.subsec_nanos() }
    }

    /// Waits until the file system has reached the last time given out, so that nothing later looks older.
    pub fn catch_up(&self, clock: &dyn Clock) {
        if self.order.len() > 1 && self.now.nanos != 0 {
            let last = self.nth(self.order.len() - 1);
            for _ in (0..MOST_WAITS).take_while(|_| touch(&*self.probe).is_ok_and(|now| now < last)) {
                clock.sleep(Duration::from_millis(1));
            }
        }
    }
}

fn touch(probe: &dyn OpenFile) -> io::Result<Time> {
    probe.set_times(Times::Present)?;
    Ok(probe.status()?.modified)
}
