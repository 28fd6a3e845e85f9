//! The handle by which other threads watch and stop a running job.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};

use crate::input::Canaries;
use crate::outcome::Stop;

/// A job that listens for longer without connecting to itself may be waiting for another.
const LONGEST_LONE_LISTENING: Duration = Duration::from_secs(3);

#[derive(Clone, Debug, Default)]
pub struct Control(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    live: HashSet<i32>,
    stop: Option<Stop>,
    calls: u64,
    canaries: Arc<Canaries>,
    /// The ports of its loopback to which it has not connected, and since when it has had them.
    lone_ports: Vec<(u16, Instant)>,
}

impl Control {
    /// Kills every process of the job, now and to come. The first reason given is the job's outcome.
    pub fn stop(&self, why: Stop) {
        let mut state = self.0.lock();
        state.stop.get_or_insert(why);
        for tid in state.live.iter().copied() {
            kill(tid);
        }
    }

    /// The bytes of memory that the job's processes hold, apart from mapped files.
    pub fn memory(&self) -> u64 {
        self.live().into_iter().filter_map(anonymous_memory).sum()
    }

    /// How many of the job's calls stopped in the tracer. It is known once the job has ended.
    pub fn traced_calls(&self) -> u64 {
        self.0.lock().calls
    }

    /// Stops a job that has used an inherited descriptor. It may be waiting for more, and so never end by itself.
    pub fn check_descriptors(&self) {
        if let Err(stop) = self.canaries().check() {
            self.stop(stop);
        }
    }

    /// Stops a job that listens on its loopback for somebody else.
    pub fn check_listening(&self) {
        if self.0.lock().lone_ports.iter().any(|(_, since)| since.elapsed() > LONGEST_LONE_LISTENING) {
            self.stop(Stop::listens_for_others());
        }
    }

    /// Port 0 stands for any that the kernel chose.
    pub(crate) fn note_port(&self, port: u16, is_connected: bool) {
        let ports = &mut self.0.lock().lone_ports;
        ports.retain(|&(other, _)| other != port && !(is_connected && other == 0));
        ports.extend((!is_connected).then(|| (port, Instant::now())));
    }

    /// Whether it took a port by its number and did not talk to it. At home that port may be another's.
    pub(crate) fn has_lone_port(&self) -> bool {
        self.0.lock().lone_ports.iter().any(|&(port, _)| port != 0)
    }

    pub(crate) fn canaries(&self) -> Arc<Canaries> {
        self.0.lock().canaries.clone()
    }

    pub(crate) fn watch(&self, canaries: Arc<Canaries>) {
        self.0.lock().canaries = canaries;
    }

    pub(crate) fn count_calls(&self, calls: u64) {
        self.0.lock().calls = calls;
    }

    /// The first reason for which the job was stopped.
    pub fn stopped(&self) -> Option<Stop> {
        self.0.lock().stop.clone()
    }

    /// Counts a thread in, and says how many there now are.
    pub(crate) fn adopt(&self, tid: i32) -> usize {
        let mut state = self.0.lock();
        state.live.insert(tid);
        if state.stop.is_some() {
            kill(tid);
        }
        state.live.len()
    }

    pub(crate) fn forget(&self, tid: i32) {
        self.0.lock().live.remove(&tid);
    }

    pub(crate) fn live(&self) -> Vec<i32> {
        self.0.lock().live.iter().copied().collect()
    }

    pub(crate) fn is_live(&self, tid: i32) -> bool {
        self.0.lock().live.contains(&tid)
    }
}

fn kill(tid: i32) {
    if let Some(pid) = Pid::from_raw(tid) {
        // It fails only for a process that has ended already.
        let _ = kill_process(pid, Signal::KILL);
    }
}

/// None for a thread other than its process's first, which would count the same pages again.
fn anonymous_memory(tid: i32) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{tid}/status")).ok()?;
    let field = |name: &str| -> Option<u64> {
        status.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.parse().ok()
    };
    (field("Tgid:")? == tid as u64).then_some((field("RssAnon:")? + field("RssShmem:")?) * 1024)
}
