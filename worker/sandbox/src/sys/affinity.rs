//! Keeping the tracer, and a thread that keeps stopping in it, on one core.
//!
//! Only one of the two runs at a time, but the kernel wakes each on an idle core if there is one. In a virtual
//! machine that takes several times as long as answering the call. So the tracer moves to the thread's core for a
//! while, and holds the thread there for the moment of each waking. A job never sees fewer cores than it has.

use std::io::Read;
use std::time::{Duration, Instant};

use libc::c_long;
use rustix::process::Pid;
use rustix::thread::{
    CapabilitySet, CpuSet, capabilities, sched_getaffinity, sched_getcpu, sched_setaffinity,
};

use super::ptrace::Event;
use super::rights::as_owner;

/// Threads that take turns at stopping are better left on cores of their own.
const LEAST_STOPS_IN_A_ROW: u32 = 4;
/// After this the kernel chooses again, since the core may have become a busy one.
const LONGEST_STAY: Duration = Duration::from_millis(5);
/// To `sched_setaffinity`, the caller.
const TRACER: i32 = 0;

/// Calls that tell a thread's cores or pass them on, and so are never made while it is held.
const SEE_THEIR_CORES: &[c_long] =
    &[libc::SYS_sched_getaffinity, libc::SYS_clone, libc::SYS_clone3, libc::SYS_execve, libc::SYS_execveat];
#[cfg(target_arch = "x86_64")]
const OLD_FORKS: &[c_long] = &[libc::SYS_fork, libc::SYS_vfork];
#[cfg(not(target_arch = "x86_64"))]
const OLD_FORKS: &[c_long] = &[];

struct Stay {
    since: Instant,
    /// None where the two were together by themselves, as they are when every core is busy.
    core: Option<CpuSet>,
}

/// Belongs to the tracer's thread, for the length of one job.
pub struct Escort {
    /// The cores that tracer and job may use. None if there is only one, or the job has chosen its own.
    allowed: Option<CpuSet>,
    /// The job's user, if the tracer must become it to choose a job's cores. Containers lack `CAP_SYS_NICE`.
    id: Option<u32>,
    stay: Option<Stay>,
    /// The thread that stopped last, and how often in a row.
    run: (i32, u32),
    has_held: bool,
}

impl Escort {
    /// `id` is the job's user, if that is not the tracer's.
    pub fn new(id: Option<u32>) -> Self {
        let id = id.filter(|_| {
            !capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::SYS_NICE))
        });
        let allowed = sched_getaffinity(None).ok().filter(|cores| cores.count() > 1);
        Self { allowed, id, stay: None, run: (0, 0), has_held: false }
    }

    /// Takes note of the call that the thread is about to make.
    pub fn notice(&mut self, number: c_long) {
        if number == libc::SYS_sched_setaffinity {
            self.give_up();
        } else if SEE_THEIR_CORES.contains(&number) || OLD_FORKS.contains(&number) {
            self.run = (0, 0);
        }
    }

    /// `resume` wakes the thread, which has stopped with `event`.
    pub fn resume(&mut self, tid: i32, event: Event, resume: impl FnOnce()) {
        let Some(allowed) = self.allowed else { return resume() };
        // In the sandbox a fork has no stop before it, so a thread can get that far before it is let go.
        if self.has_held && event == Event::Ready {
            as_owner(self.id, || confine(tid, &allowed));
        }
        let Some(core) = self.core_for(tid) else { return resume() };
        self.has_held = true;
        let was_held = as_owner(self.id, || {
            let is_held = confine(tid, &core);
            resume();
            confine(tid, &allowed);
            is_held
        });
        if !was_held {
            self.leave();
        }
    }

    fn core_for(&mut self, tid: i32) -> Option<CpuSet> {
        self.run = (tid, if self.run.0 == tid { self.run.1.saturating_add(1) } else { 1 });
        match &self.stay {
            _ if self.run.1 < LEAST_STOPS_IN_A_ROW => self.leave(),
            Some(stay) if stay.since.elapsed() > LONGEST_STAY => self.leave(),
            Some(_) => {}
            None => {
                let apart = core_of(tid).filter(|&core| core != sched_getcpu() && core < CpuSet::MAX_CPU);
                let core = apart.map(only).filter(|core| confine(TRACER, core));
                self.stay = Some(Stay { since: Instant::now(), core });
            }
        }
        self.stay.as_ref()?.core
    }

    fn leave(&mut self) {
        if let (Some(Stay { core: Some(_), .. }), Some(allowed)) = (self.stay.take(), &self.allowed) {
            confine(TRACER, allowed);
        }
    }

    fn give_up(&mut self) {
        self.leave();
        self.allowed = None;
    }
}

/// The next job inherits the tracer's cores.
impl Drop for Escort {
    fn drop(&mut self) {
        self.leave();
    }
}

fn only(core: usize) -> CpuSet {
    let mut cores = CpuSet::new();
    cores.set(core);
    cores
}

fn confine(tid: i32, cores: &CpuSet) -> bool {
    sched_setaffinity(Pid::from_raw(tid), cores).is_ok()
}

/// Where a thread ran last: the 39th field of its `stat`, of which the second ends with the last `)`.
fn core_of(tid: i32) -> Option<usize> {
    let mut line = [0; 1024];
    let length = std::fs::File::open(format!("/proc/{tid}/task/{tid}/stat")).ok()?.read(&mut line).ok()?;
    let rest = line[..length].rsplit(|&byte| byte == b')').next()?;
    std::str::from_utf8(rest).ok()?.split_ascii_whitespace().nth(39 - 3)?.parse().ok()
}
