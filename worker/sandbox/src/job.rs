//! What a slot is asked to run.

use std::collections::HashMap;
use std::os::fd::OwnedFd;
use std::sync::Arc;

/// Who and where the job is told that it is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Account {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
    /// The six fields of `uname`, in the order of `struct utsname`.
    pub uname: [Vec<u8>; 6],
    /// The soft limits on open files and on the stack.
    pub open_files: u64,
    pub stack: u64,
    /// Whether this machine's processor is like home's, so that `-march=native` means the same.
    pub like_cpu: bool,
    /// How many cores a job has at home, if that is not how many it has here.
    pub cores: Option<u32>,
    /// Files of `/proc` and `/sys`, as they are at home. None is an absent one.
    pub machine: HashMap<String, Option<Vec<u8>>>,
}

#[derive(Debug)]
pub struct Script {
    /// The first is found as `execvp` would find it.
    pub argv: Vec<Vec<u8>>,
    /// `NAME=value` words.
    pub env: Vec<Vec<u8>>,
    pub dir: Vec<u8>,
    pub umask: u32,
    /// Those that a local run would inherit. A job that uses one goes home.
    pub descriptors: Vec<u32>,
    /// Whether a compiler that asks is told that `stderr` is a terminal.
    pub has_terminal: bool,
    /// Whether it gets a network of its own, with only a loopback.
    pub has_loopback: bool,
    pub account: Arc<Account>,
    /// Whose job this is. A root is emptied before it serves another client.
    pub client: [u8; 32],
    pub stdout: OwnedFd,
    pub stderr: OwnedFd,
}

/// From here to 61183, systemd and Debian give no id out. A rootless container, with its 65,536 ids, has them.
const FIRST_JOB_ID: u32 = 60_706;

/// What one job may take of the machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// Processes and threads at one time.
    pub processes: usize,
    /// Bytes in the files that it writes.
    pub disk: u64,
    /// Added to the worker's own nice value.
    pub nice: i32,
    /// The id of the first slot's jobs, where the worker is root. Each further slot takes the next.
    pub first_id: u32,
    /// Whether its processes may answer calls from the system call cache.
    pub has_syscall_cache: bool,
}

impl Default for Limits {
    fn default() -> Self {
        Self { processes: 4096, disk: 64 << 30, nice: 0, first_id: FIRST_JOB_ID, has_syscall_cache: true }
    }
}
