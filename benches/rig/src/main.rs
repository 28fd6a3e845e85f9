//! What the benchmarks need that two cores cannot give: a crowd of workers, and simulated time.
//! `benches/run` drives it. It is not installed with ferry.

mod crowd;
mod failure;
mod simulate;

use std::process::ExitCode;

use clap::Parser;

use self::failure::Failure;

#[derive(Parser)]
enum Command {
    /// Be many workers on loopback, each of which answers every job with one recorded compile
    Crowd(crowd::Arguments),
    /// Run a recorded build through the real scheduler and placer, in simulated time
    Simulate(simulate::Arguments),
}

fn main() -> ExitCode {
    let ended = match Command::parse() {
        Command::Crowd(arguments) => crowd::run(arguments),
        Command::Simulate(arguments) => simulate::run(&arguments),
    };
    ended
        .inspect_err(|error| eprintln!("ferry-rig: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
