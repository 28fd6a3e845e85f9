//! Local jobs that run under a watcher, and what it saw of them.
//!
//! The watcher is a program that stands between the make and each process of the job:
//! `WATCHER --as-watcher REPORT PROGRAM ARGV...` runs the program in place, ends as that does, and leaves an
//! encoded [`Observed`] in the file `REPORT`. How it sees is not known here.

use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;

use ferry_exec::{Codec, Observed};
use tempfile::NamedTempFile;

use crate::shell::Call;
use crate::{cause, path};

pub const AS_WATCHER: &str = "--as-watcher";

/// A job that has one of these when it starts here runs watched. At its end `observed` covers all its lines.
#[derive(Default)]
pub(crate) struct Watch {
    pub observed: Observed,
    /// Of the process that is running.
    report: Option<NamedTempFile>,
}

impl Watch {
    /// The program and arguments that run these under `watcher`; the same ones if that cannot be done.
    pub fn wrap(&mut self, watcher: Option<&[u8]>, program: &[u8], arguments: Call) -> (Vec<u8>, Call) {
        // A program that cannot be started is to fail as it does without a watcher.
        if rustix::fs::access(program, rustix::fs::Access::EXEC_OK).is_err() || path(program).is_dir() {
            return (program.to_vec(), arguments);
        }
        let report = || tempfile::Builder::new().prefix("ferry-watch").tempfile();
        let gap = match watcher.filter(|watcher| path(watcher).exists()).map(|watcher| (watcher, report())) {
            Some((watcher, Ok(report))) => {
                let report = self.report.insert(report).path().as_os_str().as_bytes();
                let head = [b"ferry", AS_WATCHER.as_bytes(), report, program].map(<[u8]>::to_vec);
                return (watcher.to_vec(), head.into_iter().chain(arguments).collect());
            }
            Some((_, Err(error))) => format!("cannot be traced without a temporary file: {}", cause(&error)),
            None => "cannot be traced without Linux's ptrace and /proc".to_owned(),
        };
        self.observed.gap.get_or_insert(gap);
        (program.to_vec(), arguments)
    }

    /// Takes in the report of a process that has ended. Returns what it wrote to a terminal.
    pub fn collect(&mut self) -> Vec<u8> {
        let Some(mut report) = self.report.take() else { return Vec::new() };
        let mut bytes = Vec::new();
        let read: io::Result<_> = report.read_to_end(&mut bytes);
        let lost = || Observed { gap: Some("lost its tracer".to_owned()), ..Observed::default() };
        let mut later = read.ok().and_then(|_| Observed::decode(&bytes)).unwrap_or_else(lost);
        let output = std::mem::take(&mut later.terminal_output);
        self.observed.absorb(later);
        output
    }
}
