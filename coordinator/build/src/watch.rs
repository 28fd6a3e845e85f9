//! Local jobs that run under a watcher, and what it saw of them.
//!
//! The watcher is a program that stands between the make and each process of the job:
//! `WATCHER --as-watcher REPORT PROGRAM ARGV...` runs the program in place, ends as that does, and leaves an
//! encoded [`Sighting`] in the file `REPORT`. How it sees is not known here.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use tempfile::NamedTempFile;

use crate::executor::{Access, How};
use crate::shell::Call;
use crate::{cause, path};

pub const AS_WATCHER: &str = "--as-watcher";

const HOWS: [How; 6] = [How::Missed, How::Found, How::Listed, How::Read, How::Written, How::Removed];

/// A program that a job started.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Program {
    /// Absolute. It may hold links.
    pub path: PathBuf,
    pub arguments: Vec<OsString>,
    pub directory: PathBuf,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sighting {
    /// What a job asks of a file after it has changed it is left out.
    pub accesses: Vec<Access>,
    pub programs: Vec<Program>,
    /// What went straight to a terminal.
    pub terminal_output: Vec<u8>,
    /// Why not all was seen. It follows "it".
    pub gap: Option<String>,
}

impl Sighting {
    /// Only the same program reads this, so it has no version.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let mut put = |tag: u8, field: &[u8]| {
            bytes.push(tag);
            bytes.extend((field.len() as u32).to_le_bytes());
            bytes.extend_from_slice(field);
        };
        for Access { path, how } in &self.accesses {
            put(HOWS.iter().take_while(|known| *known != how).count() as u8, path.as_os_str().as_bytes());
        }
        for program in &self.programs {
            put(b'P', program.path.as_os_str().as_bytes());
            put(b'D', program.directory.as_os_str().as_bytes());
            program.arguments.iter().for_each(|argument| put(b'A', argument.as_bytes()));
        }
        self.gap.iter().for_each(|gap| put(b'G', gap.as_bytes()));
        put(b'O', &self.terminal_output);
        bytes
    }

    fn decode(mut bytes: &[u8]) -> Option<Sighting> {
        let mut sighting = Sighting::default();
        loop {
            let (&[tag, length @ ..], rest) = bytes.split_first_chunk::<5>()?;
            let field;
            (field, bytes) = rest.split_at_checked(u32::from_le_bytes(length) as usize)?;
            let (Sighting { accesses, programs, .. }, path) = (&mut sighting, path(field).to_owned());
            match tag {
                b'P' => programs.push(Program { path, arguments: Vec::new(), directory: PathBuf::new() }),
                b'D' => programs.last_mut()?.directory = path,
                b'A' => programs.last_mut()?.arguments.push(path.into()),
                b'G' => sighting.gap = Some(String::from_utf8_lossy(field).into_owned()),
                b'O' => return Some(Sighting { terminal_output: field.to_vec(), ..sighting }),
                _ => accesses.push(Access { path, how: *HOWS.get(usize::from(tag))? }),
            }
        }
    }

    /// Adds what a later process of the same job did.
    fn absorb(&mut self, later: Sighting) {
        let is_change = |access: &Access| matches!(access.how, How::Written | How::Removed);
        let changed = |accesses: &[Access]| -> BTreeSet<PathBuf> {
            accesses.iter().filter(|access| is_change(access)).map(|access| access.path.clone()).collect()
        };
        let (before, after) = (changed(&self.accesses), changed(&later.accesses));
        self.accesses.retain(|access| !is_change(access) || !after.contains(&access.path));
        self.accesses
            .extend(later.accesses.into_iter().filter(|it| is_change(it) || !before.contains(&it.path)));
        self.accesses.sort_unstable();
        self.accesses.dedup();
        self.programs.extend(later.programs);
        self.gap = self.gap.take().or(later.gap);
    }
}

/// A job that has one of these when it starts here runs watched. At its end `sighting` covers all its lines.
#[derive(Default)]
pub(crate) struct Watch {
    pub sighting: Sighting,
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
        self.sighting.gap.get_or_insert(gap);
        (program.to_vec(), arguments)
    }

    /// Takes in the report of a process that has ended. Returns what it wrote to a terminal.
    pub fn collect(&mut self) -> Vec<u8> {
        let Some(mut report) = self.report.take() else { return Vec::new() };
        let mut bytes = Vec::new();
        let read: io::Result<_> = report.read_to_end(&mut bytes);
        let lost = || Sighting { gap: Some("lost its tracer".to_owned()), ..Sighting::default() };
        let mut later = read.ok().and_then(|_| Sighting::decode(&bytes)).unwrap_or_else(lost);
        let output = std::mem::take(&mut later.terminal_output);
        self.sighting.absorb(later);
        output
    }
}
