//! Which calls a seccomp filter around the worker refuses, as systemd's and a container's do.
//!
//! Jobs inherit that filter. Its errors outrank a stop in the tracer, so a job would get an error that it would not
//! get at home. The sandbox's own filter therefore answers those calls with a signal, which outranks an error.

use std::io::{self, Read};
use std::os::fd::AsRawFd;

use libc::{c_long, sock_filter, syscall};

/// Those of `calls` that are refused when all their arguments are 0. None of them is made.
pub fn refused(calls: &[c_long]) -> Vec<c_long> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    if status.lines().any(|line| line.split_whitespace().eq(["Seccomp:", "0"])) {
        return Vec::new();
    }
    let calls: Vec<c_long> = calls.iter().copied().filter(|call| !NEEDED.contains(call)).collect();
    let mut verdicts = Vec::new();
    while verdicts.len() < calls.len() {
        match try_calls(&calls[verdicts.len()..]) {
            Ok(more) if more.first() == Some(&READY) => verdicts.extend(&more[1..]),
            // No filter can be installed, and so no job will start.
            _ => return Vec::new(),
        }
        // A filter may also refuse by killing.
        verdicts.push(1);
    }
    calls.into_iter().zip(verdicts).filter(|&(_, refused)| refused == 1).map(|(call, _)| call).collect()
}

/// The child reports by these.
const NEEDED: [c_long; 2] = [libc::SYS_write, libc::SYS_exit_group];
const READY: u8 = 2;

/// Gives [`READY`], and then 1 or 0 for each call that the child lived through.
fn try_calls(calls: &[c_long]) -> io::Result<Vec<u8>> {
    let filter = super::filter::all_but(&NEEDED);
    let (mut reader, writer) = io::pipe()?;
    let _no_writers = super::nursery::hold_off_writers();
    // SAFETY: the child makes only system calls, on memory that was prepared above, and never returns.
    let child = unsafe {
        match syscall(libc::SYS_clone, libc::SIGCHLD as c_long, 0usize, 0usize, 0usize, 0usize) {
            -1 => return Err(io::Error::last_os_error()),
            0 => report(calls, &filter, writer.as_raw_fd()),
            child => child as i32,
        }
    };
    drop(writer);
    let mut verdicts = Vec::new();
    let read = reader.read_to_end(&mut verdicts);
    let _ = rustix::process::waitpid(
        rustix::process::Pid::from_raw(child),
        rustix::process::WaitOptions::empty(),
    );
    read.map(|_| verdicts)
}

/// Under `filter` each call fails with `ENOSYS` before it has any effect, unless an outer filter has another error.
///
/// # Safety
/// Only for a newly forked child.
unsafe fn report(calls: &[c_long], filter: &[sock_filter], out: i32) -> ! {
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_ptr().cast_mut() };
    // SAFETY: calls on numbers and on live values. The calls in the list are tried only once the filter holds.
    unsafe {
        let say = |byte: u8| libc::write(out, (&raw const byte).cast(), 1);
        libc::prctl(libc::PR_SET_DUMPABLE, 0 as c_long);
        libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1 as c_long, 0 as c_long, 0 as c_long, 0 as c_long);
        if syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER as c_long, 0usize, &raw const program)
            == 0
        {
            say(READY);
            for &call in calls {
                syscall(call, 0usize, 0usize, 0usize, 0usize, 0usize, 0usize);
                say(u8::from(io::Error::last_os_error().raw_os_error() != Some(libc::ENOSYS)));
            }
        }
        libc::_exit(0)
    }
}
