//! Finding out how this machine can confine a job, by going through every step of starting one.

use std::fs;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::confinement::{Confinement, Mode};
use crate::job::Limits;
use crate::slot::Slot;
use crate::sys::landlock::Landlock;
use crate::sys::ptrace::{self, Event, Registers, Resume, Waited};
use crate::sys::{DEVICES, tracee::Tracee};

/// Goes through every step of starting and tracing a job, in a root under `scratch`.
/// Call it on a thread that has no children.
pub fn probe(mode: Mode, scratch: &Path, limits: Limits) -> io::Result<Confinement> {
    let landlock = (mode == Mode::Landlock).then(Landlock::of_this_kernel).transpose()?;
    try_out(Confinement { mode, own_id: needs_own_id(mode)?, landlock }, scratch, limits)
}

/// For a process that another sandbox holds already: its jobs keep its id, even if that is root's.
pub fn probe_nested(scratch: &Path) -> io::Result<Confinement> {
    try_out(Confinement { mode: Mode::Namespace, own_id: false, landlock: None }, scratch, Limits::default())
}

fn try_out(confinement: Confinement, scratch: &Path, limits: Limits) -> io::Result<Confinement> {
    if rustix::fs::statvfs(scratch)?.f_flag.contains(rustix::fs::StatVfsMountFlags::NOEXEC) {
        return Err(io::Error::other("the store's volume is mounted noexec"));
    }
    let slot = Slot::new(confinement, scratch, 0, limits)?;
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
        Some((step, error)) if step != "execve" => Err(io::Error::other(format!("{step}: {error}"))),
        _ => traced.map(|()| confinement),
    }
}

/// Root's jobs get ids of their own. But the root of a rootless container, who does not own the devices and
/// may have no other id to give, is as safe in a namespace as any user.
fn needs_own_id(mode: Mode) -> io::Result<bool> {
    match (mode, rustix::process::geteuid().is_root()) {
        // The job's paths lead through the store, which no other id may enter.
        (Mode::Landlock, _) => Ok(false),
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
