//! ferry's pool and tree, with a model of the driver in `coordinator/remote` that carries out the pool's orders.
//!
//! An order that the driver gives to a task is done at some later moment, and reported at a later one still.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use ferry_cache::{Depth, Question};
use ferry_exec::{Layout, Ticket};
use ferry_model::{Rejection, path_of};
use ferry_pool::place::{Limits, Outlook};
use ferry_pool::{
    Action, AttemptId, Config, Event, Familiarity, Guessed, JobId, Lookup, MakeId, Objection, Order, Pool,
    Report, Source, Submission, WorkerId,
};
use ferry_tree::{Clock, Committer, Guesses, Occasion, Tree, check_guess};

use crate::cache::{self, Cache, Hit};
use crate::commit::{Crash, Offer};
use crate::faults::Fault;
use crate::fleet::Fleet;
use crate::project::{STATE, TOOL, TOP};
use crate::referee::Referee;
use crate::scout::{FIRST_MAKE, Scout, Word, ticket_of};
use crate::scripts::Scripts;
use crate::world::{AttemptKey, FleetEvent, Happening, MILLISECOND, ToMake, ToPool, World};

/// What the pool knows of a job only by its id.
struct Job {
    make: usize,
    ticket: Ticket,
    target: usize,
    /// For a guess: whether it is the job that its make will have.
    is_right: bool,
    /// The attempt that it has from a guess, by the name that the fleet knows.
    inherited: Option<AttemptKey>,
    /// When its make came to it. None for a guess.
    since: Option<Duration>,
    question: Option<Question>,
    hit: Option<Hit>,
}

pub struct Coordinator<'a> {
    pool: Pool,
    referee: Referee<'a>,
    tree: Tree,
    committer: Committer,
    guesses: Guesses,
    scout: Option<Scout>,
    scouts: u64,
    cache: &'a mut Cache,
    fleet: Fleet,
    /// Those that are connected, each with whether it has closed.
    makes: BTreeMap<usize, AtomicBool>,
    ids: BTreeMap<(usize, Ticket), JobId>,
    jobs: BTreeMap<JobId, Job>,
    /// Whether any job has been failed by a worker, which may have been set aside for it.
    has_blamed: bool,
}

impl<'a> Coordinator<'a> {
    pub fn new(options: &'a crate::world::Options, cache: &'a mut Cache, world: &mut World<'_>) -> Self {
        let config = Config {
            limits: Limits {
                jobs: options.jobs,
                local_jobs: options.local_jobs,
                most_children: usize::MAX,
                require: options.requires_remote,
                patience: ferry_pool::place::PATIENCE,
            },
            addresses: (0..options.workers).map(|address| format!("w{address}")).collect(),
            has_cache: options.has_cache,
            verifies: options.verifies,
            repair: options.repairs,
            scouts: (options.repairs || options.runs_ahead) && options.jobs != Some(1),
            explain: false,
        };
        let tree = Tree::on(world.disk.shared(), None, &[], &[STATE.into()]);
        tree.admit(&Layout { start: TOP.into(), objects: TOP.into(), ..Layout::default() });
        Self {
            pool: Pool::new(config, world.disk.instant()),
            referee: Referee::new(options),
            tree,
            committer: Committer::on(world.disk.shared(), Some(STATE.as_ref())),
            guesses: Guesses::default(),
            scout: None,
            scouts: 0,
            cache,
            fleet: Fleet::new(world),
            makes: BTreeMap::new(),
            ids: BTreeMap::new(),
            jobs: BTreeMap::new(),
            has_blamed: false,
        }
    }

    pub fn end(mut self, scripts: &Scripts, world: &mut World<'_>) {
        self.step(Event::End, scripts, world);
        assert!(self.pool.is_idle(), "the pool still holds something after the last make");
        assert!(self.scout.is_none(), "a scout outlives the build");
        assert!(self.jobs.is_empty(), "{:?} are never forgotten", self.jobs.keys());
        self.committer.close();
    }

    pub fn has_makes(&self) -> bool {
        !self.makes.is_empty()
    }

    pub fn pass_to_fleet(&mut self, event: FleetEvent, world: &mut World<'_>) {
        self.fleet.handle(event, &self.tree, world);
    }

    pub fn tell_time(&mut self, scripts: &Scripts, world: &mut World<'_>) {
        let actions = self.pool.step(Event::Time(world.disk.instant()));
        self.act(actions, scripts, world);
    }

    pub fn step(&mut self, event: Event, scripts: &Scripts, world: &mut World<'_>) {
        self.tell_time(scripts, world);
        self.referee.hear(&event);
        let actions = self.pool.step(event);
        self.act(actions, scripts, world);
    }

    fn act(&mut self, actions: Vec<Action>, scripts: &Scripts, world: &mut World<'_>) {
        for action in actions {
            world.note(format_args!("    {action:?}"));
            match action {
                Action::Job(id, order) => self.obey(id, order, world),
                Action::StartScout => {
                    self.scouts += 1;
                    assert!(
                        self.scout.replace(Scout::new(self.scouts)).is_none(),
                        "two scouts are out at once"
                    );
                    self.answer_scout(world);
                }
                Action::StopScout => {
                    for make in self.scout.take().iter().flat_map(Scout::open_makes) {
                        world.after_about(MILLISECOND, Happening::Pool(Event::MakeClosed(make)));
                    }
                }
                Action::Admit { is_passed, .. } => {
                    if let Some(scout) = self.scout.as_mut().filter(|_| is_passed) {
                        scout.pass();
                    }
                    self.answer_scout(world);
                }
                Action::Tell(make, _) if make.0 >= FIRST_MAKE => self.answer_scout(world),
                Action::Release(make) if make.0 >= FIRST_MAKE => {}
                Action::Tell(make, event) => world.tell_make(make.0 as usize, ToMake::Event(event)),
                Action::Release(MakeId(make)) => {
                    let make = make as usize;
                    assert!(
                        self.jobs.values().all(|job| job.make != make),
                        "make {make} is released before its jobs end"
                    );
                    self.makes.remove(&make).expect("a make is released once");
                    world.tell_make(make, ToMake::Released);
                }
                Action::LookAtScripts => {
                    let only_wait = self.busy_script(scripts, world).is_none();
                    world.after(Duration::ZERO, Happening::Pool(Event::Scripts { only_wait }));
                }
                Action::Say(_) => {}
                Action::SayOnce(line) => self.has_blamed |= line.contains("aside"),
            }
        }
    }

    fn answer_scout(&self, world: &mut World<'_>) {
        if let Some(scout) = self.scout.as_ref().filter(|_| !world.strikes(Fault::ScoutHangs)) {
            world.after_about(MILLISECOND, Happening::ScoutGoesOn(scout.number));
        }
    }

    pub fn hear_scout(&mut self, number: u64, scripts: &Scripts, world: &mut World<'_>) {
        // Time alone may stop it.
        self.tell_time(scripts, world);
        let Some(scout) = self.scout.as_mut().filter(|scout| scout.number == number) else { return };
        let word = if world.strikes(Fault::ScoutDies) { None } else { scout.next(world) };
        let event = match word {
            None => Event::ScoutEnded(Ok(())),
            Some(Word::Joins { make, parent, makefile }) => {
                Event::ScoutJoined { make, parent, call: makefile as u64 }
            }
            Some(Word::Closes { make, parent }) => {
                self.step(Event::MakeClosed(make), scripts, world);
                self.answer_scout(world);
                Event::Job(parent.unwrap_or(JobId(0)), Report::FinishedHere)
            }
            Some(Word::Guesses { make, target, after, barrier, is_right }) => {
                let (id, job) = self.enter(make.0 as usize, ticket_of(target), target, is_right, world);
                let guessed = &world.project.targets[target];
                let runs_make = guessed.script.iter().any(|command| command.sub_make().is_some());
                self.guesses.expect(id.0, guessed.file.map(|file| world.project.paths[file].as_path()));
                Event::Guessed(id, Box::new(Guessed { after, barrier, runs_make, makers: Vec::new(), job }))
            }
        };
        self.step(event, scripts, world);
    }

    fn doubt(&self, guesses: Vec<u64>, world: &mut World<'_>) {
        if !guesses.is_empty() {
            world.after(
                Duration::ZERO,
                Happening::Pool(Event::Doubted(guesses.into_iter().map(JobId).collect())),
            );
        }
    }

    fn key(&self, id: JobId, attempt: AttemptId) -> AttemptKey {
        let inherited = self.jobs.get(&id).and_then(|job| job.inherited);
        inherited.filter(|(_, its)| *its == attempt).unwrap_or((id, attempt))
    }

    fn busy_script(&self, scripts: &Scripts, world: &World<'_>) -> Option<usize> {
        scripts.busy(world, |make| self.makes.contains_key(&make))
    }

    pub fn hear(&mut self, make: usize, message: ToPool, scripts: &Scripts, world: &mut World<'_>) {
        let id = MakeId(make as u64);
        let event = match message {
            ToPool::Join => {
                self.makes.insert(make, false.into());
                let parent = world.project.makefiles[make].parent;
                let job = self
                    .jobs
                    .iter()
                    .find(|(_, job)| Some(job.target) == parent && job.since.is_some())
                    .map(|(id, _)| *id);
                // No job has the number 0.
                self.tree.recent.forget_all();
                Event::MakeJoined {
                    make: id,
                    parent: parent.map(|_| job.unwrap_or(JobId(0))),
                    call: make as u64,
                }
            }
            ToPool::Submit { ticket, target } => {
                let (id, submission) = self.enter(make, ticket, target, true, world);
                if world.injects(Fault::Interrupt) {
                    let usual = world.project.targets[target].pace * world.dice.u32(..8);
                    world.after_about(usual, Happening::Interrupt(make));
                }
                Event::Submitted(id, Box::new(submission))
            }
            ToPool::Echo(ticket) => Event::Job(self.ids[&(make, ticket)], Report::Echoed),
            ToPool::FinishedHere(ticket) => {
                self.tree.recent.forget_all();
                Event::Job(self.ids[&(make, ticket)], Report::FinishedHere)
            }
            ToPool::ActedOn(ticket) => return self.referee.acted_on(self.ids[&(make, ticket)]),
            ToPool::Withdraw => Event::Withdrew(id),
            ToPool::Close => {
                self.makes[&make].store(true, Relaxed);
                if make == 0 {
                    self.committer.refuse_all();
                }
                Event::MakeClosed(id)
            }
        };
        self.step(event, scripts, world);
    }

    fn enter(
        &mut self,
        make: usize,
        ticket: Ticket,
        number: usize,
        is_right: bool,
        world: &mut World<'_>,
    ) -> (JobId, Submission) {
        let World { project, options, .. } = *world;
        let target = &project.targets[number];
        let id = JobId(self.ids.len() as u64 + 1);
        let sources = Vec::from_iter(target.inputs.iter().map(|&file| project.paths[file].clone()));
        let after = target.follows.iter().map(|&earlier| earlier as u64).collect();
        let compare =
            |guess: &JobId| (self.jobs[guess].is_right && is_right).then_some(*guess).ok_or_else(String::new);
        let submission = Submission {
            make: MakeId(make as u64),
            ticket,
            target: target.like.stem.clone(),
            file: target.file.filter(|_| !target.stays_home).map(|file| project.paths[file].clone()),
            like: target.like.clone(),
            labels: Vec::new(),
            stays_home: target.stays_home.then(|| "named by .NOEXPORT".to_owned()),
            remote: None,
            is_cached: options.has_cache,
            is_observed: options.has_cache || options.repairs,
            has_secrets: false,
            // Most jobs here are so short that a scout would come too late.
            is_new: true,
            same_guess: self.pool.guesses_at(target.like.key).iter().map(compare).min_by_key(Result::is_err),
            near: self.committer.maker(&sources).map(WorkerId),
            outlook: options.has_history.then_some(Outlook { key: number as u64, path: target.pace, after }),
        };
        let since = ((make as u64) < FIRST_MAKE).then(|| world.disk.elapsed());
        self.ids.insert((make, ticket), id);
        let job =
            Job { make, ticket, target: number, is_right, inherited: None, since, question: None, hit: None };
        self.jobs.insert(id, job);
        (id, submission)
    }

    fn obey(&mut self, id: JobId, order: Order, world: &mut World<'_>) {
        self.referee.see(id, &order);
        let job =
            self.jobs.get(&id).unwrap_or_else(|| panic!("{order:?} comes after {id:?} has been forgotten"));
        match order {
            Order::Tell(ferry_exec::Event::RunHere { .. }) if job.since.is_none() => {
                let makefile = world.project.targets[job.target].script.iter().find_map(|it| it.sub_make());
                let scout = self.scout.as_mut().expect("only a scout that is out is told to go on");
                scout.descend(id, makefile.expect("a scout runs only what runs a make"));
                self.answer_scout(world);
            }
            Order::Tell(event) => {
                if let ferry_exec::Event::Failed { message, .. } = &event {
                    let lacks_workers =
                        world.options.requires_remote && (self.fleet.has_lost_a_worker() || self.has_blamed);
                    world.is_disturbed |= lacks_workers && message.starts_with("no worker");
                    assert!(world.is_disturbed, "{id:?} fails without cause: {message}");
                }
                world.tell_make(job.make, ToMake::Event(event));
            }
            Order::Echo => world.tell_make(job.make, ToMake::Echo(job.ticket)),
            Order::Start { attempt, site, staged, is_guess, stale } => {
                let overlay = is_guess.then(|| self.guesses.overlay(id.0));
                let is_tool_older =
                    world.old_tools.last().is_some_and(|(replaced, _)| Some(*replaced) < job.since);
                let must_see_new_tool = is_tool_older && stale.contains(&world.project.paths[TOOL]);
                self.fleet.start(
                    (id, attempt),
                    job.target,
                    site,
                    overlay,
                    (staged, must_see_new_tool),
                    world,
                );
            }
            Order::Begin(attempt) => self.fleet.begin((id, attempt), world),
            Order::Inherit { guess, attempt } => {
                assert!(self.jobs[&guess].is_right, "{id:?} inherits the run of another script");
                self.jobs.entry(id).and_modify(|job| job.inherited = Some((guess, attempt)));
            }
            Order::Print(Source::Attempt(attempt)) | Order::EndLine(attempt) => {
                assert!(job.since.is_some(), "{id:?} prints before its make has come to it");
                self.fleet.flight(self.key(id, attempt));
            }
            Order::Print(Source::Hit) | Order::ExplainMiss(_) | Order::ExplainEdit(_) => {}
            Order::Drop(attempt) => {
                self.fleet.cancel(self.key(id, attempt), world);
                self.guesses.withdraw(id.0);
            }
            Order::Forget => {
                for key in Vec::from_iter(
                    self.fleet
                        .flights
                        .keys()
                        .copied()
                        .filter(|key| key.0 == id || Some(*key) == job.inherited),
                ) {
                    self.fleet.cancel(key, world);
                }
                self.jobs.remove(&id);
                self.doubt(self.guesses.forget(id.0), world);
            }
            task => world.after_about(2 * MILLISECOND, Happening::Work(id, task)),
        }
    }

    /// Does what the driver gives to a task.
    pub fn work(
        &mut self,
        id: JobId,
        order: Order,
        scripts: &mut Scripts,
        world: &mut World<'_>,
    ) -> Result<(), Crash> {
        let report = match order {
            Order::Commit { source, untraced, quiet } => {
                if let Some(script) = self.busy_script(scripts, world).filter(|_| quiet) {
                    panic!("{id:?} changes a file in place while the script of target {script} runs");
                }
                Report::Committed(self.commit(id, source, (untraced, quiet), scripts, world)?)
            }
            _ if !self.jobs.contains_key(&id) => return Ok(()),
            Order::LookUp => Report::LookedUp(self.look_up(id, world)),
            Order::Classify => Report::Classified(match world.dice.u64(..6) {
                kind @ 0..2 => Familiarity::NewKind(kind),
                2 => Familiarity::Unforeseeable("the farm has given it up".to_owned()),
                _ => Familiarity::Known,
            }),
            Order::Inspect { attempt, untraced } => {
                Report::Inspected(self.inspect(id, attempt, untraced, world))
            }
            Order::Hold(attempt) => {
                let Some(flight) = self.fleet.flights.get(&(id, attempt)) else { return Ok(()) };
                let overlay = flight.overlay.as_ref().expect("only a guess is held");
                let delivery = flight.delivery.as_ref().expect("only a result is held");
                let holding = self.guesses.hold(&self.tree, (id.0, overlay), delivery, flight.succeeded());
                let upon = holding.map(|holding| {
                    self.doubt(holding.doubted, world);
                    holding.upon.into_iter().map(JobId).collect()
                });
                Report::Held(attempt, upon)
            }
            Order::CheckSoFar { attempt, .. } | Order::Refresh(attempt) | Order::CheckHeld(attempt) => {
                Report::Checked(attempt, self.check(id, attempt, &order))
            }
            _ => unreachable!("{order:?} needs no task"),
        };
        world.after_about(MILLISECOND / 4, Happening::Pool(Event::Job(id, report)));
        Ok(())
    }

    fn look_up(&mut self, id: JobId, world: &mut World<'_>) -> Lookup {
        let job = self.jobs.get_mut(&id).expect("the caller has looked");
        let question = job.question.get_or_insert_with(|| self.cache.question(job.target));
        job.hit = None;
        match self.cache.find(question, &self.tree, world) {
            Ok(hit) => {
                let opened = job
                    .hit
                    .insert(hit)
                    .entry
                    .dependencies
                    .iter()
                    .filter(|it| it.is_own && it.depth() == Depth::Content);
                Lookup::Hit { inputs: opened.map(|it| path_of(&it.path).to_owned()).collect() }
            }
            Err(why) => Lookup::Miss(why),
        }
    }

    fn check(&self, id: JobId, attempt: AttemptId, order: &Order) -> Option<std::path::PathBuf> {
        let flight = self.fleet.flights.get(&self.key(id, attempt))?;
        let reads = &flight.sandbox.reads;
        match (order, &flight.overlay) {
            (Order::Refresh(_), _) => Some(self.committer.validate(&self.tree, reads, true).err()?.0),
            (Order::CheckSoFar { untraced, .. }, None) => {
                Some(self.committer.check_so_far(&self.tree, reads, *untraced).err()?.0)
            }
            (_, overlay) => {
                check_guess(&self.tree, overlay.as_ref().expect("only a guess is held"), reads).err()
            }
        }
    }

    fn inspect(
        &mut self,
        id: JobId,
        attempt: AttemptId,
        untraced: bool,
        world: &World<'_>,
    ) -> Result<(), Objection> {
        let job = &self.jobs[&id];
        let flight = self.fleet.flight(self.key(id, attempt));
        let succeeded = flight.succeeded();
        let delivery = flight.delivery.as_mut().expect("only a result is inspected");
        if let Some(overlay) = &flight.overlay {
            *delivery = self.guesses.realise(&self.tree, overlay, &[], delivery).map_err(Objection::Stale)?;
        }
        if !succeeded
            && untraced
            && let Some(path) = delivery.unfinished_input(&self.tree)
        {
            return Err(Objection::Stale(path));
        }
        if let Some((question, file)) = job.question.as_ref().zip(world.project.targets[job.target].file) {
            flight.entry = succeeded
                .then(|| cache::derive(question, &world.project.paths[file], &self.tree, delivery))
                .flatten();
        }
        Ok(())
    }

    fn commit(
        &mut self,
        id: JobId,
        source: Source,
        (untraced, quiet): (bool, bool),
        scripts: &mut Scripts,
        world: &mut World<'_>,
    ) -> Result<Result<(), Rejection>, Crash> {
        let job =
            self.jobs.get(&id).unwrap_or_else(|| panic!("{id:?} is forgotten in the middle of its commit"));
        let key = if let Source::Attempt(attempt) = source { Some(self.key(id, attempt)) } else { None };
        let flight = key.map(|key| &self.fleet.flights[&key]);
        let delivery =
            flight.map_or(job.hit.as_ref().map(|hit| &hit.delivery), |flight| flight.delivery.as_ref());
        let delivery = delivery.expect("only a result is committed");
        let project = world.project;
        let target = project.targets[job.target].file.map(|file| project.paths[file].as_path());
        let offer = Offer {
            target: job.target,
            succeeded: flight.is_none_or(|flight| flight.succeeded()),
            since: job.since.unwrap_or_else(|| panic!("{id:?} is committed before its make has come to it")),
            delivery,
            occasion: Occasion { target, untraced, quiet, closed: &self.makes[&job.make] },
        };
        let verdict = offer.commit(&self.committer, &self.tree, scripts, world)?;
        let is_useless = match verdict {
            Ok(()) => flight.is_some() && world.options.verifies,
            Err(Rejection::Malformed(_)) => flight.is_none(),
            Err(_) => false,
        };
        if let Some((question, hit)) = job.question.as_ref().zip(job.hit.as_ref()).filter(|_| is_useless) {
            self.cache.discard(question, hit);
        }
        if verdict.is_err() {
            return Ok(verdict);
        }
        let guess = key.filter(|(owner, _)| *owner != id).map(|(guess, _)| guess.0);
        self.doubt(self.guesses.note_commit(guess, delivery), world);
        world.tally.hits += u64::from(flight.is_none());
        let Some(flight) = flight else { return Ok(verdict) };
        world.tally.guessed_commits += u64::from(guess.is_some());
        if let Some(path) = flight.sandbox.half_file.as_ref().filter(|_| !offer.succeeded) {
            assert!(
                !world.disk.is_being_written(path),
                "{id:?} fails on {}, which a local job is still writing",
                path.display()
            );
        }
        if let Some((question, entry)) = job.question.as_ref().zip(flight.entry.as_ref()) {
            self.cache.store(question, entry, delivery);
        }
        Ok(verdict)
    }
}
