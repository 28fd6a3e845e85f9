//! Reading a call that is about to be made: what it is to do to files, and whether it would break the tracing.

use std::ffi::OsString;
use std::fs::File;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use ferry_model::observed::Program;
use ferry_model::path_of;
use libc::c_long;

use super::intent::{Intent, Name, Subject, status_of};
use super::ledger::Ledger;
use crate::calls::decode::{At, Call, decode};
use crate::elf::{self, Executable};
use crate::sys::tracee::Tracee;

/// A call that tracing would break, or that hides files from it. Each text follows "it".
pub enum Hazard {
    /// The calling process is to go on untraced.
    ToProcess(String),
    /// All processes are: the caller may want any of them.
    ToJob(&'static str),
    /// The tracing can go on, but will miss something.
    Blind(&'static str),
}

pub struct Caller<'a> {
    pub tracee: &'a Tracee,
    pub ledger: &'a mut Ledger,
    pub arguments: [u64; 6],
    /// The first argument of another watcher.
    pub nested: &'a [u8],
    /// The device of the terminal, if standard output or error is one.
    pub terminal: Option<u64>,
}

impl Caller<'_> {
    pub fn intent(&mut self, number: c_long) -> Result<Option<Intent>, Hazard> {
        let [first, _, third, ..] = self.arguments;
        let call = match number {
            libc::SYS_ptrace => return Err(Hazard::ToJob("uses ptrace itself")),
            // LeakSanitizer starts its own tracer so.
            libc::SYS_clone if first & libc::CLONE_UNTRACED as u64 != 0 => {
                return Err(Hazard::ToJob("uses ptrace itself"));
            }
            libc::SYS_chroot | libc::SYS_pivot_root | libc::SYS_setns => {
                return Err(Hazard::ToProcess("enters another root".to_owned()));
            }
            libc::SYS_io_uring_setup => return Err(Hazard::Blind("uses io_uring")),
            libc::SYS_write | libc::SYS_writev => return Ok(self.print(number == libc::SYS_writev)),
            libc::SYS_openat2 => {
                let [flags] = self.tracee.words(third).unwrap_or_default();
                self.arguments[2] = flags as u64;
                decode(libc::SYS_openat, self.arguments)
            }
            _ => decode(number, self.arguments),
        };
        match call {
            Call::Execute { at, argv, .. } => self.execution(at, argv).map(|it| self.check(it)).transpose(),
            call => Ok(self.use_of_file(call)),
        }
    }

    fn use_of_file(&mut self, call: Call) -> Option<Intent> {
        Some(match call {
            Call::Open { at, flags, .. } => {
                let at = At { follow: flags & libc::O_NOFOLLOW == 0, ..at };
                let access = flags & libc::O_ACCMODE;
                match flags {
                    _ if flags & (libc::O_PATH | libc::O_DIRECTORY) != 0 => Intent::Look(self.name(at)?),
                    _ if flags & libc::O_TRUNC != 0 || access == libc::O_WRONLY => {
                        Intent::Change(self.subject(at)?)
                    }
                    _ if flags & libc::O_CREAT != 0 || access == libc::O_RDWR => {
                        Intent::Update(self.subject(at)?)
                    }
                    _ => Intent::Read(self.name(at)?),
                }
            }
            Call::Stat { at, .. } | Call::Access { at, .. } | Call::ChangeDirectory(at) => {
                Intent::Look(self.name(At { may_be_empty: false, ..at })?)
            }
            Call::ReadLink { at, .. } => Intent::Read(self.name(at)?),
            Call::ReadDirectory { fd, .. } => {
                Intent::List(self.name(At { fd, path: None, follow: true, may_be_empty: true })?)
            }
            Call::MakeDirectory(at)
            | Call::MakeLink(at)
            | Call::Truncate(at)
            | Call::MakeNode { at, .. }
            | Call::Remove { at, .. }
            | Call::SetMode { at, .. }
            | Call::SetOwner { at, .. }
            | Call::SetTimes { at, .. } => Intent::Change(self.subject(at)?),
            Call::HardLink { from, to } => Intent::Link { from: self.name(from)?, to: self.subject(to)? },
            Call::Rename { from, to, .. } => {
                Intent::Rename { from: self.subject(from)?, to: self.subject(to)? }
            }
            _ => return None,
        })
    }

    /// `None` for what has no name, such as a pipe, and where the call is bound to fail.
    fn name(&self, at: At) -> Option<Name> {
        let given = at.path.map(|index| self.tracee.string(self.arguments[index], libc::PATH_MAX as usize));
        let mut path = given.transpose().ok()?.unwrap_or_default();
        if path.is_empty() && !at.may_be_empty {
            return None;
        }
        if !path.starts_with(b"/") {
            let start = self.tracee.descriptor_link(at.fd).ok().filter(|start| start.starts_with(b"/"))?;
            path = if path.is_empty() { start } else { [&start[..], &path].join(&b'/') };
        }
        Some(Name { path, follow: at.follow })
    }

    fn subject(&mut self, at: At) -> Option<Subject> {
        let path = self.ledger.resolve(&self.name(at)?)?;
        Some(Subject { before: status_of(&path), path })
    }

    fn execution(&self, at: At, argv: u64) -> Option<Program> {
        Some(Program {
            path: path_of(&self.name(at)?.path).into(),
            arguments: self
                .tracee
                .strings(&self.tracee.pointers(argv), usize::MAX)
                .into_iter()
                .map(OsString::from_vec)
                .collect(),
            directory: path_of(&self.tracee.link("cwd").ok()?).into(),
        })
    }

    fn check(&mut self, program: Program) -> Result<Intent, Hazard> {
        let why = if program.arguments.get(1).is_some_and(|first| first.as_encoded_bytes() == self.nested) {
            "runs a make that traces its own jobs".to_owned()
        } else if is_privileged(&program.path)
            || interpreter(&program.path).is_some_and(|it| is_privileged(path_of(&it)))
        {
            format!("runs {}, which needs its privileges", program.path.display())
        } else {
            return Ok(Intent::Execute(program));
        };
        self.ledger.finish(Intent::Execute(program), 0);
        Err(Hazard::ToProcess(why))
    }

    fn print(&self, is_vector: bool) -> Option<Intent> {
        let [fd @ (1 | 2), address, count, ..] = self.arguments else { return None };
        let device = self.terminal?;
        let stat = rustix::fs::stat(format!("/proc/{}/fd/{fd}", self.tracee.tid)).ok()?;
        let piece = |index: u64| {
            let [start, length] = self.tracee.words(address.wrapping_add(16 * index)).ok()?;
            Some((start as u64, length as u64))
        };
        (stat.st_rdev == device).then(|| match is_vector {
            true => Intent::Print((0..count.min(libc::UIO_MAXIOV as u64)).map_while(piece).collect()),
            false => Intent::Print(vec![(address, count)]),
        })
    }
}

/// The kernel ignores a traced program's set-id bits and capabilities.
fn is_privileged(program: &Path) -> bool {
    let set_id = |stat: rustix::fs::Stat| stat.st_mode & (libc::S_ISUID | libc::S_ISGID) != 0;
    rustix::fs::stat(program).is_ok_and(set_id)
        || rustix::fs::getxattr(program, "security.capability", &mut [0u8; 64]).is_ok()
}

fn interpreter(program: &Path) -> Option<Vec<u8>> {
    let file = File::open(program.is_file().then_some(program)?).ok()?;
    if let Executable::Script(interpreter) = elf::examine(&file) { Some(interpreter.name) } else { None }
}
