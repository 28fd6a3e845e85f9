//! The calls that confine a scout, for which there are no safe wrappers.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use libc::{c_long, sock_filter};
use rustix::path::Arg;

fn check(result: c_long) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

pub fn unshare(flags: libc::c_int) -> io::Result<()> {
    // SAFETY: it takes a number. No caller shares its descriptors out, which is what could surprise other threads.
    check(unsafe { libc::unshare(flags & !libc::CLONE_FILES) }.into())
}

/// Sets and clears flags of the mount at `path` and of all below it, and keeps their changes from other namespaces.
pub fn change_mounts(path: &Path, set: u64, clear: u64) -> io::Result<()> {
    let path = path.as_cow_c_str()?;
    let attributes: [u64; 4] = [set, clear, libc::MS_PRIVATE, 0];
    // SAFETY: the array has the layout of `struct mount_attr`, and both pointers outlive the call.
    check(unsafe {
        let from = libc::AT_FDCWD as c_long;
        let flags = libc::AT_RECURSIVE as c_long;
        libc::syscall(
            libc::SYS_mount_setattr,
            from,
            path.as_ptr(),
            flags,
            &attributes,
            size_of_val(&attributes),
        )
    })
}

/// Has the child keep only the descriptors that `moves` gives it, beside the first three.
pub fn move_descriptors(command: &mut Command, moves: Vec<(RawFd, RawFd)>) {
    let place = move || {
        // SAFETY: calls on numbers. The child uses no descriptor but to execute.
        unsafe {
            check(libc::syscall(
                libc::SYS_close_range,
                3usize,
                u32::MAX as usize,
                libc::CLOSE_RANGE_CLOEXEC as usize,
            ))?;
            moves.iter().try_for_each(|&(from, to)| check(libc::dup2(from, to).into()))
        }
    };
    // SAFETY: it takes no lock.
    unsafe { command.pre_exec(place) };
}

/// This process must have one thread.
pub fn prepare_child(command: &mut Command, prepare: fn() -> io::Result<()>) {
    // SAFETY: with one thread in the parent, no lock is held at the fork, so the child may do as it likes.
    unsafe { command.pre_exec(prepare) };
}

fn install(filter: &[sock_filter], flags: libc::c_ulong) -> io::Result<c_long> {
    rustix::thread::set_no_new_privs(true)?;
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_ptr().cast_mut() };
    let flags = flags | libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
    // SAFETY: the program outlives the call, and the kernel only reads it.
    let result =
        unsafe { libc::syscall(libc::SYS_seccomp, libc::SECCOMP_SET_MODE_FILTER as c_long, flags, &program) };
    check(result).map(|()| result)
}

/// For this thread, and all that it starts.
pub fn take_filter(filter: &[sock_filter]) -> io::Result<()> {
    install(filter, 0).map(drop)
}

/// The same with Landlock's rules. Gives the listener for the calls that the filter refers to one.
pub fn take_rules_and_filter(rules: BorrowedFd<'_>, filter: &[sock_filter]) -> io::Result<OwnedFd> {
    rustix::thread::set_no_new_privs(true)?;
    // SAFETY: it takes two numbers.
    check(unsafe { libc::syscall(libc::SYS_landlock_restrict_self, rules.as_raw_fd() as c_long, 0usize) })?;
    let flags = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV;
    // SAFETY: with the first flag, the result is a new descriptor.
    install(filter, flags).map(|listener| unsafe { OwnedFd::from_raw_fd(listener as RawFd) })
}

/// Lets the next referred call run if `may_run` says so of its thread, number and arguments, and else fails it.
/// Errors mean that the thread has gone.
pub fn answer_call(listener: BorrowedFd<'_>, may_run: impl FnOnce(i32, c_long, [u64; 6]) -> bool) {
    // SAFETY: both structures are plain numbers, and each request takes the one that it is given.
    unsafe {
        let mut call: libc::seccomp_notif = std::mem::zeroed();
        if libc::ioctl(listener.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_RECV, &mut call) == 0 {
            let (error, flags) = match may_run(call.pid as i32, call.data.nr.into(), call.data.args) {
                true => (0, libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32),
                false => (-libc::EACCES, 0),
            };
            let mut answer = libc::seccomp_notif_resp { id: call.id, val: 0, error, flags };
            libc::ioctl(listener.as_raw_fd(), libc::SECCOMP_IOCTL_NOTIF_SEND, &mut answer);
        }
    }
}
