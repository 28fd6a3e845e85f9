//! A farm's time in the pool: reaching it, watching it, and reaching it again when it has been lost.

use std::collections::HashMap;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use ferry_proto as proto;
use ferry_reapi::{Client, Error, Url};
use tokio::task::{AbortHandle, JoinSet};

use super::bundles::Bundles;
use super::program::Program;
use super::rounds;

use crate::link::{FarmLink, FarmOrder, Stage, Trouble};
use crate::pool::Pool;
use crate::{blocking, lock, wire};

const RETRY: Duration = Duration::from_secs(1);
const WATCH_EVERY: Duration = Duration::from_secs(5);
/// What a farm takes to start an action and collect its outputs, roughly. Quicker jobs may stay at home.
const OVERHEAD: Duration = Duration::from_millis(200);
/// A farm that has no worker for the platform queues actions for ever.
pub(super) const LONGEST_QUIET_WAIT: Duration = Duration::from_secs(60);
/// A farm may answer every question, and yet fail each action as if it were away. After this many such sessions
/// it is given up, or dialled more seldom if it has worked before.
const MOST_FRUITLESS_SESSIONS: u32 = 2;
const SLOW_RETRY: Duration = Duration::from_secs(10);

pub(super) struct Farm {
    pub pool: Arc<Pool>,
    pub url: Url,
    pub client: Client,
    pub program: Arc<Program>,
    pub bundles: Bundles,
    pub hello: proto::Hello,
    pub first_queued: OnceLock<Instant>,
    /// Whether any action has left the queue, and whether any runner has reported.
    pub has_started: AtomicBool,
    pub has_reported: AtomicBool,
    /// Whether a runner reported in an earlier session.
    had_worked: bool,
}

pub(super) fn trouble(error: Error) -> Trouble {
    match error {
        Error::Refused(why) => Trouble::lasting(Stage::Certificate, why),
        error => Trouble::passing(error),
    }
}

/// Lasts as long as the build, or until the farm refuses for good. `address` is its place in `--workers`.
pub async fn keep(pool: Arc<Pool>, address: usize, url: Url) {
    let shared = pool.clone();
    let program = match blocking(move || Program::find(&shared)).await {
        Ok(program) => Arc::new(program),
        Err(why) => return FarmLink::record(&pool, address, Trouble::lasting(Stage::Version, why)),
    };
    let mut has_worked = false;
    let mut fruitless_sessions = 0;
    loop {
        let trouble = match connect(&pool, &url).await {
            Ok((client, round_trip)) => {
                let mut link = FarmLink::new(&pool, address, url.to_string(), round_trip + OVERHEAD);
                lock(&pool.learning.farms).insert(link.id(), client.clone());
                link.open(pool.options.farm.slots);
                let farm = Arc::new(Farm {
                    pool: pool.clone(),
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
                    trouble = farm.serve(&mut link) => trouble,
                    trouble = farm.watch() => trouble,
                };
                has_worked = farm.has_worked();
                fruitless_sessions = if farm.has_started.load(Relaxed) { 0 } else { fruitless_sessions + 1 };
                trouble.lasting |= fruitless_sessions >= MOST_FRUITLESS_SESSIONS && !has_worked;
                link.close(&trouble);
                trouble
            }
            Err(trouble) => trouble,
        };
        let lasting = trouble.lasting;
        FarmLink::record(&pool, address, trouble);
        if lasting {
            return;
        }
        tokio::time::sleep(if fruitless_sessions < MOST_FRUITLESS_SESSIONS { RETRY } else { SLOW_RETRY })
            .await;
    }
}

async fn connect(pool: &Pool, url: &Url) -> Result<(Client, Duration), Trouble> {
    let (options, asked) = (&pool.options.farm, Instant::now());
    let client = Client::connect(url, &options.access, options.slots).await.map_err(trouble)?;
    if !client.executes() {
        return Err(Trouble::lasting(
            Stage::Version,
            "it executes no actions; it may still serve as --cache",
        ));
    }
    Ok((client, asked.elapsed()))
}

impl Farm {
    /// Whether any runner has reported in this build.
    pub fn has_worked(&self) -> bool {
        self.had_worked || self.has_reported.load(Relaxed)
    }

    /// Runs attempts until one of them finds that none can be run.
    async fn serve(self: &Arc<Self>, link: &mut FarmLink) -> Trouble {
        let (mut tasks, mut running) = (JoinSet::new(), HashMap::<u64, AbortHandle>::new());
        loop {
            tokio::select! {
                order = link.next() => match order {
                    FarmOrder::Run(attempt) => {
                        let (farm, id) = (self.clone(), attempt.start.attempt);
                        running.insert(id, tasks.spawn(async move { (id, rounds::run(farm, *attempt).await) }));
                    }
                    FarmOrder::Cancel(attempt) => running.remove(&attempt).iter().for_each(AbortHandle::abort),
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
    async fn watch(&self) -> Trouble {
        loop {
            tokio::time::sleep(WATCH_EVERY).await;
            if let Err(error) = self.client.is_there().await {
                return trouble(error);
            }
            let overdue = self.first_queued.get().is_some_and(|since| since.elapsed() > LONGEST_QUIET_WAIT);
            if overdue && !self.has_started.load(Relaxed) {
                let seconds = LONGEST_QUIET_WAIT.as_secs();
                let why =
                    format!("none of its workers has taken a job in {seconds} s; check --reapi-platform");
                if !self.pool.options.require {
                    return Trouble::lasting(Stage::Connection, why);
                }
                self.pool.notices.say_once(format!("still waiting for {}: {why}", self.url));
            }
        }
    }
}
