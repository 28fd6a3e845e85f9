//! Following a job's attempts while they run: streaming output, checking reads, and doubling a slow one.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use ferry_build::executor::{Event, Exit, Stream};

use super::rehearsal::Stage;
use super::{Berth, Driver, Verdict, prepare};
use crate::link::{Attempt, Ending, Link};
use crate::place::{Wish, WorkerId};
use crate::{blocking, lock, printable};

/// Output is held this long, so that a short attempt that is dropped prints nothing.
const HOLD_OUTPUT: Duration = Duration::from_secs(2);
const CHECK_EVERY: Duration = Duration::from_secs(2);

/// The sandbox's words for it.
const LEAVES_A_PROCESS: &str = "leaves a process running";

pub(super) struct Flight {
    pub attempt: Attempt,
    pub berth: Berth,
    /// For a rehearsal.
    pub stage: Option<Stage>,
    started: Instant,
    /// What `Home::stillness` said at the start.
    stillness: Option<u64>,
    /// How far its output has been printed.
    printed: u64,
    /// The stream on which what was printed ends in mid-line.
    open_line: Option<Stream>,
}

impl Driver {
    /// One attempt in `berth`, and perhaps a second elsewhere. The first to bring a result decides.
    pub(super) async fn fly(&mut self, berth: Berth) -> Verdict {
        let mut flights = match self.take_off(berth).await {
            Ok(flight) => vec![flight],
            Err(verdict) => return verdict,
        };
        let mut next_check = Instant::now() + CHECK_EVERY;
        let mut doubled = false;
        loop {
            if let Some((index, ending)) =
                flights.iter().enumerate().find_map(|(index, flight)| Some((index, flight.attempt.ending()?)))
            {
                let flight = flights.remove(index);
                if flights.is_empty() || !matches!(ending, Ending::Fault(_) | Ending::Lost | Ending::Returned)
                {
                    for other in flights {
                        self.abandon(other, "another worker was faster").await;
                    }
                    return self.land(flight, ending).await;
                }
                self.abandon(flight, "its worker gave it up").await;
                continue;
            }
            let Some(first) = flights.first_mut() else { return Verdict::Returned };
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
                    for other in flights.split_off(1) {
                        self.abandon(other, "its inputs changed").await;
                    }
                    return self.land(flights.remove(0), Ending::Stale(stale)).await;
                }
                if !doubled && let Some(spare) = self.spare_seat(first) {
                    doubled = true;
                    flights.extend(self.take_off(Berth::Worker(spare)).await);
                }
                next_check = Instant::now() + CHECK_EVERY;
            }
            let _ = tokio::time::timeout_at(next_check.into(), self.news.notified()).await;
        }
    }

    /// Fails if the worker has gone since it was chosen, or if this machine has no sandbox.
    async fn take_off(&mut self, berth: Berth) -> Result<Flight, Verdict> {
        if let Some(flight) = self.ahead.take() {
            flight.attempt.begin();
            self.travel.attempts += 1;
            return Ok(Flight { started: Instant::now(), ..flight });
        }
        let link = match berth {
            Berth::Worker(worker) => lock(&self.pool.links).get(&worker).cloned().ok_or(Verdict::Returned),
            Berth::House(_) => self.pool.house.link(&self.pool).await.map_err(|why| {
                let line = format!("local jobs can be neither cached nor rehearsed: {why}");
                lock(&self.pool.roll).say_once(&self.pool, printable(&line));
                Verdict::Home { reason: "this machine has no sandbox".to_owned(), alone: false }
            }),
        };
        let link = link.inspect_err(|_| self.vacate(berth))?;
        self.travel.attempts += 1;
        Ok(self.launch(link, berth, false).await)
    }

    pub(super) async fn launch(&self, link: Arc<Link>, berth: Berth, staged: bool) -> Flight {
        let (started, stillness) = (Instant::now(), self.pool.place(|placer| placer.home.stillness()));
        let (pool, job, like, stale, news) =
            (self.pool.clone(), self.job.clone(), self.like.clone(), self.stale.clone(), self.news.clone());
        let stage = self.set_stage();
        let manner = (staged, stage.as_ref().map(|stage| stage.overlay.clone()).unwrap_or_default());
        let attempt = blocking(move || prepare::start(&pool, link, &job, &like, &stale, news, manner)).await;
        Flight { attempt, berth, stage, started, stillness, printed: 0, open_line: None }
    }

    /// Whether a local job has run since the flight began.
    pub(super) fn untraced_since(&self, flight: &Flight) -> bool {
        flight.stillness.is_none() || flight.stillness != self.pool.place(|placer| placer.home.stillness())
    }

    /// A job may be waiting for another's file, which it will never see in this attempt.
    async fn check_reads(&self, flight: &Flight) -> Option<std::path::PathBuf> {
        let (pool, mut reads, untraced) =
            (self.pool.clone(), flight.attempt.reads_so_far(), self.untraced_since(flight));
        if let Some(Stage { overlay, .. }) = &flight.stage {
            Arc::make_mut(&mut reads).facts.retain(|_, read| !overlay.shapes(&read.fact));
        }
        blocking(move || pool.committer.check_so_far(&pool.tree, &reads, untraced))
            .await
            .err()
            .map(|stale| stale.0)
    }

    fn spare_seat(&self, flight: &Flight) -> Option<WorkerId> {
        let Berth::Worker(slow) = flight.berth else { return None };
        lock(&self.pool.habits).is_overdue(&self.like, slow, flight.started.elapsed()).then(|| {
            let wish = Wish { avoid: [&self.wish.avoid[..], &[slow]].concat(), ..self.wish.clone() };
            self.pool.place(|placer| placer.spare_seat(self.id, &wish))
        })?
    }

    pub(super) fn vacate(&self, berth: Berth) {
        self.pool.place(|placer| match berth {
            Berth::Worker(worker) => placer.vacate(self.id, worker),
            Berth::House(_) => placer.home.finish(self.id),
        });
    }

    fn count_traffic(&mut self, flight: &Flight) {
        let (sent, received) = if flight.attempt.link.is_house { (0, 0) } else { flight.attempt.traffic() };
        self.travel.attempts += flight.attempt.reruns();
        self.travel.bytes_sent += sent;
        self.travel.bytes_received += received;
    }

    async fn abandon(&mut self, flight: Flight, why: &str) {
        self.vacate(flight.berth);
        self.count_traffic(&flight);
        self.retract(flight, why).await;
    }

    async fn land(&mut self, mut flight: Flight, ending: Ending) -> Verdict {
        // A failed script keeps its seat to the end, or a queued job would start before its make can stop it.
        let failed = matches!(ending, Ending::Exited { exit, .. } if exit != Exit::Code(0));
        self.count_traffic(&flight);
        if !failed {
            self.vacate(flight.berth);
        }
        let verdict = self.settle(&mut flight, ending).await;
        if failed && !matches!(verdict, Verdict::Committed { .. }) {
            self.vacate(flight.berth);
        }
        if flight.printed == 0 {
            self.explain(&flight, &verdict);
        }
        match &verdict {
            Verdict::Committed { .. } => {
                return self.print(&mut flight).await.map_or_else(Verdict::Failed, |()| verdict);
            }
            Verdict::Home { reason, .. } => self.retract(flight, &format!("it {reason}")).await,
            Verdict::Stale(path) | Verdict::Early(path) => {
                self.retract(flight, &format!("{} changed", path.display())).await
            }
            Verdict::Fault { why, .. } => self.retract(flight, why).await,
            Verdict::Returned => self.retract(flight, "its worker gave it back").await,
            Verdict::Failed(_) => {}
        }
        verdict
    }

    /// Jobs that clash or come home are the build's own affair, and are left to the report. The user is told
    /// only of what they might not expect: an edit from outside, and a process that outlives its script.
    fn explain(&self, flight: &Flight, verdict: &Verdict) {
        let target = self.job.target.display();
        let line = match verdict {
            Verdict::Stale(path)
                if !self.untraced_since(flight) && !self.pool.committer.has_touched(path) =>
            {
                format!("{} changed while {target} was being made, which starts again", path.display())
            }
            Verdict::Home { reason, .. } if reason == LEAVES_A_PROCESS => {
                format!("the script of {target} {reason}, so it runs here")
            }
            _ => return,
        };
        lock(&self.pool.roll).say_once(&self.pool, printable(&line));
    }

    /// Passes on all the output that has come.
    async fn print(&self, flight: &mut Flight) -> Result<(), String> {
        let unreadable = |error| format!("cannot read the job's output back: {error}");
        while let Some((stream, bytes)) = flight.attempt.output(&mut flight.printed).map_err(unreadable)? {
            flight.open_line = (!bytes.ends_with(b"\n")).then_some(stream);
            self.make.tell(Event::Output { ticket: self.make.ticket, stream, bytes }).await;
        }
        Ok(())
    }

    /// Says so if a dropped attempt has printed anything.
    async fn retract(&self, flight: Flight, why: &str) {
        let Flight { attempt, printed, open_line, .. } = flight;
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
