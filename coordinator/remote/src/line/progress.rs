//! The jobs of all the makes of a build, counted: for the live line, and for sizing another tool's `-j`.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use ferry_exec::{Event, Progress, Ran};

use crate::place::Search;
use crate::pool::Pool;

/// A tool's `-j` cannot be raised later. This many are kept for workers that are slow to answer.
const JOBS_FOR_LATE_WORKERS: usize = 32;

#[derive(Default)]
pub struct Counts {
    submitted: AtomicUsize,
    foreseen: AtomicUsize,
    done: AtomicUsize,
    /// Jobs in a sandbox, on a worker or here.
    begun: AtomicUsize,
    hits: AtomicUsize,
}

impl Counts {
    pub fn has_job_in_sandbox(&self) -> bool {
        self.begun.load(Relaxed) > 0
    }
}

/// The jobs that one make has yet to submit.
pub struct Foreseen {
    counts: Arc<Counts>,
    jobs: usize,
}

impl Foreseen {
    pub fn new(pool: &Pool) -> Self {
        Self { counts: pool.counts.clone(), jobs: 0 }
    }

    pub fn set(&mut self, jobs: usize) {
        self.counts.foreseen.fetch_add(jobs, Relaxed);
        self.counts.foreseen.fetch_sub(std::mem::replace(&mut self.jobs, jobs), Relaxed);
    }

    pub fn submit(&mut self) -> Counted {
        self.set(self.jobs.saturating_sub(1));
        self.counts.submitted.fetch_add(1, Relaxed);
        Counted { counts: self.counts.clone(), begun: AtomicBool::new(false) }
    }
}

impl Drop for Foreseen {
    fn drop(&mut self) {
        self.set(0);
    }
}

/// One job, which is done when this is dropped.
pub struct Counted {
    counts: Arc<Counts>,
    begun: AtomicBool,
}

impl Counted {
    /// Follows the job by what its make is told.
    pub fn note(&self, event: &Event) {
        match event {
            Event::Started(_) => self.set_begun(true),
            Event::RunHere { .. } => self.set_begun(false),
            Event::Finished { from: Ran::Cache { .. }, .. } => drop(self.counts.hits.fetch_add(1, Relaxed)),
            _ => {}
        }
    }

    fn set_begun(&self, begun: bool) {
        self.counts.begun.fetch_add(begun.into(), Relaxed);
        self.counts.begun.fetch_sub(self.begun.swap(begun, Relaxed).into(), Relaxed);
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.set_begun(false);
        self.counts.done.fetch_add(1, Relaxed);
    }
}

pub fn of_build(pool: &Pool) -> Progress {
    let Counts { submitted, foreseen, done, begun, hits } = &*pool.counts;
    let [submitted, foreseen, done, begun, hits] =
        [submitted, foreseen, done, begun, hits].map(|count| count.load(Relaxed));
    let (here, untraced) = pool.place(|placer| (placer.home.running(), placer.home.untraced()));
    Progress {
        done,
        total: submitted + foreseen,
        here,
        away: (!pool.options.addresses.is_empty()).then(|| begun.saturating_sub(here - untraced)),
        hits: (pool.options.cache.is_some() || hits > 0).then_some(hits),
    }
}

/// How many jobs a tool should have under way, once the workers have had their time to answer.
pub async fn jobs_for_tool(pool: &Pool) -> usize {
    if pool.options.addresses.is_empty() {
        return pool.place(|placer| placer.capacity());
    }
    while pool.place(|placer| placer.search == Search::Starting) {
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
    pool.place(|placer| match placer.workers.seats() {
        0 if placer.search != Search::Hopeless => placer.capacity() + JOBS_FOR_LATE_WORKERS,
        _ => placer.capacity(),
    })
}
