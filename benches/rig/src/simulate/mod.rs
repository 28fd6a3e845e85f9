//! A recorded build on a cluster of any size, in simulated time. ferry's own scheduler says which jobs are ready, and
//! its own pool places them and runs ahead. The rest is a model: the makes, the clock, the wire and the pool's one core.
//!
//! It reads the recording as JSON on standard input, and prints seconds as JSON.

mod recording;
mod replay;

use std::time::Duration;

use self::recording::Build;
use self::replay::{Costs, Replay, Setting};
use crate::Failure;

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(long, value_delimiter = ',', required = true)]
    slots: Vec<usize>,
    #[arg(long)]
    run_ahead: bool,
    #[command(flatten)]
    costs: Costs,
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    let build = Build::read(&serde_json::from_reader(std::io::stdin().lock())?);
    let build = build.ok_or("the recording is malformed; benches/simulation.py shows its form")?;
    let times = |remembers| -> Result<Vec<f64>, Failure> {
        let setting = |slots| Setting { slots, remembers, runs_ahead: arguments.run_ahead };
        let run = |&slots| Ok(Replay::run(&build, arguments.costs, setting(slots))?.as_secs_f64());
        arguments.slots.iter().map(run).collect()
    };
    let total =
        |home| build.jobs.iter().filter(|job| job.home == home).map(|job| job.takes).sum::<Duration>();
    let result = serde_json::json!({
        "at_home": total(true).as_secs_f64(),
        "away": total(false).as_secs_f64(),
        "critical_path": build.critical_path(0, &mut vec![Duration::ZERO; build.jobs.len()]).as_secs_f64(),
        "chain_of_reads": build.chain(0, &mut vec![None; build.jobs.len()]).as_secs_f64(),
        "first": times(false)?,
        "later": times(true)?,
    });
    println!("{result}");
    Ok(())
}
