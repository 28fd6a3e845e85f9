//! Modification times, to the nanosecond.

use std::time::{SystemTime, UNIX_EPOCH};

const SECOND: i64 = 1_000_000_000;

/// Nanoseconds since 1970. A missing file is older than all others.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mtime(i64);

impl Mtime {
    pub const MISSING: Mtime = Mtime(i64::MIN);
    /// Of a target that was made and left no file to ask.
    pub const JUST_MADE: Mtime = Mtime(i64::MAX);

    /// Of a file that is to count as older than all others.
    pub const OLDEST: Mtime = Mtime(i64::MIN + 1);

    pub fn new(seconds: i64, nanoseconds: i64) -> Mtime {
        Mtime(seconds.saturating_mul(SECOND).saturating_add(nanoseconds).clamp(i64::MIN + 1, i64::MAX - 1))
    }

    pub fn of(file: &[u8]) -> Mtime {
        Mtime::from_stat(rustix::fs::stat(file))
    }

    #[allow(clippy::unnecessary_cast, reason = "the fields' types differ between systems")]
    pub fn from_stat(stat: rustix::io::Result<rustix::fs::Stat>) -> Mtime {
        stat.map_or(Mtime::MISSING, |stat| Mtime::new(stat.st_mtime as i64, stat.st_mtime_nsec as i64))
    }

    pub fn now() -> Mtime {
        let since = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Mtime::new(since.as_secs() as i64, since.subsec_nanos().into())
    }

    pub fn exists(self) -> bool {
        self != Mtime::MISSING
    }

    pub fn seconds(self) -> i64 {
        self.0.div_euclid(SECOND)
    }

    /// The last instant of the second that an archive records for a member.
    pub fn end_of_second(seconds: i64) -> Mtime {
        Mtime::new(seconds, SECOND - 1)
    }

    pub fn start_of_second(self) -> Mtime {
        if self.exists() && self != Mtime::JUST_MADE { Mtime::new(self.seconds(), 0) } else { self }
    }

    pub fn set_on(self, file: &[u8]) -> rustix::io::Result<()> {
        use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_OMIT};
        let times = Timestamps {
            last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
            last_modification: Timespec { tv_sec: self.seconds(), tv_nsec: self.0.rem_euclid(SECOND) as _ },
        };
        rustix::fs::utimensat(CWD, file, &times, AtFlags::empty())
    }
}

impl Default for Mtime {
    fn default() -> Mtime {
        Mtime::MISSING
    }
}

/// Gives a file the present time, and creates it if need be.
pub(crate) fn touch_file(file: &[u8]) -> std::io::Result<()> {
    use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_NOW, utimensat};
    let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
    match utimensat(CWD, file, &Timestamps { last_access: now, last_modification: now }, AtFlags::empty()) {
        Err(rustix::io::Errno::NOENT) => {
            std::fs::File::options().append(true).create(true).open(crate::path(file)).map(drop)
        }
        touched => Ok(touched?),
    }
}
