//! What all the jobs of a build share: the workers, the seats, the tree and the totals.

use std::collections::HashMap;
use std::path::PathBuf;
use std::process::Child;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ferry_exec::Job;
use ferry_tree::{Committer, Digests, Policy, Tree};
use tokio::sync::{oneshot, watch};

use crate::analysis::{Analysis, Observation};
use crate::cache::Cache;
use crate::farm::Learning;
use crate::history::{History, Outcomes};
use crate::job::Rehearsals;
use crate::line::SubMakes;
use crate::link::{Link, LocalSandbox, Reachability};
use crate::notices::{Notices, in_units};
use crate::place::{JobId, Limits, Placer, Search, Seat, Wish, WorkerId};
use crate::private::Private;
use crate::{Options, descriptors, lock};

/// How often waits that end by time are looked at.
const TICK: Duration = Duration::from_millis(250);
/// How long `--remote auto` holds jobs back for workers that have not answered yet.
const FIRST_ANSWERS: Duration = Duration::from_secs(1);

struct Seating {
    placer: Placer,
    waiters: HashMap<JobId, oneshot::Sender<Seat>>,
    /// For each job that waits: the worker that it is staged on.
    stagings: HashMap<JobId, watch::Sender<Option<WorkerId>>>,
}

#[derive(Default)]
pub struct Totals {
    pub local: AtomicU64,
    pub remote: AtomicU64,
    pub cached: AtomicU64,
    pub retried: AtomicU64,
    pub sent: AtomicU64,
    pub received: AtomicU64,
}

pub struct Pool {
    pub options: Options,
    pub state: Option<PathBuf>,
    pub tree: Tree,
    pub private: Private,
    pub sub_makes: SubMakes,
    pub committer: Committer,
    pub cache: Option<Cache>,
    /// None until the top make has named its project.
    pub history: Mutex<Option<History>>,
    pub outcomes: Mutex<Outcomes>,
    pub links: Mutex<HashMap<WorkerId, Arc<Link>>>,
    pub reachability: Mutex<Reachability>,
    pub local_sandbox: LocalSandbox,
    pub rehearsals: Rehearsals,
    pub analysis: Mutex<Analysis>,
    pub learning: Learning,
    /// Embedded workers and `ssh` processes.
    pub children: Mutex<Vec<Child>>,
    pub totals: Totals,
    pub counts: Arc<crate::line::Counts>,
    pub notices: Notices,
    pub capacity: watch::Sender<usize>,
    /// How many untraced jobs are running. While a commit waits for none to be, a script that is busy beside its
    /// sub-makes counts too.
    pub local_jobs: watch::Sender<usize>,
    seating: Mutex<Seating>,

    last_id: AtomicU64,
}

impl Pool {
    pub fn new(options: Options, state: Option<PathBuf>, cache: Option<Cache>, notices: Notices) -> Self {
        let home = std::env::var_os("HOME").map(PathBuf::from);
        let own = state.iter().cloned().chain(cache.iter().map(|cache| cache.disk.top().to_owned()));
        let policy = Policy::new(home.as_deref(), &options.share, &Vec::from_iter(own));
        let tree = Tree::new(policy, Digests::new(state.as_deref()));
        let private = Private::default();
        private.add(options.terms.secrets.clone(), &tree, &notices);
        let mut placer = Placer::new(Limits {
            jobs: options.jobs,
            local_jobs: options.local_jobs,
            require: options.require,
        });
        placer.home.most_children = descriptors::most_children();
        Self {
            tree,
            private,
            sub_makes: SubMakes::default(),
            committer: Committer::new(state.as_deref()),
            cache,
            history: Mutex::default(),
            outcomes: Mutex::default(),
            links: Mutex::default(),
            reachability: Mutex::new(Reachability::new(options.addresses.len())),
            local_sandbox: LocalSandbox::default(),
            rehearsals: Rehearsals::default(),
            analysis: Mutex::default(),
            learning: Learning::default(),
            children: Mutex::default(),
            totals: Totals::default(),
            counts: Arc::default(),
            capacity: watch::Sender::new(placer.capacity()),
            local_jobs: watch::Sender::new(0),
            seating: Mutex::new(Seating { placer, waiters: HashMap::new(), stagings: HashMap::new() }),
            notices,
            last_id: AtomicU64::new(0),
            options,
            state,
        }
    }

    pub fn new_id(&self) -> u64 {
        self.last_id.fetch_add(1, Relaxed) + 1
    }

    /// Looks at files.
    pub fn follow_private_paths(&self) {
        self.private.follow_paths(&self.tree, &self.notices);
    }

    /// The cache, unless the job is kept out of it.
    pub fn cache_for(&self, job: &Job) -> Option<&Cache> {
        self.cache.as_ref().filter(|_| !job.uncached)
    }

    /// Whether all that the job does must be known, wherever it runs.
    pub fn observes(&self, job: &Job) -> bool {
        self.cache_for(job).is_some()
            || self.options.analyses_jobs()
            || (self.options.repair && job.wants_accesses)
    }

    pub fn analyse(&self, job: Observation<'_>) {
        lock(&self.analysis).record(&self.options, &self.tree.policy(), job);
    }

    /// Looks at or changes the placer, and then seats whoever can be seated.
    pub fn place<R>(&self, change: impl FnOnce(&mut Placer) -> R) -> R {
        self.change_seating(|seating| change(&mut seating.placer))
    }

    fn change_seating<R>(&self, change: impl FnOnce(&mut Seating) -> R) -> R {
        let mut seating = lock(&self.seating);
        let result = change(&mut seating);
        for (job, seat) in seating.placer.dispatch(Instant::now()) {
            // A job that is gone gives its seat back as it goes.
            let _ = seating.waiters.remove(&job).map(|waiter| waiter.send(seat));
        }
        for (job, worker) in seating.placer.take_stagings() {
            seating.stagings.get(&job).map(|staging| staging.send_replace(worker));
        }
        let placer = &seating.placer;
        let untraced = match placer.home.untraced() {
            0 if placer.home.is_hushed() => usize::from(!self.sub_makes.are_only_waited_for(self)),
            untraced => untraced,
        };
        for (published, now) in [(&self.capacity, placer.capacity()), (&self.local_jobs, untraced)] {
            published.send_if_modified(|value| std::mem::replace(value, now) != now);
        }
        result
    }

    /// Queues a job now. The answer is an error if the job is withdrawn first.
    pub fn ask(&self, job: JobId, wish: Wish) -> oneshot::Receiver<Seat> {
        let (waiter, seat) = oneshot::channel();
        self.change_seating(|seating| {
            seating.waiters.insert(job, waiter);
            seating.placer.ask(job, wish, Instant::now());
        });
        seat
    }

    /// Tells where a queued job is to be sent ahead of its seat, from now on.
    pub fn watch_staging(&self, job: JobId) -> watch::Receiver<Option<WorkerId>> {
        let Seating { placer, stagings, .. } = &mut *lock(&self.seating);
        let (staging, mut watched) = watch::channel(placer.staged_on(job));
        stagings.insert(job, staging);
        watched.mark_changed();
        watched
    }

    pub fn withdraw(&self, jobs: impl Iterator<Item = JobId>) {
        self.change_seating(|Seating { placer, waiters, .. }| {
            jobs.filter(|&job| placer.withdraw(job)).for_each(|job| drop(waiters.remove(&job)));
        });
    }

    pub fn finish(&self, job: JobId) {
        self.change_seating(|seating| {
            seating.stagings.remove(&job);
            seating.placer.finish(job, seating.waiters.remove(&job).is_some());
        });
    }

    /// Each worker's part of the jobs that wait for a slot.
    pub fn backlog_for_each(&self) -> u32 {
        let workers = lock(&self.links).len().max(1);
        lock(&self.seating).placer.backlog().div_ceil(workers) as u32
    }

    /// Runs for as long as the pool does.
    pub async fn keep_time(self: Arc<Self>) {
        let started = Instant::now();
        loop {
            tokio::time::sleep(TICK).await;
            self.place(|placer| {
                if placer.search == Search::Starting && started.elapsed() >= FIRST_ANSWERS {
                    placer.search = Search::Going;
                }
            });
        }
    }

    /// The build's last line, if it ran any job.
    pub fn summary(&self) -> Option<String> {
        let Totals { local, remote, cached, retried, sent, received, .. } = &self.totals;
        let [local, remote, cached, retried, sent, received] =
            [local, remote, cached, retried, sent, received].map(|total| total.load(Relaxed));
        let hits = if self.cache.is_some() { format!(", {cached} cached") } else { String::new() };
        if local + remote + cached == 0 {
            None
        } else if !self.options.addresses.is_empty() {
            let traffic = format!("{} sent, {} received", in_units(sent), in_units(received));
            Some(format!("jobs: {local} local, {remote} remote{hits}, {retried} retried; {traffic}"))
        } else {
            (self.cache.is_some() || retried > 0)
                .then(|| format!("jobs: {local} local{hits}, {retried} retried"))
        }
    }

    /// Writes down what later builds can use.
    pub fn save(&self) {
        self.tree.digests.save();
        lock(&self.history).iter().for_each(History::save);
        self.learning.save();
        self.committer.close();
    }
}
