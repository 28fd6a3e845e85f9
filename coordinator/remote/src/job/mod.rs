//! One job, from its submission to its end: attempts on workers until one's result stands, or else home.
//!
//! [`Driver::run`] is the whole way. `cached` may answer at once. Otherwise the job waits for a seat, `prepare` says
//! what goes with it, `attempts` follows it while it runs, and `result` commits what comes back. `staged` and
//! `rehearsal` start it before its turn, and `private` keeps private variables from it.

mod accesses;
mod attempts;
mod cached;
mod prepare;
mod private;
mod rehearsal;
mod result;
mod staged;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ferry_exec::{Event, Exit, Job, Ran, Travel};
use tokio::sync::{Notify, oneshot};

pub use self::prepare::{real_name, request};
pub use self::rehearsal::Rehearsals;
use crate::farm::{Learning, TracedRun};
use crate::history::Likeness;
use crate::line::{Make, Remote};
use crate::place::{JobId, PATIENCE, Seat, WhyHome, Wish, WorkerId};
use crate::pool::{Pool, Totals};
use crate::{lock, printable};

/// After this many results that no longer stood, or this many that workers failed, a job runs at home.
const MOST_DROPS: usize = 2;
const MOST_FAULTS: u32 = 3;
/// What a trip costs beyond the link's round trip. A job that is quicker stays at home if it may.
const OVERHEAD: Duration = Duration::from_millis(10);
/// Shorter than `require` waits, so that a pool's only worker gets another chance in time.
const SET_ASIDE: Duration = PATIENCE.saturating_sub(Duration::from_secs(5));

/// How one round on workers went.
enum Verdict {
    Committed {
        exit: Exit,
        from: Ran,
    },
    /// `alone` if it clashed with other jobs over a file.
    Home {
        reason: String,
        alone: bool,
    },
    Stale(PathBuf),
    /// A rehearsal read this before an earlier job changed it.
    Early(PathBuf),
    /// The worker failed the job, or was lost with it.
    Fault {
        worker: WorkerId,
        why: String,
    },
    Returned,
    Failed(String),
}

/// Where an attempt runs.
#[derive(Clone, Copy)]
enum Site {
    Worker(WorkerId),
    LocalSandbox(WhyHome),
}

struct Driver {
    pool: Arc<Pool>,
    id: JobId,
    /// Without the variables in `withheld`, but for the time of an attempt in the local sandbox.
    job: Arc<Job>,
    withheld: Option<Arc<private::Withheld>>,
    like: Arc<Likeness>,
    make: Make,
    wish: Wish,
    /// Why the job must run at home, once it must.
    reason: Option<String>,
    travel: Travel,
    /// Where its dropped results no longer stood.
    stale: Vec<PathBuf>,
    faults: u32,
    /// How many of its rehearsals came too early.
    early: u32,
    news: Arc<Notify>,
    cached: cached::Cached,
    /// An attempt that was sent before the job had its seat.
    staged: Option<attempts::Running>,
}

/// Jobs join the queue in the order of their submission, though the cache takes longer to answer for some.
pub fn queue(pool: Arc<Pool>, id: JobId, mut job: Job, make: Make) -> impl Future<Output = ()> {
    let like = Arc::new(Likeness::of(&job));
    let (withheld, private) = match private::withhold(&pool, &mut job) {
        Ok(withheld) => (withheld, None),
        Err(reason) => (None, Some(reason)),
    };
    let remote = make.overrides.remote;
    let require = remote.map_or(pool.options.require, |remote| remote == Remote::Require);
    let outcomes = lock(&pool.outcomes);
    let reason = job.stays_home.take().or(private).or_else(|| outcomes.homebound(&like));
    let usual = outcomes.usual(&like);
    drop(outcomes);
    let trip = || {
        lock(&pool.links).values().map(|link| link.distance.round_trip()).min().unwrap_or_default() + OVERHEAD
    };
    let wish = Wish {
        make: make.id,
        require: Some(require),
        home: reason.is_some() || pool.options.addresses.is_empty() || remote == Some(Remote::Never),
        traced: reason.is_none() && pool.observes(&job),
        trivial: !require && usual.is_some_and(|usual| usual < trip()),
        labels: job.labels.clone(),
        near: pool.committer.maker(&job.sources).map(crate::place::WorkerId),
        outlook: lock(&pool.history).as_ref().and_then(|history| history.durations.outlook(&like)),
        ..Wish::default()
    };
    let seat = (pool.cache.is_none() && !pool.options.repair).then(|| pool.ask(id, wish.clone()));
    let cached = cached::Cached::new(&pool, id, &job);
    let (job, travel, news) = (Arc::new(job), Travel::default(), Arc::default());
    Driver {
        pool,
        id,
        job,
        withheld,
        like,
        make,
        wish,
        reason,
        travel,
        stale: Vec::new(),
        faults: 0,
        early: 0,
        news,
        cached,
        staged: None,
    }
    .run(seat)
}

impl Driver {
    /// The job's place in the queue, unless the cache has its result or the make has stopped meanwhile.
    async fn ask_cache_first(&mut self) -> Result<oneshot::Receiver<Seat>, Event> {
        let may_hit = self.pool.cache_for(&self.job).is_some() && self.reason.is_none();
        let hit = if may_hit { self.try_cache().await } else { None };
        let Some(last) = hit else {
            self.make.turn.wait().await;
            return match self.make.is_withdrawn() {
                true => Err(Event::Withdrawn(self.make.ticket)),
                false => Ok(self.join_queue().await),
            };
        };
        Err(last)
    }

    async fn run(mut self, seat: Option<oneshot::Receiver<Seat>>) {
        let ticket = self.make.ticket;
        let mut seat = match seat {
            Some(seat) => seat,
            None => match self.ask_cache_first().await {
                Ok(seat) => seat,
                Err(last) => {
                    self.make.tell(last).await;
                    return self.make.turn.wait().await;
                }
            },
        };
        self.make.turn.pass();
        let (mut begun, mut traced_run) = (false, None);
        let last = loop {
            let site = match self.wait_for_seat(seat).await {
                Err(_withdrawn) => return self.make.tell(Event::Withdrawn(ticket)).await,
                Ok(Seat::Home(why)) if self.wish.traced => Site::LocalSandbox(why),
                Ok(Seat::Home(why)) => return self.run_here(why).await,
                Ok(Seat::Nowhere) => {
                    break Event::Failed {
                        ticket,
                        message: lock(&self.pool.reachability).nobody_took(&self.pool, &self.wish.labels),
                    };
                }
                Ok(Seat::Worker(worker)) => Site::Worker(worker),
            };
            if !std::mem::replace(&mut begun, true) {
                if let Some(last) = self.try_cache_again().await {
                    break last;
                }
                self.make.tell(Event::Started(ticket)).await;
            }
            let _like_jobs_wait = traced_run.take();
            let last = match self.trace_first(site).await {
                None => self.try_in(site).await,
                turn => {
                    traced_run = turn;
                    None
                }
            };
            match last {
                Some(last) => break last,
                None => seat = self.join_queue().await,
            }
        };
        let failed = !matches!(last, Event::Finished { exit: Exit::Code(0), .. });
        self.make.cued().await;
        self.make.tell(last).await;
        if failed {
            self.make.catch_up().await;
        }
    }

    /// A farm takes only jobs whose inputs can be foreseen. Any other runs here, traced.
    async fn trace_first(&mut self, site: Site) -> Option<TracedRun> {
        let Site::Worker(worker) = site else { return None };
        let traced_run = Learning::admit(&self.pool, worker, &self.job).await?;
        self.vacate(site);
        self.send_home(traced_run.reason.clone(), false);
        self.wish.traced = true;
        Some(traced_run)
    }

    /// Gives the job's last event, or leaves its wish ready for another try.
    async fn try_in(&mut self, site: Site) -> Option<Event> {
        let ticket = self.make.ticket;
        let homebound = lock(&self.pool.outcomes).homebound(&self.like);
        let verdict = match homebound {
            Some(reason) => {
                self.staged = None;
                self.vacate(site);
                Verdict::Home { reason, alone: false }
            }
            None => self.run_attempts_with_variables_for(site).await,
        };
        match verdict {
            Verdict::Committed { exit, from } => {
                let Totals { local, remote, cached, .. } = &self.pool.totals;
                self.travel.attempts -= u32::from(!matches!(from, Ran::Remote { .. }));
                match from {
                    Ran::Local { .. } => self.count(local, 0),
                    Ran::Remote { .. } => self.count(remote, 1),
                    Ran::Cache { .. } => self.count(cached, 0),
                }
                return Some(Event::Finished { ticket, exit, from, travel: self.travel });
            }
            Verdict::Failed(message) => return Some(Event::Failed { ticket, message }),
            Verdict::Home { reason, alone } => self.send_home(reason, alone),
            Verdict::Stale(path) => {
                if self.stale.len() + 1 >= MOST_DROPS {
                    self.send_home(
                        format!("its results were dropped twice, last because {} changed", path.display()),
                        true,
                    );
                }
                self.stale.push(path);
            }
            Verdict::Early(_) => self.early += 1,
            Verdict::Fault { worker, why } => self.fault(worker, &why),
            Verdict::Returned => {}
        }
        None
    }

    /// The local sandbox is on this machine, so a job has its private variables there.
    async fn run_attempts_with_variables_for(&mut self, site: Site) -> Verdict {
        let travelling = self.job.clone();
        if let (Site::LocalSandbox(_), Some(withheld)) = (site, &self.withheld) {
            self.job = withheld.whole.clone();
        }
        let verdict = self.run_attempts(site).await;
        self.job = travelling;
        verdict
    }

    fn send_home(&mut self, reason: String, alone: bool) {
        self.reason = Some(printable(&reason));
        self.wish = Wish { make: self.make.id, home: true, alone, ..Wish::default() };
    }

    fn fault(&mut self, worker: WorkerId, why: &str) {
        self.faults += 1;
        self.wish.avoid.push(worker);
        if self.faults >= MOST_FAULTS {
            self.send_home(format!("workers failed it {MOST_FAULTS} times, last because {why}"), false);
        }
        let Some(link) = lock(&self.pool.links).get(&worker).cloned() else { return };
        let set_aside = self.pool.place(|placer| placer.workers.failed(worker, self.id));
        self.pool.notices.say_once(match set_aside {
            true => format!("set worker {} aside, since it keeps failing jobs", link.name),
            false => format!("worker {} failed a job, which runs elsewhere: {why}", link.name),
        });
        if set_aside {
            let pool = self.pool.clone();
            tokio::spawn(async move {
                tokio::time::sleep(SET_ASIDE).await;
                pool.place(|placer| placer.workers.pardon(worker));
            });
        }
    }

    fn why_local(&self, why: WhyHome) -> String {
        self.reason.clone().unwrap_or_else(|| {
            let words = match why {
                _ if self.make.overrides.remote == Some(Remote::Never) => "--remote never",
                _ if self.pool.options.addresses.is_empty() => "no workers",
                WhyHome::Trivial => "it is quicker than the trip",
                WhyHome::WorkersBusy => "every worker was busy",
                _ if self.faults > 0 => "a worker failed it, and no other was there",
                WhyHome::NoWorker | WhyHome::Asked => "no worker could take it",
            };
            words.to_owned()
        })
    }

    async fn run_here(&mut self, why: WhyHome) {
        let reason = self.why_local(why);
        self.count(&self.pool.totals.local, 0);
        // The job may move a private file, which must be known by then.
        self.pool.follow_private_paths();
        let ticket = self.make.ticket;
        let env = vec![self.make.invite_sub_makes(&self.pool, self.id)];
        self.make.tell(Event::RunHere { ticket, reason, env, travel: self.travel }).await;
        self.make.finished_here().await;
        self.cached.target_is_made();
        self.tell_rehearsals(None);
        self.make.catch_up().await;
    }

    /// `needed` is the number of attempts on workers that a job takes when all goes well.
    fn count(&self, total: &std::sync::atomic::AtomicU64, needed: u32) {
        total.fetch_add(1, Relaxed);
        self.pool.totals.retried.fetch_add((self.travel.attempts > needed).into(), Relaxed);
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.pool.finish(self.id);
        self.pool.sub_makes.forget(self.id);
        self.forget_held();
    }
}
