//! A farm's time in the pool: reaching it, watching it, and reaching it again when it has been lost.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use ferry_reapi::{Client, Url};
use tokio::task::{AbortHandle, JoinSet};

use super::bundles::Bundles;
use super::context::{Farm, LONGEST_QUIET_WAIT, trouble};
use super::learning::Learning;
use super::program::Program;
use super::rounds;
use crate::blocking::blocking;
use crate::connection::{FarmConnection, FarmOrder, Fleet, Stage, Trouble};
use crate::options::FarmOptions;
use crate::wire;

const RETRY: Duration = Duration::from_secs(1);
const WATCH_EVERY: Duration = Duration::from_secs(5);
/// What a farm takes to start an action and collect its outputs, roughly. Quicker jobs may stay at home.
const OVERHEAD: Duration = Duration::from_millis(200);
/// A farm may answer every question, and yet fail each action as if it were away. After this many such sessions
/// it is given up, or dialled more seldom if it has worked before.
const MOST_FRUITLESS_SESSIONS: u32 = 2;
const SLOW_RETRY: Duration = Duration::from_secs(10);

/// Lasts as long as the build, or until the farm refuses for good. `address` is its place in `--workers`.
pub async fn keep(fleet: Arc<Fleet>, learning: Arc<Learning>, address: usize, url: Url) {
    let shared = fleet.workspace.clone();
    let program = match blocking(move || Program::find(&shared)).await {
        Ok(program) => Arc::new(program),
        Err(why) => return fleet.record(address, Err(Trouble::lasting(Stage::Version, why))),
    };
    let mut has_worked = false;
    let mut fruitless_sessions = 0;
    loop {
        let trouble = match connect(&fleet.workspace.options.farm, &url).await {
            Ok((client, round_trip)) => {
                learning.add_farm(client.clone());
                let mut connection =
                    FarmConnection::open(&fleet, address, &url.to_string(), round_trip + OVERHEAD);
                let farm = Arc::new(Farm {
                    workspace: fleet.workspace.clone(),
                    learning: learning.clone(),
                    url: url.clone(),
                    client,
                    program: program.clone(),
                    bundles: Bundles::new(),
                    hello: wire::hello(),
                    first_queued: OnceLock::new(),
                    has_started: false.into(),
                    has_reported: false.into(),
                    had_worked: has_worked,
                });
                let mut trouble = tokio::select! {
                    trouble = serve(&farm, &mut connection) => trouble,
                    trouble = watch(&farm) => trouble,
                };
                has_worked = farm.has_worked();
                fruitless_sessions = if farm.has_started.load(Relaxed) { 0 } else { fruitless_sessions + 1 };
                trouble.lasting |= fruitless_sessions >= MOST_FRUITLESS_SESSIONS && !has_worked;
                connection.close(&fleet, &trouble);
                trouble
            }
            Err(trouble) => trouble,
        };
        let lasting = trouble.lasting;
        fleet.record(address, Err(trouble));
        if lasting {
            return;
        }
        tokio::time::sleep(if fruitless_sessions < MOST_FRUITLESS_SESSIONS { RETRY } else { SLOW_RETRY })
            .await;
    }
}

async fn connect(options: &FarmOptions, url: &Url) -> Result<(Client, Duration), Trouble> {
    let asked = Instant::now();
    let client = Client::connect(url, &options.access, options.slots).await.map_err(trouble)?;
    if !client.executes() {
        return Err(Trouble::lasting(
            Stage::Version,
            "it executes no actions; it may still serve as --cache",
        ));
    }
    Ok((client, asked.elapsed()))
}

/// Runs attempts until one of them finds that none can be run.
async fn serve(farm: &Arc<Farm>, connection: &mut FarmConnection) -> Trouble {
    let mut tasks = JoinSet::new();
    let mut running = HashMap::<u64, AbortHandle>::new();
    loop {
        tokio::select! {
                    order = connection.next() => match order {
                        FarmOrder::Run(attempt) => {
                            let farm = farm.clone();
        let id = attempt.start.attempt;
                            running.insert(id, tasks.spawn(async move { (id, rounds::run(farm, *attempt).await) }));
                        }
                        FarmOrder::Cancel(attempt) => _ = running.remove(&attempt).map(|task| task.abort()),
                    },
                    Some(ended) = tasks.join_next() => match ended {
                        Ok((_, Err(trouble))) => return trouble,
                        Ok((attempt, Ok(()))) => drop(running.remove(&attempt)),
                        Err(_cancelled) => {}
                    },
                }
    }
}

/// An action's stream is quiet while it runs, so only a question shows that the farm has gone.
async fn watch(farm: &Farm) -> Trouble {
    loop {
        tokio::time::sleep(WATCH_EVERY).await;
        if let Err(error) = farm.client.is_there().await {
            return trouble(error);
        }
        let overdue = farm.first_queued.get().is_some_and(|since| since.elapsed() > LONGEST_QUIET_WAIT);
        if overdue && !farm.has_started.load(Relaxed) {
            let seconds = LONGEST_QUIET_WAIT.as_secs();
            let why = format!("none of its workers has taken a job in {seconds} s; check --reapi-platform");
            if !farm.workspace.options.require {
                return Trouble::lasting(Stage::Connection, why);
            }
            farm.workspace.notices.say_once(format!("still waiting for {}: {why}", farm.url));
        }
    }
}
