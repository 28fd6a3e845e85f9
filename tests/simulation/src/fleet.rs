//! The workers, the network to them, and the attempts that are on their way there or back.

use std::collections::{BTreeMap, VecDeque};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ferry_cache::CacheEntry;
use ferry_exec::Exit;
use ferry_model::Want;
use ferry_pool::{Ending, Event, Member, Refusal, Report, Run, Site, WorkerEvent, WorkerId};
use ferry_tree::{Clock, Delivery, Overlay, Spool, Tree};

use crate::faults::Fault;
use crate::project::{Command, TOOL};
use crate::sandbox::{Origin, Sandbox, Stop, Store, digest_of};
use crate::world::{AttemptKey, FleetEvent, Happening, MILLISECOND, SECOND, World};

/// After this a silent worker is taken to be gone.
const LONGEST_SILENCE: Duration = Duration::from_secs(10);

/// One connection to a worker, or the local sandbox.
#[derive(Default)]
struct Worker {
    address: usize,
    slots: usize,
    round_trip: Duration,
    silent_until: Duration,
    is_draining: bool,
    staged: VecDeque<AttemptKey>,
    store: Store,
}

pub struct Flight {
    target: usize,
    worker: WorkerId,
    is_staged: bool,
    /// An earlier attempt was spoilt by a compiler that had been replaced before the job came.
    must_see_new_tool: bool,
    started: Duration,
    /// For a guess.
    pub overlay: Option<Arc<Overlay>>,
    pub sandbox: Sandbox,
    /// The first that has arrived.
    pub ending: Option<Ending>,
    pub delivery: Option<Delivery>,
    pub entry: Option<CacheEntry>,
}

impl Flight {
    pub fn succeeded(&self) -> bool {
        matches!(&self.ending, Some(Ending::Exited(run)) if run.succeeded())
    }
}

pub struct Fleet {
    workers: BTreeMap<WorkerId, Worker>,
    last_worker: u32,
    /// For each address, whether its worker has been there and left.
    has_left: Vec<bool>,
    pub flights: BTreeMap<AttemptKey, Flight>,
}

pub fn worker_at(site: Site) -> WorkerId {
    match site {
        Site::Worker(worker) => worker,
        Site::LocalSandbox => WorkerId::LOCAL_SANDBOX,
    }
}

fn report(event: Event, world: &mut World<'_>) {
    world.after(Duration::ZERO, Happening::Pool(event));
}

fn plan(usual: Duration, event: FleetEvent, world: &mut World<'_>) {
    world.after_about(usual, Happening::Fleet(event));
}

impl Fleet {
    pub fn new(world: &mut World<'_>) -> Self {
        for address in 0..world.options.workers {
            let usual = if world.one_in(8) { SECOND / 4 } else { MILLISECOND };
            plan(usual, FleetEvent::Connects(address), world);
        }
        Self {
            workers: BTreeMap::from([(WorkerId::LOCAL_SANDBOX, Worker::default())]),
            last_worker: 0,
            has_left: vec![false; world.options.workers],
            flights: BTreeMap::new(),
        }
    }

    pub fn has_lost_a_worker(&self) -> bool {
        self.has_left.contains(&true)
    }

    pub fn start(
        &mut self,
        key: AttemptKey,
        target: usize,
        site: Site,
        overlay: Option<Arc<Overlay>>,
        (is_staged, must_see_new_tool): (bool, bool),
        world: &mut World<'_>,
    ) {
        let flight = Flight {
            target,
            worker: worker_at(site),
            is_staged,
            must_see_new_tool,
            started: world.disk.elapsed(),
            sandbox: Sandbox::new(target, overlay.clone().unwrap_or_default()),
            overlay,
            ending: None,
            delivery: None,
            entry: None,
        };
        assert!(self.flights.insert(key, flight).is_none(), "{key:?} is started twice");
        world.attempts = self.flights.len();
        plan(MILLISECOND / 2, FleetEvent::Sent(key), world);
    }

    pub fn flight(&mut self, key: AttemptKey) -> &mut Flight {
        self.flights.get_mut(&key).unwrap_or_else(|| panic!("an order names {key:?}, which is not there"))
    }

    /// Does nothing if the worker has begun it by itself.
    pub fn begin(&mut self, key: AttemptKey, world: &mut World<'_>) {
        let flight = self.flight(key);
        flight.is_staged = false;
        let id = flight.worker;
        if let Some(worker) = self.workers.get_mut(&id).filter(|worker| worker.staged.contains(&key)) {
            worker.staged.retain(|other| *other != key);
            plan(worker.round_trip / 2, FleetEvent::GoesOn(key), world);
        }
    }

    pub fn cancel(&mut self, key: AttemptKey, world: &mut World<'_>) {
        let id = self.flight(key).worker;
        self.workers.entry(id).and_modify(|worker| worker.staged.retain(|other| *other != key));
        self.flights.remove(&key);
        world.attempts = self.flights.len();
    }

    pub fn handle(&mut self, event: FleetEvent, tree: &Tree, world: &mut World<'_>) {
        match event {
            FleetEvent::Connects(address) => self.connect(address, world),
            FleetEvent::Strikes(worker, fault) => self.strike(worker, fault, world),
            FleetEvent::Leaves { worker, is_lost } => self.leave(worker, is_lost, world),
            FleetEvent::Sent(key) => self.send(key, tree, world),
            FleetEvent::GoesOn(key) => self.go_on(key, tree, world),
            FleetEvent::Arrives(key, ending) => self.arrive(key, ending, world),
            FleetEvent::Edit(key, file) if self.flights.contains_key(&key) => {
                world.struck(if file == TOOL { Fault::ToolReplaced } else { Fault::Edit });
                world.is_disturbed = true;
                world.edit(file);
            }
            FleetEvent::Edit(..) => {}
        }
    }

    fn connect(&mut self, address: usize, world: &mut World<'_>) {
        if self.has_left[address] {
            world.struck(Fault::WorkerReturns);
        }
        self.last_worker += 1;
        let worker = WorkerId(self.last_worker);
        let slots = world.dice.usize(1..4);
        let round_trip = if world.dice.bool() { 20 * MILLISECOND } else { MILLISECOND };
        let is_farm = world.one_in(8);
        let member =
            Member { name: format!("w{address}"), round_trip, takes_staged: !is_farm, slots, is_farm };
        self.workers.insert(worker, Worker { address, slots, round_trip, ..Worker::default() });
        report(Event::Worker(WorkerEvent::Joined { worker, member, labels: Vec::new(), slots }), world);
        report(Event::Worker(WorkerEvent::Answered { address, answer: Ok(()) }), world);
    }

    fn strike(&mut self, id: WorkerId, fault: Fault, world: &mut World<'_>) {
        let is_busy = self.flights.values().any(|flight| flight.worker == id && flight.ending.is_none());
        let Some(worker) = self.workers.get_mut(&id).filter(|worker| is_busy && !worker.is_draining) else {
            return;
        };
        world.struck(fault);
        match fault {
            Fault::WorkerDies => self.leave(id, true, world),
            Fault::WorkerStalls => {
                let silence = SECOND * world.dice.u32(1..14);
                worker.silent_until = world.disk.elapsed() + silence;
                if silence > LONGEST_SILENCE {
                    world.after(
                        LONGEST_SILENCE,
                        Happening::Fleet(FleetEvent::Leaves { worker: id, is_lost: true }),
                    );
                }
            }
            Fault::WorkerDrains => {
                worker.is_draining = true;
                report(Event::Worker(WorkerEvent::Resized { worker: id, slots: 0 }), world);
                plan(100 * MILLISECOND, FleetEvent::Leaves { worker: id, is_lost: false }, world);
            }
            _ => {
                let slots = world.dice.usize(1..=worker.slots);
                report(Event::Worker(WorkerEvent::Resized { worker: id, slots }), world);
            }
        }
    }

    /// The pool may hear of the worker's end before that of its attempts, or after.
    fn leave(&mut self, id: WorkerId, is_lost: bool, world: &mut World<'_>) {
        let Some(Worker { address, .. }) = self.workers.remove(&id) else { return };
        self.has_left[address] = true;
        let left = WorkerEvent::Left { worker: id, address, lost: is_lost.then(|| "it is gone".to_owned()) };
        world.after_about(MILLISECOND / 10, Happening::Pool(Event::Worker(left)));
        for (&key, _) in
            self.flights.iter().filter(|(_, flight)| flight.worker == id && flight.ending.is_none())
        {
            let ending = if is_lost { Ending::Lost } else { Ending::Returned };
            plan(MILLISECOND / 10, FleetEvent::Arrives(key, ending), world);
        }
        if world.injects(Fault::WorkerReturns) {
            let usual = if world.one_in(4) { 5 * SECOND } else { 20 * MILLISECOND };
            plan(usual, FleetEvent::Connects(address), world);
        } else {
            let answer = Err(Refusal { text: "it refuses".to_owned(), lasting: world.dice.bool() });
            world.after(SECOND, Happening::Pool(Event::Worker(WorkerEvent::Answered { address, answer })));
        }
    }

    fn send(&mut self, key: AttemptKey, tree: &Tree, world: &mut World<'_>) {
        let Some(flight) = self.flights.get_mut(&key) else { return };
        let Some(worker) = self.workers.get_mut(&flight.worker) else {
            return self.arrive(key, Ending::Returned, world);
        };
        if std::mem::replace(&mut worker.store.generation, tree.generation()) != tree.generation() {
            worker.store.stable.clear();
        }
        // A worker evicts blobs, and then finds out for itself that a stable snapshot is stale.
        if world.one_in(3) {
            worker.store.blobs.clear();
        }
        let paths = &world.project.paths;
        let target = &world.project.targets[flight.target];
        let named = target.inputs.iter().chain(&target.file).filter(|&&file| file != TOOL);
        let expected: Vec<(PathBuf, Want)> = named.map(|&file| (paths[file].clone(), Want::Digest)).collect();
        flight.sandbox.give(&expected, &mut Origin { tree, disk: world.disk, store: &mut worker.store });
        if let Some(tool) = flight.sandbox.given(&paths[TOOL]).filter(|_| flight.must_see_new_tool)
            && world.old_tools.last().is_some_and(|(replaced, _)| *replaced < flight.started)
        {
            let is_new =
                tool.state.digest() == world.disk.peek(&paths[TOOL]).map(|(_, bytes)| digest_of(&bytes));
            assert!(is_new, "{key:?} is given the stale snapshot that spoilt the attempt before it");
        }
        if flight.is_staged {
            worker.staged.push_back(key);
        } else {
            plan(worker.round_trip / 2, FleetEvent::GoesOn(key), world);
        }
        for fault in [Fault::WorkerDies, Fault::WorkerStalls, Fault::WorkerDrains, Fault::ShareChanges] {
            if flight.worker != WorkerId::LOCAL_SANDBOX && world.injects(fault) {
                let usual = target.pace * world.dice.u32(..4);
                plan(usual, FleetEvent::Strikes(flight.worker, fault), world);
            }
        }
    }

    fn go_on(&mut self, key: AttemptKey, tree: &Tree, world: &mut World<'_>) {
        let Some(flight) = self.flights.get_mut(&key).filter(|flight| flight.ending.is_none()) else {
            return;
        };
        let Some(worker) = self.workers.get_mut(&flight.worker) else { return };
        if worker.silent_until > world.disk.elapsed() {
            return world.at(worker.silent_until, Happening::Fleet(FleetEvent::GoesOn(key)));
        }
        let pace = world.project.targets[flight.target].pace;
        let origin = &mut Origin { tree, disk: world.disk, store: &mut worker.store };
        let ending = match flight.sandbox.step(world.project, origin) {
            Ok(command) => return after_command(key, command, pace, world),
            Err(Stop::Stale(path)) => Ending::Stale(path),
            Err(Stop::Awaits(maker)) => Ending::Awaits(ferry_pool::JobId(maker)),
            Err(Stop::Exited { succeeded }) => {
                if succeeded && let Some(next) = worker.staged.pop_front() {
                    plan(MILLISECOND, FleetEvent::GoesOn(next), world);
                }
                let exit = Exit::Code(i32::from(!succeeded));
                let took = world.disk.elapsed() - flight.started;
                spoil(&mut flight.sandbox.data, world).unwrap_or(Ending::Exited(Run {
                    bytes: flight.sandbox.changes.bytes,
                    exit,
                    took,
                    waited: Duration::ZERO,
                    is_kept: false,
                }))
            }
        };
        let usual = if world.strikes(Fault::LateResult) { SECOND } else { worker.round_trip / 2 };
        if world.strikes(Fault::DoubledResult) {
            plan(usual + pace, FleetEvent::Arrives(key, ending.clone()), world);
        }
        plan(usual, FleetEvent::Arrives(key, ending), world);
    }

    /// The pool is told even of what comes too late, which it must ignore.
    fn arrive(&mut self, key: AttemptKey, ending: Ending, world: &mut World<'_>) {
        if let Some(flight) = self.flights.get_mut(&key).filter(|flight| flight.ending.is_none()) {
            flight.sandbox.reads.as_of = Some(world.disk.instant());
            if let Ending::Exited(_) = ending {
                let mut data = Spool::on(world.disk.shared(), None);
                data.append(&flight.sandbox.data).expect("a small result stays in memory");
                flight.delivery = Some(Delivery {
                    worker: flight.worker.0,
                    reads: flight.sandbox.reads.clone(),
                    changes: std::mem::take(&mut flight.sandbox.changes),
                    data: data.into(),
                    trace: Some(flight.sandbox.trace()),
                    kept: false,
                });
            }
            flight.ending = Some(ending.clone());
        }
        report(Event::Job(key.0, Report::Ended(key.1, ending)), world);
    }
}

fn after_command(key: AttemptKey, command: Command, pace: Duration, world: &mut World<'_>) {
    let mut usual = pace;
    match command {
        Command::Read(TOOL) => {
            if world.injects(Fault::ToolReplaced) {
                plan(pace, FleetEvent::Edit(key, TOOL), world);
            }
            if world.one_in(4) {
                report(Event::Job(key.0, Report::Printed(key.1)), world);
            }
            if world.strikes(Fault::AttemptHangs) {
                usual = 8 * SECOND;
            }
        }
        Command::Read(file) if world.project.sources.contains(&file) && world.injects(Fault::Edit) => {
            plan(pace, FleetEvent::Edit(key, file), world);
        }
        _ => {}
    }
    plan(usual, FleetEvent::GoesOn(key), world);
}

/// What a script that has ended comes to instead, if its result does not arrive as one.
fn spoil(data: &mut Vec<u8>, world: &mut World<'_>) -> Option<Ending> {
    let why = || "it is injected".to_owned();
    if world.strikes(Fault::AttemptFails) {
        return world.dice.choice([Ending::Fault(why()), Ending::Fault(why()), Ending::Returned]);
    }
    if world.strikes(Fault::NoRoomForResult) {
        world.is_disturbed = true;
        return Some(Ending::Unstorable(why()));
    }
    if world.strikes(Fault::ComesHome) {
        let endings =
            [Ending::Home(why()), Ending::LeftProcess, Ending::Misled(why()), Ending::Refused(why())];
        return world.dice.choice(endings);
    }
    if !data.is_empty() && world.strikes(Fault::CutOffResult) {
        // The connection counts the bytes, but the commit must not rely on that.
        data.truncate(world.dice.usize(..data.len()));
        return world
            .dice
            .bool()
            .then(|| Ending::Fault("it sent fewer bytes than its files have".to_owned()));
    }
    if !data.is_empty() && world.strikes(Fault::DamagedResult) {
        let place = world.dice.usize(..data.len());
        data[place] ^= 1;
    }
    None
}
