//! The kernel calls that only the watcher makes.

use std::io::{self, PipeWriter, Read};
use std::os::unix::process::CommandExt;
use std::process::Command;

use libc::{c_long, c_uint};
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

fn request(request: c_uint, tid: i32, address: usize, data: usize) -> io::Result<()> {
    // SAFETY: the callers in this module pass numbers, but for one that passes a live value with its size.
    match unsafe { libc::syscall(libc::SYS_ptrace, request as c_long, tid as c_long, address, data) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

/// Traces `pid` and its descendants, which outlive the tracer. It stops before it does anything more.
pub fn seize(pid: i32) -> io::Result<()> {
    let options = libc::PTRACE_O_TRACESYSGOOD
        | libc::PTRACE_O_TRACEFORK
        | libc::PTRACE_O_TRACEVFORK
        | libc::PTRACE_O_TRACECLONE
        | libc::PTRACE_O_TRACEEXEC;
    request(libc::PTRACE_SEIZE as _, pid, 0, options as usize)?;
    request(libc::PTRACE_INTERRUPT as _, pid, 0, 0)
}

/// Resumes a thread up to the next start or end of a call. If it was killed, that is reported next.
pub fn step(tid: i32, signal: i32) {
    let _ = request(libc::PTRACE_SYSCALL as _, tid, 0, signal as usize);
}

pub fn detach(tid: i32) {
    let _ = request(libc::PTRACE_DETACH as _, tid, 0, 0);
}

/// Where in a call a thread has stopped.
pub enum Boundary {
    Entry {
        number: c_long,
        arguments: [u64; 6],
    },
    /// The call is made by another convention, as a 32-bit program's are.
    Foreign,
    Exit {
        result: i64,
    },
}

/// Needs Linux 5.3.
pub fn boundary(tid: i32) -> io::Result<Boundary> {
    const GET_SYSCALL_INFO: c_uint = 0x420e;
    const ENTRY: u8 = 1;
    const NATIVE: u32 = if cfg!(target_arch = "x86_64") { 0xc000_003e } else { 0xc000_00b7 };

    /// `struct ptrace_syscall_info`, as far as a call's start and end fill it.
    #[repr(C)]
    #[derive(Default)]
    struct Info {
        operation: u8,
        architecture: u32,
        instruction_and_stack: [u64; 2],
        number_or_result: i64,
        arguments: [u64; 6],
    }

    let mut info = Info::default();
    request(GET_SYSCALL_INFO, tid, size_of::<Info>(), &raw mut info as usize)?;
    Ok(match info.operation {
        ENTRY if info.architecture != NATIVE => Boundary::Foreign,
        ENTRY => Boundary::Entry { number: info.number_or_result, arguments: info.arguments },
        _ => Boundary::Exit { result: info.number_or_result },
    })
}
