//! One replay of a recording. A scout replays the same makes, one job at a time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ferry_build::schedule::{self, Scheduler};
use ferry_exec::{Event as ToMake, Exit, READY_AHEAD, Ticket};
use ferry_pool::place::{Limits, Outlook, PATIENCE};
use ferry_pool::{
    Action, AttemptId, Config, Ending, Event, Guessed, JobId, Likeness, MakeId, Member, Objection, Order,
    Pool, Report, Run, Submission, WorkerEvent, WorkerId,
};
use foldhash::{HashMap, HashSet};

use super::recording::{Build, job_of, node};
use crate::Failure;

const SLOTS_OF_A_WORKER: usize = 8;
const LONGEST: Duration = Duration::from_secs(24 * 3600);

#[derive(clap::Args, Clone, Copy)]
pub struct Costs {
    #[arg(long)]
    local_jobs: usize,
    /// The coordinator's CPU for each remote job, in seconds. A guess takes half as much again
    #[arg(long)]
    cpu: f64,
    /// In seconds
    #[arg(long)]
    round_trip: f64,
    /// Of the coordinator's link, in each direction
    #[arg(long)]
    bytes_per_second: f64,
}

#[derive(Clone, Copy)]
pub struct Setting {
    pub slots: usize,
    pub remembers: bool,
    pub runs_ahead: bool,
}

enum Happening {
    Pool(Event),
    /// An attempt has run, and its result sets out for home.
    Ran(JobId, AttemptId),
    /// A script goes on after this many of its sub-makes.
    Script(JobId, usize),
    MakeGoesOn(MakeId),
}

struct Make {
    is_scout: bool,
    scheduler: Scheduler,
    /// The job that started it, and how many sub-makes that has run with this one.
    parent: Option<(JobId, usize)>,
    unfinished: usize,
    at_home: usize,
}

pub struct Replay<'a> {
    build: &'a Build,
    costs: Costs,
    outlooks: Vec<Option<Outlook>>,
    pool: Pool,
    capacity: usize,
    makes: HashMap<MakeId, Make>,
    last_make: u64,
    /// For each of the pool's ids: its make, and its job in the recording.
    jobs: Vec<(MakeId, usize)>,
    done: HashSet<usize>,
    /// Each job's guess, with whether later ones can see its files.
    guesses: HashMap<usize, (JobId, bool)>,
    now: Duration,
    agenda: BTreeMap<(Duration, u64), Happening>,
    planned: u64,
    /// When the coordinator's core, and its link in each direction, will be free.
    core: Duration,
    /// When the core will have done its work for real jobs, which does not wait for that of guesses.
    real_work: Duration,
    outward: Duration,
    inward: Duration,
}

/// Queues for something that serves one at a time, and gives the moment of being done with it.
fn occupy(free_at: &mut Duration, now: Duration, seconds: f64) -> Duration {
    *free_at = now.max(*free_at) + Duration::from_secs_f64(seconds);
    *free_at
}

impl<'a> Replay<'a> {
    pub fn run(build: &'a Build, costs: Costs, setting: Setting) -> Result<Duration, Failure> {
        let Setting { slots, remembers, runs_ahead } = setting;
        let limits = Limits {
            jobs: None,
            local_jobs: costs.local_jobs,
            require: true,
            patience: PATIENCE,
            most_children: 1024,
        };
        let config = Config {
            limits,
            addresses: vec![String::new()],
            has_cache: false,
            verifies: false,
            repair: false,
            scouts: runs_ahead,
            explain: false,
        };
        // The clock is not read again.
        let origin = Instant::now();
        let mut replay = Self {
            build,
            costs,
            outlooks: if remembers { build.outlooks() } else { vec![None; build.jobs.len()] },
            pool: Pool::new(config, origin),
            capacity: 1,
            makes: HashMap::default(),
            last_make: 0,
            jobs: vec![(MakeId(0), 0)],
            done: HashSet::default(),
            guesses: HashMap::default(),
            now: Duration::ZERO,
            agenda: BTreeMap::new(),
            planned: 0,
            core: Duration::ZERO,
            real_work: Duration::ZERO,
            outward: Duration::ZERO,
            inward: Duration::ZERO,
        };
        for (first, id) in (0..slots).step_by(SLOTS_OF_A_WORKER).zip(1..) {
            let slots = SLOTS_OF_A_WORKER.min(slots - first);
            let member = Member {
                name: String::new(),
                round_trip: Duration::ZERO,
                takes_staged: false,
                slots,
                is_farm: false,
            };
            replay.tell(Event::Worker(WorkerEvent::Joined {
                worker: WorkerId(id),
                member,
                labels: Vec::new(),
                slots,
            }));
        }
        replay.start_make(0, None, false);
        while !replay.done.contains(&0) {
            if replay.now >= LONGEST {
                return Err("the build came to a stop".into());
            }
            let next = replay.agenda.first_key_value().map_or(LONGEST, |(&(at, _), _)| at);
            replay.now = next.min(replay.pool.alarm() - origin).max(replay.now);
            replay.step(Event::Time(origin + replay.now));
            if let Some(due) = replay.agenda.first_entry().filter(|first| first.key().0 <= replay.now) {
                let happening = due.remove();
                replay.advance(happening);
            }
        }
        Ok(replay.now)
    }

    fn at(&mut self, time: Duration, happening: Happening) {
        self.planned += 1;
        self.agenda.insert((time, self.planned), happening);
    }

    fn tell(&mut self, event: Event) {
        self.at(self.now, Happening::Pool(event));
    }

    /// Has the coordinator spend this share of a job's cost, and gives the moment at which that is done.
    fn work(&mut self, share: f64, id: JobId) -> Duration {
        let seconds = self.costs.cpu * share;
        let in_turn = occupy(&mut self.core, self.now, seconds);
        let is_real = self.makes.get(&self.jobs[id.0 as usize].0).is_some_and(|make| !make.is_scout);
        if is_real { occupy(&mut self.real_work, self.now, seconds) } else { in_turn }
    }

    fn report(&mut self, share: f64, id: JobId, report: Report) {
        let at = self.work(share, id);
        self.at(at, Happening::Pool(Event::Job(id, report)));
    }

    fn advance(&mut self, happening: Happening) {
        match happening {
            Happening::Pool(event) => self.step(event),
            Happening::Ran(id, attempt) => {
                let job = &self.build.jobs[self.jobs[id.0 as usize].1];
                let received = occupy(&mut self.inward, self.now, job.received / self.costs.bytes_per_second);
                let bytes = job.received as u64;
                let run = Run {
                    exit: Exit::Code(0),
                    took: job.takes,
                    waited: Duration::ZERO,
                    bytes,
                    is_kept: false,
                };
                let at = received + Duration::from_secs_f64(self.costs.round_trip / 2.0);
                self.at(at, Happening::Pool(Event::Job(id, Report::Ended(attempt, Ending::Exited(run)))));
            }
            Happening::Script(id, done) => {
                let (make, index) = self.jobs[id.0 as usize];
                let Some(is_scout) = self.makes.get(&make).map(|make| make.is_scout) else { return };
                match self.build.jobs[index].sub_makes.get(done) {
                    Some(&number) => self.start_make(number, Some((id, done + 1)), is_scout),
                    None => {
                        self.step(Event::Job(id, Report::FinishedHere));
                        self.end_job(make, index);
                    }
                }
            }
            Happening::MakeGoesOn(make) => self.submit(make),
        }
    }

    fn start_make(&mut self, number: usize, parent: Option<(JobId, usize)>, is_scout: bool) {
        let mut scheduler = Scheduler::default();
        scheduler.order = schedule::Order::Parallel;
        scheduler.request(self.build.goal(number));
        self.last_make += 1;
        let make = MakeId(self.last_make);
        self.makes.insert(make, Make { is_scout, scheduler, parent, unfinished: 0, at_home: 0 });
        let parent = parent.map(|(job, _)| job);
        let call = number as u64;
        self.step(if is_scout {
            Event::ScoutJoined { make, parent, call }
        } else {
            Event::MakeJoined { make, parent, call }
        });
    }

    /// A script's own time is spread evenly before, between and after its sub-makes.
    fn run_script(&mut self, id: JobId, done: usize) {
        let job = &self.build.jobs[self.jobs[id.0 as usize].1];
        self.at(self.now + job.takes / (job.sub_makes.len() as u32 + 1), Happening::Script(id, done));
    }

    fn end_job(&mut self, id: MakeId, index: usize) {
        let Some(make) = self.makes.get_mut(&id) else { return };
        make.unfinished -= 1;
        make.at_home -= usize::from(self.build.jobs[index].home);
        make.scheduler.succeeded(node(index));
        if !make.is_scout {
            self.done.insert(index);
        }
        self.at(self.now, Happening::MakeGoesOn(id));
    }

    /// As `Build::dispatch` does. A make ends when its goal is ready.
    fn submit(&mut self, id: MakeId) {
        while let Some(make) = self.makes.get_mut(&id)
            && make.unfinished
                < if make.is_scout { 1 } else { self.capacity + READY_AHEAD * usize::from(make.at_home == 0) }
            && let Some(ready) = make.scheduler.next_ready(self.build)
        {
            let index = job_of(ready);
            let Some(job) = self.build.jobs.get(index) else { return self.tell(Event::MakeClosed(id)) };
            make.unfinished += 1;
            make.at_home += usize::from(job.home);
            let is_scout = make.is_scout;
            let shape = index as u64;
            let like =
                Likeness { key: shape, dir: Default::default(), suffix: "".into(), stem: "".into(), shape };
            let submission = Submission {
                make: id,
                ticket: Ticket(index as u64),
                target: Default::default(),
                file: None,
                same_guess: self.pool.guesses_at(like.key).first().copied().map(Ok),
                like: Arc::new(like),
                labels: Vec::new(),
                stays_home: job.home.then(String::new),
                remote: None,
                is_cached: false,
                is_observed: false,
                has_secrets: false,
                is_new: true,
                near: None,
                outlook: self.outlooks[index].clone(),
            };
            let number = JobId(self.jobs.len() as u64);
            self.jobs.push((id, index));
            if !is_scout {
                self.step(Event::Submitted(number, Box::new(submission)));
                continue;
            }
            let runs_make = job.runs_make || !job.sub_makes.is_empty();
            if !runs_make {
                self.guesses.entry(index).or_insert((number, false));
            }
            let after = job.after.iter().map(|&other| Ticket(job_of(other) as u64)).collect();
            let makers = job.makers.iter().filter_map(|maker| Some(self.guesses.get(maker)?.0)).collect();
            let guessed = Guessed { after, barrier: None, runs_make, makers, job: submission };
            self.step(Event::Guessed(number, Box::new(guessed)));
        }
    }

    fn step(&mut self, event: Event) {
        for action in self.pool.step(event) {
            match action {
                Action::Job(id, order) => self.obey(id, order),
                Action::Tell(make, ToMake::Capacity(capacity)) => {
                    self.capacity = capacity;
                    self.at(self.now, Happening::MakeGoesOn(make));
                }
                Action::Tell(make, ToMake::Guessed(ticket)) => self.end_job(make, ticket.0 as usize),
                Action::Admit { make, is_passed: false } => self.at(self.now, Happening::MakeGoesOn(make)),
                Action::Admit { make, is_passed: true } => self.tell(Event::MakeClosed(make)),
                Action::Release(make) => match self.makes.remove(&make) {
                    Some(Make { parent: Some((job, done)), .. }) => self.run_script(job, done),
                    Some(Make { is_scout: true, .. }) => self.tell(Event::ScoutEnded(Ok(()))),
                    _ => {}
                },
                Action::StartScout => self.start_make(0, None, true),
                Action::StopScout => self.makes.retain(|_, make| !make.is_scout),
                _ => {}
            }
        }
    }

    /// A job whose files this one reads, and that a guess cannot see yet.
    fn missing(&self, index: usize) -> Option<usize> {
        let is_there =
            |other: &usize| self.done.contains(other) || self.guesses.get(other).is_some_and(|it| it.1);
        self.build.jobs[index].reads.iter().copied().find(|other| !is_there(other))
    }

    fn obey(&mut self, id: JobId, order: Order) {
        let (make, index) = self.jobs[id.0 as usize];
        let job = &self.build.jobs[index];
        match order {
            // One round trip more, in which the worker asks for the source's bytes.
            Order::Start { attempt, is_guess, .. } => {
                let prepared = self.work(0.5, id);
                let sent = occupy(&mut self.outward, prepared, job.sent / self.costs.bytes_per_second);
                let began = sent + Duration::from_secs_f64(self.costs.round_trip * 1.5);
                let Some(missing) = self.missing(index).filter(|_| is_guess) else {
                    return self.at(began + job.takes, Happening::Ran(id, attempt));
                };
                // It comes upon the lack half way through.
                let awaited = self.guesses.get(&missing).map(|(guess, _)| Ending::Awaits(*guess));
                let ending = awaited.unwrap_or(Ending::Misled(String::new()));
                self.at(
                    began + job.takes / 2,
                    Happening::Pool(Event::Job(id, Report::Ended(attempt, ending))),
                );
            }
            Order::Hold(attempt) => {
                self.guesses.insert(index, (id, true));
                self.report(0.25, id, Report::Held(attempt, Ok(Vec::new())));
            }
            Order::CheckSoFar { attempt, .. } | Order::CheckHeld(attempt) => {
                self.report(0.1, id, Report::Checked(attempt, None));
            }
            Order::Inspect { .. } => {
                let verdict =
                    if job.is_misguessed { Err(Objection::Stale(Default::default())) } else { Ok(()) };
                self.report(0.25, id, Report::Inspected(verdict));
            }
            Order::Commit { .. } => self.report(0.5, id, Report::Committed(Ok(()))),
            Order::Echo => self.tell(Event::Job(id, Report::Echoed)),
            Order::Tell(ToMake::RunHere { .. }) => self.run_script(id, 0),
            Order::Tell(ToMake::Finished { .. }) => self.end_job(make, index),
            Order::Forget if self.guesses.get(&index).is_some_and(|(guess, _)| *guess == id) => {
                self.guesses.remove(&index);
            }
            _ => {}
        }
    }
}
