//! A job's processes, and the calls by which one could reach another, or a stranger.

use std::collections::HashSet;

use rustix::io::Errno;
use rustix::process::{Pid, getpgid};

use super::trap::{Answer, Reply, needs};
use crate::control::Control;
use crate::sys::tracee::Tracee;

pub struct Family {
    pub first: i32,
    pub control: Control,
    /// Every thread that the job has had.
    pub ever: HashSet<i32>,
    /// Whether the job itself has sent `SIGKILL`.
    pub has_killed: bool,
    pub has_mock_socket: bool,
    /// Whether the last mock stood for a TCP socket.
    pub mocks_stream: bool,
}

impl Family {
    pub fn new(first: i32, control: Control) -> Self {
        Self {
            first,
            control,
            ever: HashSet::new(),
            has_killed: false,
            has_mock_socket: false,
            mocks_stream: false,
        }
    }

    pub(super) fn signal(&mut self, sender: i32, target: i32, signal: i32) -> Answer {
        self.has_killed |= signal == libc::SIGKILL;
        if target > 0 {
            return self.own_process(target);
        }
        let group = match target {
            0 => getpgid(Pid::from_raw(sender))?.as_raw_pid(),
            _ => target.saturating_neg(),
        };
        // At home the script's first process is in the make's group, and so are other jobs.
        match group != self.first && self.ever.contains(&group) {
            true => Ok(Reply::Proceed),
            false => Err(needs("a process outside the job")),
        }
    }

    /// A socket can give a descriptor for the worker's own process, and another thread could put that in the place of
    /// the one that was checked. So the signal goes by number.
    pub(super) fn signal_through(&mut self, sender: &Tracee, fd: i32, signal: i32) -> Answer {
        let target = Some(sender.descriptor_field(fd, "Pid:")?).filter(|&pid| pid > 0).ok_or(Errno::SRCH)?;
        Ok(match self.signal(sender.tid, target as i32, signal)? {
            Reply::Proceed => {
                let arguments = [target as u64, signal as u64, 0, 0, 0, 0];
                Reply::Replace { number: libc::SYS_kill, arguments, success: None }
            }
            reply => reply,
        })
    }

    pub(super) fn own_process(&self, pid: i32) -> Answer {
        if pid == 0 || self.control.is_live(pid) {
            Ok(Reply::Proceed)
        } else if !self.ever.contains(&pid) {
            Err(needs("a process outside the job"))
        } else if std::path::Path::new(&format!("/proc/{pid}")).exists() {
            // It has ended, and waits to be reaped. Were it gone, the number might be a stranger's.
            Ok(Reply::Return(0))
        } else {
            Err(Errno::SRCH.into())
        }
    }
}
