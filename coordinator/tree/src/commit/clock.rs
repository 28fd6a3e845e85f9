//! One clock: outputs get their times from the file system that they land on, in the order written.
//!
//! The system's clock runs up to a tick ahead of a file system's, and a file stamped by it would look newer
//! than one that a local job writes just afterwards.

use std::fs::File;
use std::io;
use std::time::Duration;

use ferry_model::{Stamp, Status, Time};
use rustix::fs::{Timespec, Timestamps, UTIME_NOW};

/// Longer than any tick that is finer than a second.
const MOST_WAITS: u32 = 20;

pub struct Clock {
    /// A file that is touched to read the time.
    dial: File,
    now: Time,
    /// The worker's times, sorted. Each is a nanosecond later here than the one before.
    order: Vec<Time>,
}

impl Clock {
    pub fn read(dial: File, stamps: impl Iterator<Item = Stamp>) -> io::Result<Self> {
        let mut order: Vec<Time> = stamps
            .filter_map(|stamp| if let Stamp::Written(time) = stamp { Some(time) } else { None })
            .collect();
        order.sort_unstable();
        order.dedup();
        Ok(Self { now: touch(&dial)?, dial, order })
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
    pub fn catch_up(&self) {
        if self.order.len() > 1 && self.now.nanos != 0 {
            let last = self.nth(self.order.len() - 1);
            for _ in (0..MOST_WAITS).take_while(|_| touch(&self.dial).is_ok_and(|now| now < last)) {
                std::thread::sleep(Duration::from_millis(1));
            }
        }
    }
}

pub fn spec(time: Time) -> Timespec {
    Timespec { tv_sec: time.seconds, tv_nsec: time.nanos as _ }
}

pub const PRESENT: Timestamps = Timestamps {
    last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_NOW },
    last_modification: Timespec { tv_sec: 0, tv_nsec: UTIME_NOW },
};

fn touch(dial: &File) -> io::Result<Time> {
    rustix::fs::futimens(dial, &PRESENT)?;
    Ok(Status::from(&dial.metadata()?).modified)
}
