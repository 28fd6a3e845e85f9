//! What follows from an attempt's end: for one that ran to its end, the commit.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use ferry_exec::{Access, Event, Exit, Ran};
use ferry_model::Rejection;
use ferry_tree::{Delivery, Occasion};

use super::attempts::Running;
use super::{Driver, Site, Verdict, accesses, prepare};
use crate::analysis::{self, Observation};
use crate::cache::NO_WORKER;
use crate::link::Ending;
use crate::pool::Pool;
use crate::{blocking, lock, printable};

/// How long a result that changes a file in place waits for local jobs to end, while no new one starts.
const WAIT_FOR_QUIET: Duration = Duration::from_secs(1);

static HAS_TERMINAL: LazyLock<bool> = LazyLock::new(|| std::fs::File::open("/dev/tty").is_ok());

/// No local job starts while this lives.
struct Hush(Arc<Pool>);

impl Hush {
    /// None if local jobs are still running after the wait.
    async fn wait(pool: &Arc<Pool>) -> Option<Self> {
        pool.place(|placer| placer.home.hush());
        let (hush, mut running) = (Self(pool.clone()), pool.local_jobs.subscribe());
        tokio::time::timeout(WAIT_FOR_QUIET, running.wait_for(|&jobs| jobs == 0))
            .await
            .is_ok()
            .then_some(hush)
    }
}

impl Drop for Hush {
    fn drop(&mut self) {
        self.0.place(|placer| placer.home.unhush());
    }
}

impl Driver {
    pub(super) async fn settle(&mut self, running: &mut Running, ending: Ending) -> Verdict {
        let (preview, link) = (running.preview.take(), &running.attempt.link);
        let fault = |why: &str| Verdict::Fault { worker: link.id, why: printable(why) };
        let (exit, took, waited) = match ending {
            Ending::Exited { exit, wanted_terminal: true, .. } if exit != Exit::Code(0) && *HAS_TERMINAL => {
                return self.homebound("needs the terminal".to_owned());
            }
            Ending::Exited { needs_terminal: true, .. } if *HAS_TERMINAL => {
                return self.homebound("needs the terminal".to_owned());
            }
            Ending::Exited { exit, invented: Some(name), .. } if exit != Exit::Code(0) => {
                return Verdict::Home {
                    reason: format!("failed after it had asked for {name}"),
                    alone: false,
                };
            }
            Ending::Exited { exit, took, waited, .. } => (exit, took, waited),
            // It may have come upon what an overlay cannot show.
            Ending::Home(_) | Ending::LeftProcess
                if preview.as_ref().is_some_and(|preview| !preview.overlay.is_empty()) =>
            {
                self.stop_rehearsing();
                return Verdict::Returned;
            }
            Ending::Home(reason) => return self.homebound(reason),
            Ending::LeftProcess => return self.homebound("leaves a process running".to_owned()),
            Ending::Refused(why) => {
                return Verdict::Home {
                    reason: format!("had a result from {} refused: {why}", link.name),
                    alone: false,
                };
            }
            Ending::Stale(path) => {
                // The worker may have had its snapshot from before the job, and must not use it again.
                self.check_stable(running).await;
                return if preview.is_some() { Verdict::Early(path) } else { Verdict::Stale(path) };
            }
            Ending::Fault(why) => return fault(&why),
            Ending::Lost => return fault("its worker was lost"),
            Ending::Returned => return Verdict::Returned,
            Ending::Unstorable(message) => return Verdict::Failed(message),
        };
        let delivery = match (running.attempt.inbox.take_delivery(link.id), preview) {
            (delivery, None) => Arc::new(delivery),
            (delivery, Some(preview)) => match self.hold(preview, delivery, exit).await {
                Ok(delivery) => Arc::new(delivery),
                Err(path) => return Verdict::Early(path),
            },
        };
        if let Some(verdict) = self.mind_private_variables(running, &delivery, exit).await {
            return verdict;
        }
        // Half of a file passes validation for as long as its writer is held up.
        if exit != Exit::Code(0) && self.untraced_since(running) {
            let delivery = delivery.clone();
            let pool = self.pool.clone();
            if let Some(path) = blocking(move || delivery.unfinished_input(&pool.tree)).await {
                return Verdict::Stale(path);
            }
        }
        let entry = if exit == Exit::Code(0) { self.derive(&running.attempt, &delivery).await } else { None };
        match self.commit(&delivery, self.untraced_since(running)).await {
            Ok(()) => {
                if !delivery.kept {
                    let pace = lock(&self.pool.outcomes).finished(&self.like, link.id, took);
                    self.pool.place(|placer| placer.workers.succeeded(link.id, pace));
                    if let Some(history) = lock(&self.pool.history).as_mut().filter(|_| exit == Exit::Code(0))
                    {
                        history.durations.learn(&self.like, took, &delivery);
                    }
                }
                self.travel.run_micros = took.saturating_sub(waited).as_micros() as u64;
                self.store(entry, exit, &delivery).await;
                self.publish(&delivery, exit, || accesses::of(&delivery)).await;
                let from = match running.site {
                    Site::Worker(_) if delivery.kept => Ran::Cache { worker: Some(link.name.clone()) },
                    Site::Worker(_) => Ran::Remote { worker: link.name.clone() },
                    Site::LocalSandbox(why) => Ran::Local { reason: self.why_local(why) },
                };
                Verdict::Committed { exit, from }
            }
            Err(Rejection::Stale(path)) => Verdict::Stale(path),
            Err(Rejection::NeedsQuiet(path)) => Verdict::Home {
                reason: format!("changes {} in place while local jobs run", path.display()),
                alone: true,
            },
            Err(Rejection::Forbidden(reason)) => self.homebound(reason),
            Err(Rejection::Malformed(why)) => fault(&why),
            Err(Rejection::Failed(message)) => Verdict::Failed(printable(&message)),
            Err(Rejection::Closed) => Verdict::Failed("the build has been stopped".to_owned()),
        }
    }

    /// Like jobs then start at home.
    fn homebound(&self, reason: String) -> Verdict {
        lock(&self.pool.outcomes).came_home(&self.like, &reason);
        Verdict::Home { reason, alone: false }
    }

    /// Validation ends the stability of snapshots when it finds one of them stale.
    async fn check_stable(&self, running: &Running) {
        let (pool, reads) = (self.pool.clone(), running.attempt.inbox.reads_so_far());
        let _ = blocking(move || pool.committer.validate(&pool.tree, &reads, true)).await;
    }

    /// Tells whoever wants to know what a committed job did.
    pub(super) async fn publish(
        &self,
        delivery: &Delivery,
        exit: Exit,
        accesses: impl FnOnce() -> Vec<Access>,
    ) {
        self.tell_rehearsals(Some(delivery));
        let analyses = self.pool.options.analyses_jobs();
        let accesses = if analyses || self.job.wants_accesses { accesses() } else { return };
        if analyses {
            let (sighting, created) = analysis::sighting_of(accesses.clone(), delivery.trace.as_ref());
            let (id, target, script) = (self.id, &self.job.target, &self.job.argv);
            self.pool.analyse(Observation { id, target, script, exit, sighting, created });
        }
        if self.job.wants_accesses {
            self.make.tell(Event::Accessed { ticket: self.make.ticket, accesses }).await;
        }
    }

    /// `untraced` if a local job has run since the result's reads began.
    pub(super) async fn commit(&self, delivery: &Arc<Delivery>, untraced: bool) -> Result<(), Rejection> {
        let result = self.try_commit(delivery, untraced, None).await;
        if let Err(Rejection::NeedsQuiet(_)) = result
            && let Some(hush) = Hush::wait(&self.pool).await
        {
            return self.try_commit(delivery, untraced, Some(hush)).await;
        }
        result
    }

    async fn try_commit(
        &self,
        delivery: &Arc<Delivery>,
        untraced: bool,
        hush: Option<Hush>,
    ) -> Result<(), Rejection> {
        let (pool, job, like, closed) =
            (self.pool.clone(), self.job.clone(), self.like.clone(), self.make.closed.clone());
        let delivery = delivery.clone();
        blocking(move || {
            let target = job.file.as_deref().and_then(prepare::real_name);
            let occasion =
                Occasion { target: target.as_deref(), untraced, quiet: hush.is_some(), closed: &closed };
            pool.committer.commit(&pool.tree, &delivery, &occasion)?;
            pool.cache.iter().for_each(|cache| cache.activity.count_commit());
            if delivery.worker != NO_WORKER.0 {
                lock(&pool.history)
                    .iter_mut()
                    .for_each(|history| history.reads.learn(&like, &delivery.reads));
                pool.learning.learn(&job, &delivery.reads);
            }
            Ok(())
        })
        .await
    }
}
