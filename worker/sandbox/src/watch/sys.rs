//! The kernel calls that only the watcher makes.

use std::io::{self, PipeWriter, Read};
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::{Pid, WaitOptions};

use crate::outcome::Exit;

/// Starts a process that runs `command` once the pipe is closed.
pub fn start_held(mut command: Command) -> io::Result<(i32, PipeWriter)> {
    let (mut reader, writer) = io::pipe()?;
    // SAFETY: the process has one thread, so the child may do all that its parent could.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        0 => {
            drop(writer);
            let _ = reader.read_to_end(&mut Vec::new());
            let error = command.exec();
            eprintln!("ferry: cannot run {}: {error}", command.get_program().display());
            std::process::exit(127)
        }
        child => Ok((child, writer)),
    }
}

pub fn block_job_signals() {
    use libc::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP, SIGTTIN, SIGTTOU};
    // SAFETY: a zeroed `sigset_t` is valid, and it outlives the calls.
    unsafe {
        let mut set = std::mem::zeroed();
        for signal in [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP, SIGTTIN, SIGTTOU] {
            libc::sigaddset(&mut set, signal);
        }
        libc::pthread_sigmask(libc::SIG_BLOCK, &set, std::ptr::null_mut());
    }
}

pub fn wait_for(child: i32) -> io::Result<Exit> {
    let waited =
        rustix::io::retry_on_intr(|| rustix::process::waitpid(Pid::from_raw(child), WaitOptions::empty()))?;
    let (_, status) = waited.ok_or(io::ErrorKind::NotFound)?;
    Ok(status.terminating_signal().map_or(Exit::Code(status.exit_status().unwrap_or(1)), Exit::Signal))
}
