//! The descriptors that a child of this process would inherit, and that a job anywhere else cannot have.
#![allow(unsafe_code)]

use std::os::fd::RawFd;

use rustix::fs::{FileType, fstat, stat};

/// Where no directory lists the open descriptors, these many are tried.
const MOST_TRIED: RawFd = 1024;

/// Whether a child could read anything from this process's standard input.
fn has_input() -> bool {
    let Ok(input) = fstat(rustix::stdio::stdin()) else { return false };
    let is_device = FileType::from_raw_mode(input.st_mode) == FileType::CharacterDevice;
    !(is_device && stat("/dev/null").is_ok_and(|null| null.st_rdev == input.st_rdev))
}

/// In order: 0 if there is input, and those above 2. All that ferry opens for itself is closed when a child starts,
/// but for a jobserver.
pub fn descriptors() -> Vec<u32> {
    let mut numbers: Vec<RawFd> = match std::fs::read_dir("/proc/self/fd") {
        Ok(entries) => entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()).collect(),
        Err(_) => (0..MOST_TRIED).collect(),
    };
    // SAFETY: asking for the flags of any number is harmless.
    numbers.retain(|&number| number > 2 && unsafe { libc::fcntl(number, libc::F_GETFD) } == 0);
    if has_input() {
        numbers.push(0);
    }
    numbers.sort_unstable();
    numbers.into_iter().map(RawFd::unsigned_abs).collect()
}

pub fn is_pipe(number: u32) -> bool {
    stat(format!("/dev/fd/{number}"))
        .is_ok_and(|status| FileType::from_raw_mode(status.st_mode) == FileType::Fifo)
}
