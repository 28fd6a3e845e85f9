//! The bounds on a makefile as a whole: the work that it causes, and the memory that it fills.
//!
//! Work is counted in steps, where it is done. Memory is measured, every so many steps, since a makefile can hold it
//! in more ways than could be counted. Only what is about to be taken all at once is counted beforehand.

use crate::limits::{MAX_MEMORY, MAX_WORK};
use crate::problem::Problem;

/// A step takes about as long as a plain line or expression: copying this many bytes, or going through this many.
pub(crate) const COPIED_PER_STEP: usize = 512;
pub(crate) const SCANNED_PER_STEP: usize = 32;
/// Finding and opening a file, listing a directory, printing a message, or starting a process.
pub(crate) const STEPS_PER_SYSTEM_TASK: usize = 200;

/// What the builder will need for each, beyond what the graph holds.
pub const BYTES_PER_SOURCE: usize = 16;
pub(crate) const BYTES_PER_NODE: usize = 128;

/// In so many steps, 16 MiB can be copied.
const STEPS_BETWEEN_CHECKS: u64 = 1 << 15;

pub(crate) struct Budget {
    spent: u64,
    /// The counts of steps at which memory is next measured, and at which work must have ended.
    next_check: u64,
    deadline: u64,
    /// The bytes that building the graph so far will take.
    promised: u64,
}

impl Default for Budget {
    fn default() -> Budget {
        Budget { spent: 0, next_check: STEPS_BETWEEN_CHECKS, deadline: MAX_WORK, promised: 0 }
    }
}

impl Budget {
    /// A makefile that is large in itself may take the longer.
    pub fn allow_for_text(&mut self, bytes: usize) {
        self.deadline += bytes as u64 / 2;
    }

    /// Where no refusal can be made. The next `Diagnostics::spend` makes it.
    #[inline]
    pub fn note(&mut self, steps: usize) {
        self.spent = self.spent.saturating_add(steps as u64);
    }

    #[inline]
    pub fn note_promise(&mut self, bytes: usize) {
        self.promised = self.promised.saturating_add(bytes as u64);
        self.note(bytes.div_ceil(COPIED_PER_STEP));
    }

    #[inline]
    pub fn is_check_due(&self) -> bool {
        self.spent >= self.next_check
    }

    pub fn renew(&mut self) {
        self.deadline = self.spent + MAX_WORK;
        self.promised = 0;
    }

    /// Whether the work so far is within bounds, and `wanted` more bytes of memory would be.
    pub fn check(&mut self, wanted: usize) -> Result<(), Problem<'static>> {
        self.next_check = self.spent.saturating_add(STEPS_BETWEEN_CHECKS);
        let limit = memory_limit();
        if resident_memory().saturating_add(self.promised).saturating_add(wanted as u64) > limit {
            return Err(Problem::TooMuchMemory { limit });
        }
        if self.spent > self.deadline { Err(Problem::TooMuchWork) } else { Ok(()) }
    }
}

/// Under `ulimit -v` or `-d`, two fifths of that: a list that grows takes address space for twice its size.
#[allow(unsafe_code)]
#[allow(clippy::unnecessary_cast, reason = "the type of a limit differs between systems")]
fn memory_limit() -> u64 {
    let share = |resource| {
        let mut limit = libc::rlimit { rlim_cur: libc::RLIM_INFINITY, rlim_max: libc::RLIM_INFINITY };
        // SAFETY: the pointer is valid. If the call fails, the limit stays infinite.
        unsafe { libc::getrlimit(resource, &mut limit) };
        limit.rlim_cur as u64 / 5 * 2
    };
    MAX_MEMORY.min(share(libc::RLIMIT_AS)).min(share(libc::RLIMIT_DATA))
}

/// In bytes.
#[allow(unsafe_code)]
fn resident_memory() -> u64 {
    let status = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
    if let Some(pages) = status.split(' ').nth(1).and_then(|pages| pages.parse::<u64>().ok()) {
        // SAFETY: it only asks.
        let page_size = unsafe { libc::sysconf(libc::_SC_PAGESIZE) };
        return pages * u64::try_from(page_size).unwrap_or(0);
    }
    // The peak serves less well, since it may be that of the program which started this one.
    // SAFETY: a zeroed `rusage` is valid, and so is the pointer to it.
    let peak = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_SELF, &mut usage);
        usage.ru_maxrss
    };
    u64::try_from(peak).unwrap_or(0) * if cfg!(target_vendor = "apple") { 1 } else { 1024 }
}
