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
    Action, AttemptId, Config, Event, Familiarity, JobId, Lookup, MakeId, Objection, Order, Pool, Report,
    Source, Submission, WorkerId,
};
use ferry_tree::{Clock, Committer, Occasion, Speculations, Tree};

use crate::cache::{self, Cache, Hit};
use crate::commit::{Crash, Offer};
use crate::faults::Fault;
use crate::fleet::Fleet;
use crate::project::{STATE, TOOL, TOP};
use crate::referee::Referee;
use crate::scripts::Scripts;
use crate::world::{FleetEvent, Happening, MILLISECOND, ToMake, ToPool, World};

/// What the pool knows of a job only by its id.
struct Job {
    make: usize,
    ticket: Ticket,
    target: usize,
    upon: Vec<u64>,
    /// When its make came to it. None while it is speculative.
    since: Option<Duration>,
    question: Option<Question>,
    hit: Option<Hit>,
}

pub struct Coordinator<'a> {
    pool: Pool,
    referee: Referee<'a>,
    tree: Tree,
    committer: Committer,
    speculations: Speculations,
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
            explain: false,
        };
        let tree = Tree::on(world.disk.shared(), None, &[], &[STATE.into()]);
        tree.admit(&Layout { start: TOP.into(), objects: TOP.into(), ..Layout::default() });
        Self {
            pool: Pool::new(config, world.disk.instant()),
            referee: Referee::new(options),
            tree,
            committer: Committer::on(world.disk.shared(), Some(STATE.as_ref())),
            speculations: Speculations::new(options.repairs),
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

    fn busy_script(&self, scripts: &Scripts, world: &World<'_>) -> Option<usize> {
        scripts.busy(world, |make| self.makes.contains_key(&make))
    }

    pub fn hear(&mut self, make: usize, message: ToPool, scripts: &Scripts, world: &mut World<'_>) {
        let id = MakeId(make as u64);
        let event = match message {
            ToPool::Join => {
                self.makes.insert(make, false.into());
                let parent = world.project.makefiles[make].parent;
                let job = self.jobs.iter().find(|(_, job)| Some(job.target) == parent).map(|(id, _)| *id);
                // No job has the number 0.
                self.tree.recent.forget_all();
                Event::MakeJoined { make: id, parent: parent.map(|_| job.unwrap_or(JobId(0))) }
            }
            ToPool::Submit { ticket, target, upon } => self.submit(make, ticket, target, upon, world),
            ToPool::Confirm(ticket) => {
                let id = self.ids[&(make, ticket)];
                self.jobs.get_mut(&id).expect("a speculative job waits for its make").since =
                    Some(world.disk.elapsed());
                Event::Job(id, Report::Confirmed)
            }
            ToPool::Discard(ticket) => Event::Job(self.ids[&(make, ticket)], Report::Discarded),
            ToPool::Echo(ticket) => Event::Job(self.ids[&(make, ticket)], Report::Echoed),
            ToPool::FinishedHere(ticket) => {
                self.tree.recent.forget_all();
                self.speculations.note_local_job();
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

    fn submit(
        &mut self,
        make: usize,
        ticket: Ticket,
        number: usize,
        upon: Option<Vec<Ticket>>,
        world: &mut World<'_>,
    ) -> Event {
        let World { project, options, .. } = *world;
        let target = &project.targets[number];
        let id = JobId(self.ids.len() as u64 + 1);
        let sources = Vec::from_iter(target.inputs.iter().map(|&file| project.paths[file].clone()));
        let after = target.follows.iter().map(|&earlier| earlier as u64).collect();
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
            is_speculative: upon.is_some(),
            near: self.committer.maker(&sources).map(WorkerId),
            outlook: options.has_history.then_some(Outlook { key: number as u64, path: target.pace, after }),
        };
        let since = upon.is_none().then(|| world.disk.elapsed());
        let upon =
            upon.iter().flatten().filter_map(|&ticket| Some(self.ids.get(&(make, ticket))?.0)).collect();
        self.ids.insert((make, ticket), id);
        self.jobs.insert(id, Job { make, ticket, target: number, upon, since, question: None, hit: None });
        if world.injects(Fault::Interrupt) {
            let usual = target.pace * world.dice.u32(..8);
            world.after_about(usual, Happening::Interrupt(make));
        }
        Event::Submitted(id, Box::new(submission))
    }

    fn obey(&mut self, id: JobId, order: Order, world: &mut World<'_>) {
        self.referee.see(id, &order);
        let job =
            self.jobs.get(&id).unwrap_or_else(|| panic!("{order:?} comes after {id:?} has been forgotten"));
        match order {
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
            Order::Start { attempt, site, staged, speculative, stale } => {
                let preview = speculative.then(|| self.speculations.preview(&job.upon));
                let is_tool_older =
                    world.old_tools.last().is_some_and(|(replaced, _)| Some(*replaced) < job.since);
                let must_see_new_tool = is_tool_older && stale.contains(&world.project.paths[TOOL]);
                self.fleet.start(
                    (id, attempt),
                    job.target,
                    site,
                    preview,
                    (staged, must_see_new_tool),
                    world,
                );
            }
            Order::Begin(attempt) => self.fleet.begin((id, attempt), world),
            Order::Hold(attempt) => {
                let flight = self.fleet.flight((id, attempt));
                let delivery = flight.delivery.as_ref().expect("only a result is held");
                flight.preview.as_ref().expect("only a speculative result is held").watch(delivery);
                if flight.succeeded() && self.speculations.hold(&self.tree, id.0, delivery) {
                    world.tell_make(job.make, ToMake::Event(ferry_exec::Event::Speculated(job.ticket)));
                }
            }
            Order::Print(Source::Attempt(attempt)) | Order::EndLine(attempt) => {
                assert!(job.since.is_some(), "{id:?} prints before its make has come to it");
                self.fleet.flight((id, attempt));
            }
            Order::Print(Source::Hit) | Order::ExplainMiss(_) | Order::ExplainEdit(_) => {}
            Order::Drop(attempt) => {
                self.fleet.cancel((id, attempt), world);
                self.speculations.release(id.0);
            }
            Order::Forget => {
                for key in Vec::from_iter(self.fleet.flights.keys().copied().filter(|(job, _)| *job == id)) {
                    self.fleet.cancel(key, world);
                }
                self.jobs.remove(&id);
                self.speculations.release(id.0);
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
        let flight = self.fleet.flights.get(&(id, attempt))?;
        match *order {
            Order::CheckSoFar { untraced, .. } => {
                let mut reads = flight.sandbox.reads.clone();
                if let Some(preview) = &flight.preview {
                    reads.snapshots.retain(|_, read| !preview.overlay.shapes(&read.snapshot));
                }
                Some(self.committer.check_so_far(&self.tree, &reads, untraced).err()?.0)
            }
            Order::Refresh(_) => {
                Some(self.committer.validate(&self.tree, &flight.sandbox.reads, true).err()?.0)
            }
            _ => {
                let preview = flight.preview.as_ref().expect("only a speculative result is held");
                match self.speculations.may_be_spoilt(&self.tree, preview) {
                    Ok(true) => preview.check(&self.tree).err(),
                    verdict => verdict.err(),
                }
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
        let flight = self.fleet.flight((id, attempt));
        let succeeded = flight.succeeded();
        let delivery = flight.delivery.as_mut().expect("only a result is inspected");
        if let Some(preview) = &flight.preview {
            *delivery =
                self.speculations.realise(&self.tree, preview, &[], delivery).map_err(Objection::Stale)?;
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
        let flight = match source {
            Source::Attempt(attempt) => Some(&*self.fleet.flight((id, attempt))),
            Source::Hit => None,
        };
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
        self.speculations.note_commit(id.0, delivery);
        world.tally.hits += u64::from(flight.is_none());
        let Some(flight) = flight else { return Ok(verdict) };
        world.tally.speculative_commits += u64::from(flight.preview.is_some());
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
