//! A worker on somebody's own machine: it takes jobs only while they are away.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant, SystemTime};

use crate::machine::meminfo;
use crate::slots::Pause;
use crate::worker::Worker;

const LOOK_EVERY: Duration = Duration::from_secs(1);
/// The unit of `/proc/stat` on every architecture that workers run on.
const TICKS_A_SECOND: f64 = 100.0;
/// The weight of the last second in the load, so that a brief spike hands no job back.
const SMOOTHING: f64 = 0.3;

/// When a machine counts as idle.
#[derive(Clone, Debug)]
pub struct Idleness {
    /// The most cores that programs of normal priority may keep busy. Jobs are niced, and so do not count.
    pub load: f64,
    /// The least memory that must be available.
    pub memory: u64,
    /// The least time since the owner's last input.
    pub quiet: Duration,
    /// Files, or directories of files, whose access time is that of the last input, as a terminal's is.
    /// With none, the machine's terminals and its desktop are looked at.
    pub inputs: Vec<PathBuf>,
}

impl Idleness {
    /// Pauses `worker` while the machine is not idle. It looks at once, and then every second in the background.
    pub fn watch_for(self, worker: &Worker) {
        let slots = worker.slots.clone();
        let mut before = (Instant::now(), owner_ticks().unwrap_or(0));
        let mut load = 0.0;
        let mut last = Some("");
        let mut look = move || {
            let now = (Instant::now(), owner_ticks().unwrap_or(0));
            let seconds = (now.0 - before.0).max(LOOK_EVERY).as_secs_f64();
            load += SMOOTHING * (now.1.saturating_sub(before.1) as f64 / TICKS_A_SECOND / seconds - load);
            before = now;
            let objection = self.objection(load);
            if std::mem::replace(&mut last, objection) != objection {
                slots.set_pause(objection.map(|why| Pause::Busy(why.to_owned())));
                let news = if objection.is_some() { "not taking jobs" } else { "taking jobs" };
                tracing::info!(why = objection, "{news}");
            }
        };
        look();
        std::thread::spawn(move || {
            loop {
                std::thread::sleep(LOOK_EVERY);
                look();
            }
        });
    }

    fn last_input(&self) -> Option<SystemTime> {
        let terminals =
            || (1..=12).map(|number| format!("/dev/tty{number}").into()).chain(["/dev/pts".into()]).collect();
        let inputs: Vec<PathBuf> = if self.inputs.is_empty() { terminals() } else { self.inputs.clone() };
        let files = inputs.into_iter().flat_map(|path| match fs::read_dir(&path) {
            Ok(entries) => entries.filter_map(|entry| Some(entry.ok()?.path())).collect(),
            Err(_) => vec![path],
        });
        let times = files
            .filter(|file| !file.ends_with("ptmx"))
            .filter_map(|file| file.metadata().ok()?.accessed().ok());
        times.chain(self.inputs.is_empty().then(desktop_input).flatten()).max()
    }

    /// Why the owner needs the machine, if they do.
    fn objection(&self, load: f64) -> Option<&'static str> {
        if self.last_input().is_some_and(|input| input.elapsed().unwrap_or_default() < self.quiet) {
            Some("its owner is at the keyboard")
        } else if load > self.load {
            Some("its owner's programs are using the processor")
        } else if meminfo("MemAvailable:").is_some_and(|available| available < self.memory) {
            Some("it is short of memory")
        } else {
            None
        }
    }
}

/// A graphical session reads no terminal, but tells logind when it falls idle.
fn desktop_input() -> Option<SystemTime> {
    let asked = Command::new("loginctl")
        .args(["show-seat", "seat0", "-p", "IdleHint", "-p", "IdleSinceHint"])
        .output();
    let answer = String::from_utf8(asked.ok()?.stdout).ok()?;
    let field = |name: &str| answer.lines().find_map(|line| line.strip_prefix(name));
    match field("IdleHint=")? {
        "no" => Some(SystemTime::now()),
        _ => {
            SystemTime::UNIX_EPOCH.checked_add(Duration::from_micros(field("IdleSinceHint=")?.parse().ok()?))
        }
    }
}

/// The ticks spent in user mode at normal priority.
fn owner_ticks() -> Option<u64> {
    fs::read_to_string("/proc/stat").ok()?.split_whitespace().nth(1)?.parse().ok()
}
