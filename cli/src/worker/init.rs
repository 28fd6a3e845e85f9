//! Being process 1 of a container. Orphans must be reaped, and a tracer's `wait` must not be raced for them,
//! so the worker proper runs as a child.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use rustix::process::{Pid, Signal, WaitOptions, kill_process, wait};
use tokio::signal::unix::{SignalKind, signal};

/// Runs this program again with the same arguments, and ends as it does.
pub fn supervise() -> io::Result<ExitCode> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut ended = signal(SignalKind::child())?;
        let mut words = std::env::args_os();
        let mut command = Command::new(std::env::current_exe()?);
        // Started by a link to `ferry`, it is the worker only by that name.
        command.arg0(words.next().unwrap_or_default()).args(words);
        let worker = Pid::from_child(&command.spawn()?);
        loop {
            tokio::select! {
                _ = terminate.recv() => kill_process(worker, Signal::TERM)?,
                _ = interrupt.recv() => kill_process(worker, Signal::INT)?,
                _ = ended.recv() => {}
            }
            while let Some((pid, status)) = wait(WaitOptions::NOHANG)? {
                if pid == worker {
                    let code =
                        status.exit_status().or(status.terminating_signal().map(|signal| 128 + signal));
                    return Ok(ExitCode::from(code.unwrap_or(1) as u8));
                }
            }
        }
    })
}
