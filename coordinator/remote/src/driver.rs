//! The pool's driver: it turns what makes say into events, and has the pool's actions carried out. It decides nothing
//! about a job, and never waits for one. Slow work goes to a task, whose answer comes back as another event.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use ferry_exec::{Closing, Guess, Job, Ticket, Travel};
use ferry_model::Time;
use ferry_pool::{
    Action, AttemptId, Event, Guessed, JobId, MakeId, Order, Outlay, Pool, Report, Source, Submission, Totals,
};
use tokio::sync::mpsc::UnboundedReceiver;

use crate::cache::Cache;
use crate::connection::Fleet;
use crate::farm::Learning;
use crate::homecomings::Homecomings;
use crate::job::{Flight, Launcher, Results, Work, lookup};
use crate::private::Secrets;
use crate::scout::Scout;
use crate::socket::{Call, Make, Server, ToMake, ToPool, scout_invitation};
use crate::terms::Terms;
use crate::workspace::Workspace;

/// What the pool knows of a job only by its id.
struct Record {
    work: Arc<Work>,
    flights: BTreeMap<AttemptId, Arc<Flight>>,
    /// When it was handed back to its make.
    began_here: Option<Time>,
    stay: Option<Stay>,
}

/// A job's time on this machine, unless it has turned out to run a make.
struct Stay {
    since: Instant,
    reason: String,
    was_tried: bool,
}

pub struct Driver {
    pool: Pool,
    workspace: Arc<Workspace>,
    fleet: Arc<Fleet>,
    server: Arc<Server>,
    launcher: Arc<Launcher>,
    results: Arc<Results>,
    cache: Option<Arc<Cache>>,
    learning: Arc<Learning>,
    makes: HashMap<MakeId, Arc<Make>>,
    ids: HashMap<(MakeId, Ticket), JobId>,
    jobs: HashMap<JobId, Record>,
    last_job: JobId,
    scout: Option<Scout>,
    is_over: bool,
    pub homecomings: Homecomings,
}

impl Driver {
    pub fn new(
        server: Arc<Server>,
        launcher: Arc<Launcher>,
        results: Arc<Results>,
        cache: Option<Arc<Cache>>,
        learning: Arc<Learning>,
    ) -> Self {
        let fleet = launcher.fleet.clone();
        Self {
            pool: Pool::new(fleet.workspace.options.for_pool(), Instant::now()),
            workspace: fleet.workspace.clone(),
            fleet,
            server,
            launcher,
            results,
            cache,
            learning,
            makes: HashMap::new(),
            ids: HashMap::new(),
            jobs: HashMap::new(),
            last_job: JobId(0),
            scout: None,
            is_over: false,
            homecomings: Homecomings::default(),
        }
    }

    /// Returns when the top make has closed, and none of its jobs is left.
    pub async fn run(&mut self, mut events: UnboundedReceiver<Event>, mut calls: UnboundedReceiver<Call>) {
        let mut alarm = pin!(tokio::time::sleep_until(self.pool.alarm().into()));
        while !self.is_over {
            if alarm.is_elapsed() || alarm.deadline() != self.pool.alarm().into() {
                alarm.as_mut().reset(self.pool.alarm().into());
            }
            let (event, call) = tokio::select! {
                event = events.recv() => (event, None),
                call = calls.recv() => (None, call),
                () = &mut alarm => (None, None),
            };
            self.step(Event::Time(Instant::now()));
            if let Some(event) = event.or_else(|| self.hear(call?)) {
                self.step(event);
            }
            self.fleet.backlog.store(self.pool.backlog_for_each(), Relaxed);
            self.server.has_job_in_sandbox.store(self.pool.has_job_in_sandbox(), Relaxed);
        }
    }

    pub fn end(mut self) -> (Totals, Outlay) {
        self.step(Event::End);
        (self.pool.totals(), self.pool.take_outlay())
    }

    fn step(&mut self, event: Event) {
        for action in self.pool.step(event) {
            match action {
                Action::Job(id, order) => _ = self.obey(id, order),
                Action::Tell(make, mut event) => {
                    if let ferry_exec::Event::Lent { env, .. } = &mut event {
                        // No job has the id 0, so the tool's commands descend from none.
                        env.push(self.server.invitation(JobId(0)));
                    }
                    if let Some(make) = self.makes.get(&make) {
                        make.outbox.tell(event);
                    }
                }
                Action::Release(make) => self.release(make),
                Action::LookAtScripts => {
                    let makes = self.makes.values().filter_map(|make| make.process).collect();
                    self.fleet.report(Event::Scripts { only_wait: self.server.scripts_only_wait(&makes) });
                }
                Action::StartScout => {
                    let rerun = self.workspace.options.scout.as_ref();
                    self.scout = rerun.map(|rerun| Scout::start(rerun, &self.fleet, &self.server));
                }
                Action::StopScout => self.scout = None,
                Action::Admit { make, is_passed } => {
                    let answer =
                        if is_passed { ToMake::Declined(Secrets::default()) } else { ToMake::Joined };
                    self.makes.get(&make).inspect(|make| make.outbox.send(answer));
                }
                Action::Say(line) => self.workspace.notices.say(line),
                Action::SayOnce(line) => self.workspace.notices.say_once(line),
            }
        }
    }

    fn hear(&mut self, call: Call) -> Option<Event> {
        let (make, message) = match call {
            Call::Join(make, terms) => return Some(self.join(make, terms)),
            Call::Message(make, message) => (self.makes.get(&make)?.clone(), message),
        };
        let report = |ticket, report| Some(Event::Job(*self.ids.get(&(make.id, ticket))?, report));
        match message {
            ToPool::Guess(ticket, guess) if make.is_scout => Some(self.guess(make, ticket, *guess)),
            ToPool::FinishedHere(ticket) if make.is_scout => report(ticket, Report::FinishedHere),
            ToPool::Close if make.is_scout => Some(Event::MakeClosed(make.id)),
            // Nothing else that a scout says may reach the real build.
            ToPool::Guess(..) => None,
            _ if make.is_scout => None,
            ToPool::Submit(ticket, job) => Some(self.submit(make, ticket, *job)),
            ToPool::Echo(ticket) => report(ticket, Report::Echoed),
            ToPool::FinishedHere(ticket) => {
                self.workspace.tree.recent.forget_all();
                let record = self.jobs.get_mut(self.ids.get(&(make.id, ticket))?)?;
                if let Some(Stay { since, reason, was_tried }) = record.stay.take() {
                    self.homecomings.ran_here(&reason, was_tried, since.elapsed());
                }
                if let Record { work, began_here: Some(began), .. } = record {
                    self.workspace.with_history(|history| history.durations.note_unseen(&work.like, *began));
                }
                report(ticket, Report::FinishedHere)
            }
            ToPool::Observed(ticket, exit, observed) => {
                let record = self.jobs.get(self.ids.get(&(make.id, ticket))?)?;
                self.results.analyse_local_job(&record.work, exit, observed);
                None
            }
            ToPool::Outline(outline) => {
                self.results.analyse(|analysis| analysis.makes.end_phase(make.id, outline));
                None
            }
            ToPool::Withdraw => Some(Event::Withdrew(make.id)),
            ToPool::Foresee(jobs) => Some(Event::Foresaw(make.id, jobs)),
            ToPool::Ask(question) => Some(Event::Asked(make.id, question)),
            // The server has taken care of the other two.
            ToPool::Close | ToPool::Join { .. } | ToPool::Announce(_) => {
                make.closed.store(true, Relaxed);
                if make.parent.is_none() {
                    self.results.committer.refuse_all();
                }
                Some(Event::MakeClosed(make.id))
            }
        }
    }

    fn join(&mut self, mut make: Make, terms: Option<Terms>) -> Event {
        let Make { id, parent, call, .. } = make;
        let inherited = parent.and_then(|job| self.jobs.get(&job)).map(|job| job.work.make.overrides);
        let inherited = inherited.unwrap_or_default();
        let event = if make.is_scout {
            make.overrides = self.server.accept_scout(terms.unwrap_or_default(), inherited);
            Event::ScoutJoined { make: id, parent, call }
        } else {
            self.workspace.tree.recent.forget_all();
            if let Some(record) = parent.and_then(|job| self.jobs.get_mut(&job)) {
                record.stay = None;
            }
            if let Some(terms) = terms {
                make.overrides = self.server.accept(&make, terms, inherited);
            }
            self.results.analyse(|analysis| analysis.makes.came(id, parent));
            Event::MakeJoined { make: id, parent, call }
        };
        self.makes.insert(id, Arc::new(make));
        event
    }

    /// Gives a job or a guess its number.
    fn enter(
        &mut self,
        make: Arc<Make>,
        ticket: Ticket,
        job: Job,
        presumed: Option<Vec<PathBuf>>,
    ) -> Submission {
        self.last_job.0 += 1;
        let id = self.last_job;
        self.ids.insert((make.id, ticket), id);
        let (work, mut submission) = Work::new(&self.workspace, id, make, ticket, job, presumed);
        submission.near = self.results.committer.maker(&work.job.sources).map(ferry_pool::WorkerId);
        let guesses = self.pool.guesses_at(work.like.key).iter().filter_map(|guess| self.jobs.get(guess));
        let compared = guesses.map(|guess| guess.work.difference(&work).map_or(Ok(guess.work.id), Err));
        submission.same_guess = compared.min_by_key(Result::is_err);
        self.jobs.insert(
            id,
            Record { work: Arc::new(work), flights: BTreeMap::new(), began_here: None, stay: None },
        );
        submission
    }

    fn submit(&mut self, make: Arc<Make>, ticket: Ticket, job: Job) -> Event {
        if job.follows_command {
            self.workspace.tree.recent.forget_all();
        }
        let submission = self.enter(make, ticket, job, None);
        self.results.analyse(|analysis| analysis.makes.submitted(submission.make, ticket, self.last_job));
        Event::Submitted(self.last_job, Box::new(submission))
    }

    fn guess(&mut self, make: Arc<Make>, ticket: Ticket, guess: Guess) -> Event {
        let Guess { job, after, barrier, runs_make, file, directories } = guess;
        let workspace = self.workspace.clone();
        let makers = job.sources.iter().filter_map(|source| workspace.guesses.maker_of(source));
        let makers = makers.map(JobId).collect();
        let mut job = self.enter(make, ticket, job, Some(directories));
        workspace.guesses.expect(self.last_job.0, file.as_deref().filter(|_| !runs_make));
        if workspace.options.repair {
            workspace.with_history(|history| {
                let writers = history.undeclared.writers_for(&job.like, workspace.state.as_deref());
                job.outlook.get_or_insert_default().after.extend(writers);
            });
        }
        Event::Guessed(self.last_job, Box::new(Guessed { after, barrier, runs_make, makers, job }))
    }

    fn release(&mut self, id: MakeId) {
        match self.makes.remove(&id) {
            Some(make) if make.parent.is_some() => {
                if !make.is_scout {
                    self.results.analyse(|analysis| analysis.makes.went(id));
                }
                make.outbox.close(Closing::default());
            }
            _ => self.is_over = true,
        }
    }

    /// Does file system work on another thread, and reports its answer.
    fn spawn(&self, work: Arc<Work>, task: impl FnOnce(&Results, &Work) -> Report + Send + 'static) {
        let fleet = self.fleet.clone();
        let results = self.results.clone();
        let is_guess = work.is_guess();
        let task = move || fleet.report(Event::Job(work.id, task(&results, &work)));
        if is_guess {
            tokio::spawn(self.launcher.slow_lane.clone().run(task));
        } else {
            tokio::task::spawn_blocking(task);
        }
    }

    /// None if the order names a job or an attempt that is not there, which the pool never does.
    fn obey(&mut self, id: JobId, order: Order) -> Option<()> {
        let Record { work, flights, began_here, stay } = self.jobs.get_mut(&id)?;
        let work = work.clone();
        let outbox = &work.make.outbox;
        let flight = |attempt| flights.get(&attempt).cloned();
        match order {
            Order::Tell(event) => {
                match &event {
                    ferry_exec::Event::RunHere { reason, travel, .. } => {
                        *began_here = Some(coarse_time());
                        *stay = Some(Stay {
                            since: Instant::now(),
                            reason: reason.clone(),
                            was_tried: travel.attempts > 0,
                        });
                    }
                    ferry_exec::Event::Finished { travel, .. } => {
                        self.homecomings.ran_away(Duration::from_micros(travel.run_micros));
                    }
                    _ => {}
                }
                self.tell(&work, event);
            }
            Order::Echo => outbox.send(ToMake::Echo(work.ticket)),
            Order::LookUp => {
                let fleet = self.fleet.clone();
                let found = lookup::find(self.cache.clone()?, work);
                tokio::spawn(async move { fleet.report(Event::Job(id, Report::LookedUp(found.await))) });
            }
            Order::ExplainMiss(why) => lookup::note_miss(self.cache.as_ref()?, &work, why),
            Order::Classify => {
                let learning = self.learning.clone();
                self.spawn(work, move |_, work| Report::Classified(learning.classify(&work.job)));
            }
            Order::Start { attempt, site, staged, is_guess, stale } => {
                flights.insert(attempt, self.launcher.start(work, attempt, site, staged, is_guess, stale));
            }
            Order::Inherit { guess, attempt } => {
                let flight = self.jobs.get_mut(&guess)?.flights.remove(&attempt)?;
                self.jobs.get_mut(&id)?.flights.insert(attempt, flight);
            }
            Order::Begin(attempt) => flight(attempt)?.attempt.begin(),
            Order::CheckSoFar { attempt, untraced } => {
                let flight = flight(attempt)?;
                self.spawn(work, move |results, _| {
                    Report::Checked(attempt, results.check_so_far(&flight, untraced))
                });
            }
            Order::Refresh(attempt) => {
                let flight = flight(attempt)?;
                self.spawn(work, move |results, _| Report::Checked(attempt, results.refresh(&flight)));
            }
            Order::Hold(attempt) => {
                let flight = flight(attempt)?;
                self.spawn(work, move |results, work| Report::Held(attempt, results.hold(work, &flight)));
            }
            Order::CheckHeld(attempt) => {
                let flight = flight(attempt)?;
                self.spawn(work, move |results, work| {
                    Report::Checked(attempt, results.check_held(work, &flight))
                });
            }
            Order::Inspect { attempt, untraced } => {
                let flight = flight(attempt)?;
                self.spawn(work, move |results, work| {
                    Report::Inspected(results.inspect(work, &flight, untraced))
                });
            }
            Order::Commit { source: Source::Attempt(attempt), untraced, quiet } => {
                let flight = flight(attempt)?;
                self.spawn(work, move |results, work| {
                    Report::Committed(results.commit_run(work, &flight, untraced, quiet))
                });
            }
            Order::Commit { source: Source::Hit, quiet, .. } => {
                self.spawn(work, move |results, work| Report::Committed(results.commit_hit(work, quiet)));
            }
            Order::Print(Source::Attempt(attempt)) => {
                outbox.print(work.ticket, flight(attempt)?.inbox().new_output())
            }
            Order::Print(Source::Hit) => lookup::replay(&work),
            Order::EndLine(attempt) => {
                let stream = flight(attempt)?.inbox().open_line()?;
                outbox.tell(ferry_exec::Event::Output { ticket: work.ticket, stream, bytes: b"\n".to_vec() });
            }
            Order::ExplainEdit(path) => self.results.explain_edit(&work, &path),
            Order::Drop(attempt) => {
                let flight = flights.remove(&attempt)?;
                work.traffic.add(flight.inbox().traffic.get());
                if flight.inbox().wants_loopback() {
                    self.workspace.listeners.lock().insert(work.like.shape);
                }
                self.workspace.guesses.withdraw(id.0);
            }
            Order::Forget => {
                self.jobs.remove(&id);
                self.ids.remove(&(work.make.id, work.ticket));
                self.results.doubt(self.workspace.guesses.forget(id.0));
            }
        }
        Some(())
    }

    /// Fills in what the pool does not know.
    fn tell(&self, work: &Work, mut event: ferry_exec::Event) {
        let add_traffic = |travel: &mut Travel| {
            let (sent, received) = work.traffic.get();
            travel.bytes_sent = sent;
            travel.bytes_received = received;
        };
        match &mut event {
            ferry_exec::Event::Finished { travel, .. } => add_traffic(travel),
            ferry_exec::Event::RunHere { env, .. } if work.make.is_scout => {
                env.push(scout_invitation(work.id))
            }
            ferry_exec::Event::RunHere { travel, env, .. } => {
                add_traffic(travel);
                env.push(self.server.invitation(work.id));
                // The job may move a private file, which must be known by then.
                self.workspace.follow_private_paths();
            }
            _ => {}
        }
        work.make.outbox.tell(event);
    }
}

/// No later than the time that a file would get now. A file system's clock lags by up to a tick.
fn coarse_time() -> Time {
    Time::from(SystemTime::now() - Duration::from_millis(10))
}
