//! Finding out how this machine can confine a job, by going through every step of starting one.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::job::Limits;
use crate::slot::Slot;
use crate::sys::ptrace::{self, Event, Registers, Resume, Waited};
use crate::sys::{DEVICES, tracee::Tracee};

/// How a job gets its own root.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// In a user namespace, which needs no privilege.
    Namespace,
    /// By root's `chroot`, which a default container allows.
    Chroot,
}

impl std::fmt::Display for Mode {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(match self {
            Self::Namespace => "namespace",
            Self::Chroot => "chroot",
        })
    }
}

/// Proof that a mode works on this machine. No slot exists without one.
#[derive(Clone, Copy, Debug)]
pub struct Confinement {
    pub(crate) mode: Mode,
    /// Whether each slot's jobs run under an id of their own.
    pub(crate) own_id: bool,
}

impl Confinement {
    /// Goes through every step of starting and tracing a job, in a root under `scratch`.
    /// Call it on a thread that has no children.
    pub fn probe(mode: Mode, scratch: &Path, limits: Limits) -> io::Result<Self> {
        Self { mode, own_id: needs_own_id(mode)? }.try_out(scratch, limits)
    }

    /// For a process that another sandbox holds already: its jobs keep its id, even if that is root's.
    pub fn probe_nested(scratch: &Path) -> io::Result<Self> {
        Self { mode: Mode::Namespace, own_id: false }.try_out(scratch, Limits::default())
    }

    fn try_out(self, scratch: &Path, limits: Limits) -> io::Result<Self> {
        if rustix::fs::statvfs(scratch)?.f_flag.contains(rustix::fs::StatVfsMountFlags::NOEXEC) {
            return Err(io::Error::other("the store's volume is mounted noexec"));
        }
        let slot = Slot::new(self, scratch, 0, limits)?;
        let _job = slot.act_as_job();
        let child = slot.start_absent_program()?;
        let mut traced = Err(io::Error::other("the filter stopped no call"));
        loop {
            match ptrace::wait(true) {
                Waited::Event(tid, Event::Call) => {
                    traced = read_first_argument(tid);
                    ptrace::resume(tid, Resume::With(0));
                }
                Waited::Event(tid, _) => ptrace::resume(tid, Resume::With(0)),
                Waited::NothingYet => {}
                Waited::NobodyLeft => break,
            }
        }
        match child.failure() {
            Some(("execve", _)) | None => traced.map(|()| self),
            Some((step, error)) => Err(io::Error::other(format!("{step}: {error}"))),
        }
    }

    /// Whether each slot's jobs run under an id of their own.
    pub fn gives_ids(self) -> bool {
        self.own_id
    }

    pub fn mode(self) -> Mode {
        self.mode
    }
}

/// Root's jobs get ids of their own. But the root of a rootless container, who does not own the devices and
/// may have no other id to give, is as safe in a namespace as any user.
fn needs_own_id(mode: Mode) -> io::Result<bool> {
    match (mode, rustix::process::geteuid().is_root()) {
        (Mode::Chroot, false) => Err(io::Error::other("the worker is not root")),
        (Mode::Namespace, true) => Ok(fs::metadata(DEVICES[0])?.uid() == 0),
        (_, root) => Ok(root),
    }
}

fn read_first_argument(tid: i32) -> io::Result<()> {
    let unreadable = |error| io::Error::other(format!("/proc/{tid}/mem: {error}"));
    Tracee::open(tid).map_err(unreadable)?.string(Registers::read(tid)?.arguments()[0], 16)?;
    let pid = rustix::process::Pid::from_raw(tid).ok_or(io::ErrorKind::NotFound)?;
    rustix::process::test_kill_process(pid).map_err(|errno| io::Error::other(format!("kill: {errno}")))
}
