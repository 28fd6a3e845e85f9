//! Asking the kernel whether any process has a file open.

use std::path::Path;

#[derive(Clone, Copy, PartialEq)]
pub enum OpenFor {
    Anything,
    Writing,
}

/// A write lease is granted only on a file that nobody else has open, and a read lease on one that nobody has
/// open for writing. None where leases are not to be had. NFS refuses them unless the server has delegated
/// the file, so there most files count as open, which is the careful answer.
#[cfg(target_os = "linux")]
pub fn is_open_elsewhere(path: &Path, purpose: OpenFor) -> Option<bool> {
    use std::os::fd::AsRawFd;
    const F_SETSIG: libc::c_int = 10;
    let lease = if purpose == OpenFor::Writing { libc::F_RDLCK } else { libc::F_WRLCK };
    let file = std::fs::File::open(path).ok()?;
    // SAFETY: both calls take numbers, on a descriptor that is open. Closing it gives the lease up; until
    // then an opener raises a signal here, and SIGURG, unlike the usual SIGIO, is ignored.
    let granted = unsafe {
        libc::fcntl(file.as_raw_fd(), F_SETSIG, libc::SIGURG) == 0
            && libc::fcntl(file.as_raw_fd(), libc::F_SETLEASE, lease) == 0
    };
    match granted {
        true => Some(false),
        false => (std::io::Error::last_os_error().raw_os_error() == Some(libc::EAGAIN)).then_some(true),
    }
}

#[cfg(not(target_os = "linux"))]
pub fn is_open_elsewhere(_: &Path, _: OpenFor) -> Option<bool> {
    None
}
