//! The pool's driver: it turns what makes say into events, and has the pool's actions carried out. It decides nothing
//! about a job, and never waits for one. Slow work goes to a task, whose answer comes back as another event.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use ferry_exec::{Closing, Job, Ticket, Travel};
use ferry_pool::{Action, AttemptId, Event, JobId, MakeId, Order, Pool, Report, Source, TICK, Totals};
use tokio::sync::mpsc::UnboundedReceiver;

use crate::cache::Cache;
use crate::connection::Fleet;
use crate::farm::Learning;
use crate::job::{Flight, Launcher, Results, Work, lookup};
use crate::socket::{Call, Make, Server, ToMake, ToPool};
use crate::workspace::Workspace;

/// What the pool knows of a job only by its id.
struct Record {
    work: Arc<Work>,
    flights: BTreeMap<AttemptId, Arc<Flight>>,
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
    is_over: bool,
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
            is_over: false,
        }
    }

    /// Returns when the top make has closed, and none of its jobs is left.
    pub async fn run(&mut self, mut events: UnboundedReceiver<Event>, mut calls: UnboundedReceiver<Call>) {
        let mut ticks = tokio::time::interval(TICK / 2);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        while !self.is_over {
            let (event, call) = tokio::select! {
                event = events.recv() => (event, None),
                call = calls.recv() => (None, call),
                _ = ticks.tick() => (None, None),
            };
            self.step(Event::Time(Instant::now()));
            if let Some(event) = event.or_else(|| self.hear(call?)) {
                self.step(event);
            }
            self.fleet.backlog.store(self.pool.backlog_for_each(), Relaxed);
            self.server.has_job_in_sandbox.store(self.pool.has_job_in_sandbox(), Relaxed);
        }
    }

    pub fn end(mut self) -> Totals {
        self.step(Event::End);
        self.pool.totals()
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
                Action::Say(line) => self.workspace.notices.say(line),
                Action::SayOnce(line) => self.workspace.notices.say_once(line),
            }
        }
    }

    fn hear(&mut self, call: Call) -> Option<Event> {
        let (make, message) = match call {
            Call::Join(mut make, terms) => {
                self.workspace.tree.recent.forget_all();
                let parent = make.parent.and_then(|job| self.jobs.get(&job));
                let inherited = parent.map(|job| job.work.make.overrides).unwrap_or_default();
                if let Some(terms) = terms {
                    make.overrides = self.server.accept(&make, terms, inherited);
                }
                self.results.analyse(|analysis| analysis.makes.came(make.id, make.parent));
                let event = Event::MakeJoined { make: make.id, parent: make.parent };
                self.makes.insert(make.id, Arc::new(make));
                return Some(event);
            }
            Call::Message(make, message) => (self.makes.get(&make)?.clone(), message),
        };
        let report = |ticket, report| Some(Event::Job(*self.ids.get(&(make.id, ticket))?, report));
        match message {
            ToPool::Submit(ticket, job) => Some(self.submit(make, ticket, *job, None)),
            ToPool::Speculate(ticket, job, upon) => Some(self.submit(make, ticket, *job, Some(upon))),
            ToPool::Confirm(ticket) => {
                // Its make may have run commands since the job was described.
                self.workspace.tree.recent.forget_all();
                report(ticket, Report::Confirmed)
            }
            ToPool::Discard(ticket) => report(ticket, Report::Discarded),
            ToPool::Echo(ticket) => report(ticket, Report::Echoed),
            ToPool::FinishedHere(ticket) => {
                self.workspace.tree.recent.forget_all();
                self.results.speculations.note_local_job();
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

    fn submit(&mut self, make: Arc<Make>, ticket: Ticket, job: Job, upon: Option<Vec<Ticket>>) -> Event {
        if job.follows_command {
            self.workspace.tree.recent.forget_all();
        }
        self.last_job.0 += 1;
        let id = self.last_job;
        self.results.analyse(|analysis| analysis.makes.submitted(make.id, ticket, id));
        self.ids.insert((make.id, ticket), id);
        let id_of = |ticket| self.ids.get(&(make.id, ticket)).copied();
        let upon = upon.map(|tickets| tickets.into_iter().filter_map(id_of).collect());
        let (work, mut submission) = Work::new(&self.workspace, id, make, ticket, job, upon);
        submission.near = self.results.committer.maker(&work.job.sources).map(ferry_pool::WorkerId);
        self.jobs.insert(id, Record { work: Arc::new(work), flights: BTreeMap::new() });
        Event::Submitted(id, Box::new(submission))
    }

    fn release(&mut self, id: MakeId) {
        match self.makes.remove(&id) {
            Some(make) if make.parent.is_some() => {
                self.results.analyse(|analysis| analysis.makes.went(id));
                make.outbox.close(Closing::default());
            }
            _ => self.is_over = true,
        }
    }

    /// Does file system work on another thread, and reports its answer.
    fn spawn(&self, work: Arc<Work>, task: impl FnOnce(&Results, &Work) -> Report + Send + 'static) {
        let fleet = self.fleet.clone();
        let results = self.results.clone();
        tokio::task::spawn_blocking(move || fleet.report(Event::Job(work.id, task(&results, &work))));
    }

    /// None if the order names a job or an attempt that is not there, which the pool never does.
    fn obey(&mut self, id: JobId, order: Order) -> Option<()> {
        let Record { work, flights } = self.jobs.get_mut(&id)?;
        let work = work.clone();
        let outbox = &work.make.outbox;
        let flight = |attempt| flights.get(&attempt).cloned();
        match order {
            Order::Tell(event) => self.tell(&work, event),
            Order::Echo => outbox.send(ToMake::Echo(work.ticket)),
            Order::LookUp => {
                let fleet = self.fleet.clone();
                let found = lookup::find(self.cache.clone()?, work);
                tokio::spawn(async move { fleet.report(Event::Job(id, Report::LookedUp(found.await))) });
            }
            Order::ExplainMiss(why) => lookup::explain_miss(self.cache.as_ref()?, &work, why),
            Order::Classify => {
                let learning = self.learning.clone();
                self.spawn(work, move |_, work| Report::Classified(learning.classify(&work.job)));
            }
            Order::Start { attempt, site, staged, speculative, stale } => {
                let preview = speculative.then(|| self.results.speculations.preview(&work.upon));
                flights.insert(attempt, self.launcher.start(work, attempt, site, staged, preview, stale));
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
            Order::Hold(attempt) => self.results.hold(&work, flights.get(&attempt)?),
            Order::CheckHeld(attempt) => {
                let flight = flight(attempt)?;
                match self.results.check_held_quickly(&flight) {
                    Some(stale) => self.fleet.report(Event::Job(id, Report::Checked(attempt, stale))),
                    None => self
                        .spawn(work, move |results, _| Report::Checked(attempt, results.check_held(&flight))),
                }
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
                work.traffic.add(flights.remove(&attempt)?.inbox().traffic.get());
                self.results.speculations.release(id.0);
            }
            Order::Forget => {
                self.jobs.remove(&id);
                self.ids.remove(&(work.make.id, work.ticket));
                self.results.speculations.release(id.0);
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
