//! A scout in namespaces of its own for mounts, processes and IPC, where it may write whatever it likes.

use std::fs;
use std::io;
use std::process::{Child, Command};

use rustix::mount::MountFlags;
use rustix::process::Signal;
use rustix::thread::{CapabilitySet, capabilities, set_capabilities};

use super::calls;
use crate::sys::filter;
use crate::sys::scout::{prepare_child, take_filter, unshare};

/// Root may still write any file, since that only reaches the overlay.
const KEPT_CAPABILITIES: CapabilitySet = CapabilitySet::CHOWN
    .union(CapabilitySet::DAC_OVERRIDE)
    .union(CapabilitySet::FOWNER)
    .union(CapabilitySet::FSETID);

/// True if that took a user namespace, in which only this user's own files can be changed.
pub fn enter() -> io::Result<bool> {
    let flags = libc::CLONE_NEWNS | libc::CLONE_NEWPID | libc::CLONE_NEWIPC;
    if unshare(flags).is_ok() {
        return Ok(false);
    }
    let user = rustix::process::geteuid().as_raw();
    let group = rustix::process::getegid().as_raw();
    unshare(flags | libc::CLONE_NEWUSER)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("{user} {user} 1"))?;
    fs::write("/proc/self/gid_map", format!("{group} {group} 1"))?;
    Ok(true)
}

/// It is the first process of its namespace, so the kernel kills all the others at its end.
pub fn spawn(command: &mut Command) -> io::Result<Child> {
    prepare_child(command, || {
        rustix::process::setsid()?;
        let flags = MountFlags::RDONLY | MountFlags::NOSUID | MountFlags::NODEV | MountFlags::NOEXEC;
        rustix::mount::mount("proc", "/proc", "proc", flags, None)?;
        // A filter allows no new privileges, so `execve` gives root no more than it has kept.
        let mut sets = capabilities(None)?;
        sets.permitted &= KEPT_CAPABILITIES;
        sets.effective &= KEPT_CAPABILITIES;
        sets.inheritable = CapabilitySet::empty();
        set_capabilities(None, sets)?;
        rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?;
        take_filter(&filter::untraced_program(calls::in_namespaces))
    });
    command.spawn()
}
