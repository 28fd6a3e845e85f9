//! Every process below the jobs, to pass a signal on to.
//!
//! Jobs stay in ferry's process group, so that they can use the terminal and Ctrl-Z needs no help. The
//! price is this walk through `/proc`. Without it, only the jobs' own processes are reached.

use bstr::ByteSlice;
use rustix::process::{Pid, Signal, kill_process};

/// A process that forks faster than it can be stopped is not chased for ever.
const MOST_SWEEPS: usize = 16;

#[derive(Clone, Copy)]
struct Process {
    pid: Pid,
    parent: i32,
    /// With the id, this tells it from any later process.
    started: u64,
    ignored_signals: u64,
}

impl Process {
    /// `None` once it has ended.
    fn read(pid: Pid) -> Option<Process> {
        let stat = std::fs::read(format!("/proc/{}/stat", pid.as_raw_nonzero())).ok()?;
        let fields: Vec<_> = stat[stat.rfind_byte(b')')? + 1..].to_str().ok()?.split_whitespace().collect();
        // Numbered as in proc(5), where the state is the third.
        let field = |number: usize| fields.get(number - 3)?.parse::<u64>().ok();
        let process =
            Process { pid, parent: field(4)? as i32, started: field(22)?, ignored_signals: field(33)? };
        (fields[0] != "Z").then_some(process)
    }

    fn lives(&self) -> bool {
        Process::read(self.pid).is_some_and(|now| now.started == self.started)
    }
}

pub struct Descendants(Vec<Process>);

impl Descendants {
    /// Sends `signal` to `roots` and all below them; with `had_it`, only to those that ignore it.
    /// Those get `SIGTERM` instead: a shell starts its background commands deaf to `SIGINT`.
    pub fn signal(roots: &[Pid], signal: i32, had_it: bool) -> Descendants {
        let found = freeze(roots);
        let chosen = Signal::from_named_raw(signal).unwrap_or(Signal::TERM);
        for process in &found {
            if process.ignored_signals >> (signal - 1) & 1 == 1 {
                send(process.pid, Signal::TERM);
            } else if !had_it {
                send(process.pid, chosen);
            }
        }
        for &root in roots.iter().filter(|&&root| !had_it && !found.iter().any(|process| process.pid == root))
        {
            send(root, chosen);
        }
        for process in &found {
            send(process.pid, Signal::CONT);
        }
        Descendants(found)
    }

    /// Those that have not ended yet.
    pub fn survivors(&mut self) -> Vec<Pid> {
        self.0.retain(Process::lives);
        self.0.iter().map(|process| process.pid).collect()
    }
}

fn send(pid: Pid, signal: Signal) {
    // It may have ended meanwhile, or belong to another user by now.
    let _ = kill_process(pid, signal);
}

/// Stops each process as it is found, so that none can fork out of sight.
fn freeze(roots: &[Pid]) -> Vec<Process> {
    let mut found: Vec<Process> = roots.iter().filter_map(|&root| Process::read(root)).collect();
    for process in &found {
        send(process.pid, Signal::STOP);
    }
    for _ in 0..MOST_SWEEPS {
        let before = found.len();
        for process in all_processes() {
            let is_below = found.iter().any(|known| known.pid.as_raw_nonzero().get() == process.parent);
            if is_below && !found.iter().any(|known| known.pid == process.pid) {
                send(process.pid, Signal::STOP);
                found.push(process);
            }
        }
        if found.len() == before {
            break;
        }
    }
    found
}

fn all_processes() -> impl Iterator<Item = Process> {
    let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(|entry| Process::read(Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?))
}
