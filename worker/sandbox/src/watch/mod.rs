//! Runs a program in place, on the real file system, and notes the files that it uses.
//!
//! None of the names that it notes is under `/dev`, `/proc` or `/sys`.
//!
//! Nothing is confined and no call is changed. Unlike the sandbox this has no seccomp filter, which could
//! never be taken off again and would forbid `sudo`. Every call therefore stops, and in return a process
//! that tracing would break can be let go at any moment.

mod caller;
mod intent;
mod ledger;
mod observer;
pub mod redirect;
#[allow(unsafe_code)]
mod sys;

use std::ffi::OsStr;
use std::io;
use std::process::Command;

use ferry_model::observed::Observed;

use self::observer::Observer;
use crate::outcome::Exit;

/// Runs `command` to its end, and leaves alone any process that outlasts it. A program whose first argument
/// is `nested` is another watcher, and is left to its own work.
///
/// The caller must have no other thread. From here on it is deaf to the signals that end or stop a job:
/// they reach the command too, whose answer is what counts.
pub fn run(command: Command, nested: &OsStr) -> io::Result<(Exit, Observed)> {
    let (first, gate) = sys::start_held(command)?;
    sys::block_job_signals();
    let nested = nested.as_encoded_bytes().to_vec();
    // The kernel lets go of all tracees at once when the thread that traces them ends.
    let tracer = std::thread::Builder::new().spawn(move || Observer::new(first, nested).run(gate));
    let (exit, seen) = match tracer.map(std::thread::JoinHandle::join) {
        Ok(Ok(outcome)) => outcome,
        _ => (None, Observed { gap: Some("cannot be given a tracer".to_owned()), ..Observed::default() }),
    };
    Ok((exit.map_or_else(|| sys::wait_for(first), Ok)?, seen))
}
