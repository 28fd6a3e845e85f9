//! Following a job's attempts while they run: streaming output, checking reads, and doubling a slow one.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use ferry_exec::{Event, Exit, Stream};

use super::rehearsal::Preview;
use super::{Driver, Site, Verdict, prepare};
use crate::link::{Attempt, Ending, Link, Request};
use crate::place::{Wish, WorkerId};
use crate::{blocking, lock, printable};

/// Output is held this long, so that a short attempt that is dropped prints nothing.
const HOLD_OUTPUT: Duration = Duration::from_secs(2);
const CHECK_EVERY: Duration = Duration::from_secs(2);

pub(super) struct Running {
    pub attempt: Attempt,
    pub site: Site,
    /// For a rehearsal.
    pub preview: Option<Preview>,
    started: Instant,
    /// What `Home::stillness` said at the start.
    stillness: Option<u64>,
    /// How far its output has been printed.
    printed: u64,
    /// The stream on which what was printed ends in mid-line.
    open_line: Option<Stream>,
}

impl Driver {
    /// One attempt at `site`, and perhaps a second elsewhere. The first to bring a result decides.
    pub(super) async fn run_attempts(&mut self, site: Site) -> Verdict {
        let mut attempts = match self.start_attempt(site).await {
            Ok(running) => vec![running],
            Err(verdict) => return verdict,
        };
        let mut next_check = Instant::now() + CHECK_EVERY;
        let mut doubled = false;
        loop {
            if let Some((index, ending)) = attempts
                .iter()
                .enumerate()
                .find_map(|(index, running)| Some((index, running.attempt.inbox.ending()?)))
            {
                let running = attempts.remove(index);
                if attempts.is_empty()
                    || !matches!(ending, Ending::Fault(_) | Ending::Lost | Ending::Returned)
                {
                    for other in attempts {
                        self.abandon(other, "another worker was faster").await;
                    }
                    return self.conclude(running, ending).await;
                }
                self.abandon(running, "its worker gave it up").await;
                continue;
            }
            let Some(first) = attempts.first_mut() else { return Verdict::Returned };
            if first.started.elapsed() >= HOLD_OUTPUT
                && !self.make.is_rehearsing()
                && let Err(message) = self.print(first).await
            {
                return Verdict::Failed(message);
            }
            if Instant::now() >= next_check {
                if self.make.is_rehearsing() && self.pool.rehearsals.must_make_room.swap(false, Relaxed) {
                    self.pool.finish(self.id);
                    return Verdict::Early(self.job.dir.clone());
                }
                if let Some(stale) = self.check_reads(first).await {
                    for other in attempts.split_off(1) {
                        self.abandon(other, "its inputs changed").await;
                    }
                    return self.conclude(attempts.remove(0), Ending::Stale(stale)).await;
                }
                if !doubled && let Some(spare) = self.spare_seat(first) {
                    doubled = true;
                    attempts.extend(self.start_attempt(Site::Worker(spare)).await);
                }
                next_check = Instant::now() + CHECK_EVERY;
            }
            let _ = tokio::time::timeout_at(next_check.into(), self.news.notified()).await;
        }
    }

    /// Fails if the worker has gone since it was chosen, or if this machine has no sandbox.
    async fn start_attempt(&mut self, site: Site) -> Result<Running, Verdict> {
        if let Some(running) = self.staged.take() {
            running.attempt.begin();
            self.travel.attempts += 1;
            return Ok(Running { started: Instant::now(), ..running });
        }
        let link = match site {
            Site::Worker(worker) => lock(&self.pool.links).get(&worker).cloned().ok_or(Verdict::Returned),
            Site::LocalSandbox(_) => self.pool.local_sandbox.link(&self.pool).await.map_err(|why| {
                let line = format!("local jobs can be neither cached nor rehearsed: {why}");
                self.pool.notices.say_once(printable(&line));
                Verdict::Home { reason: "this machine has no sandbox".to_owned(), alone: false }
            }),
        };
        let link = link.inspect_err(|_| self.vacate(site))?;
        self.travel.attempts += 1;
        Ok(self.launch(link, site, false).await)
    }

    pub(super) async fn launch(&self, link: Arc<Link>, site: Site, staged: bool) -> Running {
        let (started, stillness) = (Instant::now(), self.pool.place(|placer| placer.home.stillness()));
        let (pool, job, like, stale, news) =
            (self.pool.clone(), self.job.clone(), self.like.clone(), self.stale.clone(), self.news.clone());
        let preview = self.preview();
        let overlay = preview.as_ref().map(|preview| preview.overlay.clone()).unwrap_or_default();
        let attempt = blocking(move || {
            let request = prepare::request(&pool, &link, &job, &like, &stale);
            Attempt::start(&pool, link, Request { staged, overlay, ..request }, news)
        })
        .await;
        Running { attempt, site, preview, started, stillness, printed: 0, open_line: None }
    }

    /// Whether a local job has run since the attempt began.
    pub(super) fn untraced_since(&self, running: &Running) -> bool {
        running.stillness.is_none() || running.stillness != self.pool.place(|placer| placer.home.stillness())
    }

    /// A job may be waiting for another's file, which it will never see in this attempt.
    async fn check_reads(&self, running: &Running) -> Option<std::path::PathBuf> {
        let (pool, mut reads, untraced) =
            (self.pool.clone(), running.attempt.inbox.reads_so_far(), self.untraced_since(running));
        if let Some(Preview { overlay, .. }) = &running.preview {
            Arc::make_mut(&mut reads).snapshots.retain(|_, read| !overlay.shapes(&read.snapshot));
        }
        blocking(move || pool.committer.check_so_far(&pool.tree, &reads, untraced))
            .await
            .err()
            .map(|stale| stale.0)
    }

    fn spare_seat(&self, running: &Running) -> Option<WorkerId> {
        let Site::Worker(slow) = running.site else { return None };
        lock(&self.pool.outcomes).is_overdue(&self.like, slow, running.started.elapsed()).then(|| {
            let wish = Wish { avoid: [&self.wish.avoid[..], &[slow]].concat(), ..self.wish.clone() };
            self.pool.place(|placer| placer.spare_seat(self.id, &wish))
        })?
    }

    pub(super) fn vacate(&self, site: Site) {
        self.pool.place(|placer| match site {
            Site::Worker(worker) => placer.vacate(self.id, worker),
            Site::LocalSandbox(_) => placer.home.finish(self.id),
        });
    }

    fn count_traffic(&mut self, running: &Running) {
        let (sent, received) =
            if running.attempt.link.is_local { (0, 0) } else { running.attempt.inbox.traffic() };
        self.travel.attempts += running.attempt.inbox.reruns();
        self.travel.bytes_sent += sent;
        self.travel.bytes_received += received;
    }

    async fn abandon(&mut self, running: Running, why: &str) {
        self.vacate(running.site);
        self.count_traffic(&running);
        self.retract(running, why).await;
    }

    async fn conclude(&mut self, mut running: Running, ending: Ending) -> Verdict {
        // A failed script keeps its seat to the end, or a queued job would start before its make can stop it.
        let failed = matches!(ending, Ending::Exited { exit, .. } if exit != Exit::Code(0));
        self.count_traffic(&running);
        if !failed {
            self.vacate(running.site);
        }
        let left_process = matches!(ending, Ending::LeftProcess);
        let verdict = self.settle(&mut running, ending).await;
        if failed && !matches!(verdict, Verdict::Committed { .. }) {
            self.vacate(running.site);
        }
        if running.printed == 0 {
            self.explain(&running, &verdict, left_process);
        }
        match &verdict {
            Verdict::Committed { .. } => {
                return self.print(&mut running).await.map_or_else(Verdict::Failed, |()| verdict);
            }
            Verdict::Home { reason, .. } => self.retract(running, &format!("it {reason}")).await,
            Verdict::Stale(path) | Verdict::Early(path) => {
                self.retract(running, &format!("{} changed", path.display())).await
            }
            Verdict::Fault { why, .. } => self.retract(running, why).await,
            Verdict::Returned => self.retract(running, "its worker gave it back").await,
            Verdict::Failed(_) => {}
        }
        verdict
    }

    /// Jobs that clash or come home are the build's own affair, and are left to the report. The user is told
    /// only of what they might not expect: an edit from outside, and a process that outlives its script.
    fn explain(&self, running: &Running, verdict: &Verdict, left_process: bool) {
        let target = self.job.target.display();
        let line = match verdict {
            Verdict::Stale(path)
                if !self.untraced_since(running) && !self.pool.committer.has_touched(path) =>
            {
                format!("{} changed while {target} was being made, which starts again", path.display())
            }
            Verdict::Home { reason, .. } if left_process => {
                format!("the script of {target} {reason}, so it runs here")
            }
            _ => return,
        };
        self.pool.notices.say_once(printable(&line));
    }

    /// Passes on all the output that has come.
    async fn print(&self, running: &mut Running) -> Result<(), String> {
        let unreadable = |error| format!("cannot read the job's output back: {error}");
        while let Some((stream, bytes)) =
            running.attempt.inbox.output(&mut running.printed).map_err(unreadable)?
        {
            running.open_line = (!bytes.ends_with(b"\n")).then_some(stream);
            self.make.tell(Event::Output { ticket: self.make.ticket, stream, bytes }).await;
        }
        Ok(())
    }

    /// Says so if a dropped attempt has printed anything.
    async fn retract(&self, running: Running, why: &str) {
        let Running { attempt, printed, open_line, .. } = running;
        drop(attempt);
        if let Some(stream) = open_line {
            self.make.tell(Event::Output { ticket: self.make.ticket, stream, bytes: b"\n".to_vec() }).await;
        }
        if printed > 0 {
            let line = format!(
                "dropped the attempt at {} that printed the above ({why}); its output starts again",
                self.job.target.display()
            );
            self.make.tell(Event::Notice(printable(&line))).await;
        }
    }
}
