//! A make: ferry's scheduler and its rule for going beyond `-j`, with a model of the loop in `coordinator/build` that joins it to the pool.

use std::collections::BTreeMap;
use std::time::Duration;

use ferry_build::ahead::{Ahead, Turn};
use ferry_build::schedule::{Order, Scheduler, State};
use ferry_exec::{Event, Exit, Ticket};
use ferry_tree::FileSystem;

use crate::project::{Graph, goal, node_of, target_of};
use crate::scripts::Scripts;
use crate::world::{Happening, MILLISECOND, ToMake, ToPool, World};

struct Job {
    target: usize,
    has_started: bool,
}

pub struct Make {
    id: usize,
    scheduler: Scheduler,
    jobs: BTreeMap<Ticket, Job>,
    submitted: u64,
    limit: usize,
    ahead: Ahead,
    is_halted: bool,
    is_closed: bool,
    /// When the pool gets its last message. None overtakes another.
    last_arrival: Duration,
}

pub fn is_out_of_date(target: usize, world: &World<'_>) -> bool {
    let target = &world.project.targets[target];
    let time_of = |file: usize| Some(world.disk.peek(&world.project.paths[file])?.0.modified);
    let time = target.file.and_then(time_of);
    target.is_always_made || time.is_none() || target.inputs.iter().any(|&input| time_of(input) > time)
}

impl Make {
    pub fn start(id: usize, world: &mut World<'_>) -> Self {
        let options = world.options;
        let is_parallel = !world.project.makefiles[id].is_not_parallel;
        let is_serial = options.repairs || !is_parallel;
        let mut scheduler = Scheduler::default();
        scheduler.order = if is_serial { Order::Constrained } else { Order::Parallel };
        scheduler.request(goal());
        let mut make = Self {
            id,
            scheduler,
            jobs: BTreeMap::new(),
            submitted: 0,
            limit: if is_serial { 1 } else { options.jobs.unwrap_or(usize::MAX) },
            ahead: Ahead::default(),
            is_halted: false,
            is_closed: false,
            last_arrival: Duration::ZERO,
        };
        make.send(ToPool::Join, world);
        make.go_on(world);
        make
    }

    fn send(&mut self, message: ToPool, world: &mut World<'_>) {
        self.last_arrival = self.last_arrival.max(world.disk.elapsed() + world.about(MILLISECOND / 4));
        world.at(self.last_arrival, Happening::ToPool(self.id, message));
    }

    /// An echo goes back as it is read, before the make has acted on what came with it.
    pub fn wake(&mut self, scripts: &mut Scripts, world: &mut World<'_>) {
        let messages = std::mem::take(&mut world.inboxes[self.id]);
        for message in &messages {
            match *message {
                ToMake::Echo(ticket) if !self.is_closed => self.send(ToPool::Echo(ticket), world),
                _ => {}
            }
        }
        for message in messages {
            match message {
                ToMake::Released => {
                    let succeeded = self.scheduler.state(goal()) == State::Succeeded;
                    world.after_about(MILLISECOND, Happening::MakeExits { make: self.id, succeeded });
                }
                _ if self.is_closed => {}
                ToMake::Event(event) => self.hear(event, scripts, world),
                ToMake::ChildEnded { target, succeeded } => {
                    let (&ticket, _) =
                        self.jobs.iter().find(|(_, job)| job.target == target).expect("a job of its own");
                    self.send(ToPool::FinishedHere(ticket), world);
                    self.end_job(ticket, succeeded, world);
                }
                ToMake::Echo(_) => {}
            }
        }
        if !self.is_closed {
            self.go_on(world);
        }
    }

    fn hear(&mut self, event: Event, scripts: &mut Scripts, world: &mut World<'_>) {
        match event {
            Event::Capacity(capacity) => self.ahead.capacity = capacity,
            Event::Started(ticket) => {
                self.jobs.entry(ticket).and_modify(|job| job.has_started = true);
            }
            Event::RunHere { ticket, .. } => {
                let job =
                    self.jobs.get_mut(&ticket).expect("only a job that its make has come to may run here");
                self.ahead.mark_opaque(ticket);
                if self.is_halted && !job.has_started {
                    self.retire(ticket);
                    self.send(ToPool::FinishedHere(ticket), world);
                    self.send(ToPool::ActedOn(ticket), world);
                } else {
                    scripts.start(job.target, world);
                }
            }
            Event::Finished { ticket, exit, .. } => {
                let succeeded = exit == Exit::Code(0);
                let target =
                    self.jobs.get(&ticket).expect("only a job that its make has come to may finish").target;
                assert_eq!(
                    world.outcomes[target],
                    Some(succeeded),
                    "the make is misinformed of target {target}"
                );
                self.end_job(ticket, succeeded, world);
            }
            Event::Failed { ticket, .. } => self.end_job(ticket, false, world),
            Event::Withdrawn(ticket) => {
                assert!(self.is_halted, "{ticket:?} is withdrawn unasked");
                self.retire(ticket);
            }
            _ => {}
        }
    }

    fn end_job(&mut self, ticket: Ticket, succeeded: bool, world: &mut World<'_>) {
        let target = self.retire(ticket).expect("a job ends only once").target;
        if succeeded {
            self.scheduler.succeeded(node_of(target));
        } else {
            self.scheduler.failed(node_of(target));
            if !world.options.keeps_going
                && !std::mem::replace(&mut self.is_halted, true)
                && !self.jobs.is_empty()
            {
                self.send(ToPool::Withdraw, world);
            }
        }
        self.send(ToPool::ActedOn(ticket), world);
    }

    fn retire(&mut self, ticket: Ticket) -> Option<Job> {
        self.ahead.ended(ticket);
        self.jobs.remove(&ticket)
    }

    fn go_on(&mut self, world: &mut World<'_>) {
        let graph = Graph(world.project, self.id);
        while !self.is_halted
            && self.jobs.len() < self.ahead.room(self.limit)
            && let Some(turn) = self.ahead.next(&mut self.scheduler, &graph)
        {
            let (Turn::Due(node) | Turn::Early(node)) = turn;
            match target_of(node) {
                None => self.scheduler.succeeded(node),
                Some(target) if is_out_of_date(target, world) => self.submit(target, world),
                Some(_) if matches!(turn, Turn::Early(_)) => self.ahead.put_off(node),
                Some(target) => {
                    world.outcomes[target] = Some(true);
                    self.scheduler.succeeded(node);
                }
            }
        }
        if !self.jobs.is_empty() {
            return;
        }
        assert!(
            self.is_halted || self.scheduler.state(goal()).is_final(),
            "make {} has nothing to do",
            self.id
        );
        self.close(world);
    }

    fn submit(&mut self, target: usize, world: &mut World<'_>) {
        let ticket = Ticket(self.submitted);
        self.submitted += 1;
        self.ahead.submitted(ticket);
        if world.project.targets[target].stays_home {
            self.ahead.mark_opaque(ticket);
        }
        self.jobs.insert(ticket, Job { target, has_started: false });
        self.send(ToPool::Submit { ticket, target }, world);
    }

    fn close(&mut self, world: &mut World<'_>) {
        self.is_closed = true;
        self.send(ToPool::Close, world);
    }

    /// Kills its scripts and removes what they have half made. None if it has closed, and else the sub-makes that get
    /// the signal too.
    pub fn interrupt(&mut self, scripts: &mut Scripts, world: &mut World<'_>) -> Option<Vec<usize>> {
        if self.is_closed {
            return None;
        }
        let mut sub_makes = Vec::new();
        for job in self.jobs.values().filter(|job| scripts.kill(job.target)) {
            let target = &world.project.targets[job.target];
            if let Some(file) = target.file {
                _ = world.disk.remove_file(&world.project.paths[file]);
            }
            sub_makes.extend(target.script.iter().find_map(|command| command.sub_make()));
        }
        self.close(world);
        Some(sub_makes)
    }
}
