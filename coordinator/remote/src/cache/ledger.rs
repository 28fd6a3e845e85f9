//! The count of a cache's bytes, and the lock that builds take to change it or to trim.

use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use rustix::fs::OFlags;

use super::audience::Audience;

/// A build that has been stopped may hold the lock for ever.
const PATIENCE: Duration = Duration::from_secs(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(20);
const DIGITS: usize = 20;

pub struct Ledger {
    path: PathBuf,
    /// Whether the last wait was in vain, so that each later job need not wait too. This process's threads queue here.
    is_stuck: Mutex<bool>,
}

pub struct Locked<'l> {
    file: File,
    _turn: MutexGuard<'l, bool>,
}

impl Ledger {
    pub fn at(path: PathBuf) -> Self {
        Self { path, is_stuck: Mutex::new(false) }
    }

    pub fn lock(&self, audience: Audience) -> io::Result<Locked<'_>> {
        let mut is_stuck = self.is_stuck.lock();
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(false).mode(0o600);
        let file = options.custom_flags(OFlags::NOFOLLOW.bits().cast_signed()).open(&self.path)?;
        audience.open_file(&self.path)?;
        let began = Instant::now();
        loop {
            match file.try_lock() {
                Ok(()) => break,
                Err(TryLockError::Error(error)) => return Err(error),
                Err(TryLockError::WouldBlock) if *is_stuck || began.elapsed() > PATIENCE => {
                    *is_stuck = true;
                    let cause = format!("another process keeps the lock on {}", self.path.display());
                    return Err(io::Error::new(io::ErrorKind::ResourceBusy, cause));
                }
                Err(TryLockError::WouldBlock) => std::thread::sleep(began.elapsed().min(LONGEST_PAUSE)),
            }
        }
        *is_stuck = false;
        Ok(Locked { file, _turn: is_stuck })
    }
}

impl Locked<'_> {
    pub fn total(&self) -> Option<u64> {
        let mut text = [0; DIGITS];
        self.file.read_exact_at(&mut text, 0).ok()?;
        std::str::from_utf8(&text).ok()?.parse().ok()
    }

    pub fn set(&self, total: u64) -> io::Result<()> {
        self.file.write_all_at(format!("{total:0DIGITS$}\n").as_bytes(), 0)
    }
}

impl Drop for Locked<'_> {
    /// Closing is not enough: a child between `fork` and `exec` shares the lock.
    fn drop(&mut self) {
        let _ = self.file.unlock();
    }
}
