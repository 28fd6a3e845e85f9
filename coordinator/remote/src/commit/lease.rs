//! Asking the kernel whether any process has a file open.

use std::path::Path;

/// A write lease is granted only on a file that nobody else has open. None where leases are not to be had.
#[cfg(target_os = "linux")]
pub fn is_open_elsewhere(path: &Path) -> Option<bool> {
    use std::os::fd::AsRawFd;
    const F_SETSIG: libc::c_int = 10;
    let file = std::fs::File::open(path).ok()?;
    // SAFETY: both calls take numbers, on a descriptor that is open. Closing it gives the lease up; until
    // then an opener raises a signal here, and SIGURG, unlike the usual SIGIO, is ignored.
    let granted = unsafe {
        libc::fcntl(file.as_raw_fd(), F_SETSIG, libc::SIGURG) == 0
            && libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, libc::F_WRLCK) == 0
    };
    match granted {
        true => Some(false),
        false => (std::io::Error::last_os_error().raw_os_error() == Some(libc::EAGAIN)).then_some(true),
    }
}

#[cfg(not(target_os = "linux"))]
pub fn is_open_elsewhere(_: &Path) -> Option<bool> {
    None
}
