//! Builds with faults, each from a seed, on a simulated clock, network and disk.
//!
//! The pool, the scheduler, the tree and the cache's rules are ferry's own. `seed` makes up a `project` and runs each
//! `build`, whose parts meet in the `world`. `referee`, `commit` and `serial` say what must hold, and panic if it does not.

mod build;
mod cache;
mod commit;
mod coordinator;
mod disk;
mod faults;
mod fleet;
mod make;
mod project;
mod referee;
mod sandbox;
mod scout;
mod scripts;
mod seed;
mod serial;
#[cfg(test)]
mod tests;
mod world;

use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::ExitCode;
use std::sync::Mutex;
use std::time::Instant;

use clap::Parser;

use crate::faults::Tally;

/// Each thread takes this many seeds at a time.
const BATCH: u64 = 16;

/// Builds random projects with faults, and checks ferry's promises.
#[derive(Parser)]
struct Arguments {
    /// Go on until this many faults have struck
    #[arg(long, default_value_t = 10_000)]
    faults: u64,
    /// The first seed
    #[arg(long, default_value_t = 1)]
    from: u64,
    /// Run only this seed, and print all that happens
    #[arg(long, value_name = "SEED", conflicts_with_all = ["faults", "from"])]
    replay: Option<u64>,
}

#[derive(Default)]
struct Progress {
    tally: Tally,
    next_seed: u64,
    failed: Option<u64>,
}

/// False if a promise is broken, which the panic's message has said.
fn passes(seed: u64, tally: &mut Tally, log: &mut Option<String>) -> bool {
    catch_unwind(AssertUnwindSafe(|| seed::run(seed, tally, log))).is_ok()
}

fn run_seeds(progress: &Mutex<Progress>, faults: u64) {
    let lock = || progress.lock().expect("no thread panics with the lock");
    loop {
        let mut shared = lock();
        if shared.failed.is_some() || shared.tally.all_struck() >= faults {
            return;
        }
        let first = shared.next_seed;
        shared.next_seed += BATCH;
        drop(shared);
        let mut tally = Tally::default();
        let failed = (first..first + BATCH).find(|&seed| !passes(seed, &mut tally, &mut None));
        let mut shared = lock();
        shared.tally.add(&tally);
        shared.failed = shared.failed.into_iter().chain(failed).min();
    }
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    if let Some(seed) = arguments.replay {
        let mut log = Some(String::new());
        let has_passed = passes(seed, &mut Tally::default(), &mut log);
        _ = std::io::stdout().write_all(log.unwrap_or_default().as_bytes());
        return ExitCode::from(u8::from(!has_passed));
    }
    let started = Instant::now();
    let progress = Mutex::new(Progress { next_seed: arguments.from, ..Progress::default() });
    std::thread::scope(|scope| {
        for _ in 0..ferry_build::cores() {
            scope.spawn(|| run_seeds(&progress, arguments.faults));
        }
    });
    let Progress { tally, failed, .. } = progress.into_inner().expect("no thread panics with the lock");
    if let Some(seed) = failed {
        eprintln!(
            "seed {seed} fails, after {} faults. To replay it: tests/simulation/run --replay {seed}",
            tally.all_struck()
        );
        return ExitCode::FAILURE;
    }
    println!("{tally}\npassed in {:.1} s", started.elapsed().as_secs_f64());
    let spared = tally.never_struck();
    if !spared.is_empty() {
        eprintln!("these faults never struck: {}", spared.join("; "));
    }
    ExitCode::from(u8::from(!spared.is_empty()))
}
