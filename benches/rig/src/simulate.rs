//! A recorded build on a cluster of any size, in simulated time. ferry's own scheduler says which jobs are ready
//! and its own placer places them; this file is only the clock, the wire and the coordinator's one core.
//!
//! It reads the recording as JSON on standard input, and prints seconds as JSON.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::{Duration, Instant};

use ferry_build::schedule::{Edges, Order, Scheduler};
use ferry_exec::READY_AHEAD;
use ferry_makefile::NodeId;
use ferry_pool::place::{Limits, Outlook, Placer, Request, Search, Slot};
use ferry_pool::{JobId, WorkerId};
use serde_json::Value;

use crate::Failure;

const SLOTS_OF_A_WORKER: usize = 8;

#[derive(clap::Args)]
pub struct Arguments {
    #[arg(long, value_delimiter = ',', required = true)]
    slots: Vec<usize>,
    #[arg(long)]
    local_jobs: usize,
    /// The coordinator's CPU for each remote job, in seconds
    #[arg(long)]
    cpu: f64,
    /// In seconds
    #[arg(long)]
    round_trip: f64,
    /// Of the coordinator's link, in each direction
    #[arg(long)]
    bytes_per_second: f64,
}

struct Job {
    make: usize,
    /// Earlier jobs of the same make.
    after: Vec<NodeId>,
    /// Without the time of its sub-makes, which run one after another when that is up.
    takes: Duration,
    sub_makes: Vec<usize>,
    home: bool,
    sent: f64,
    received: f64,
}

/// Make 0 is the top one. Node 0 is `.WAIT`, so job `n` is node `n + 1`, and the makes' goals come after the jobs.
struct Build {
    jobs: Vec<Job>,
    /// Each make's jobs, in the order in which they were submitted.
    makes: Vec<Vec<NodeId>>,
}

fn node(job: usize) -> NodeId {
    NodeId::from_index(job + 1)
}

fn job_of(node: NodeId) -> usize {
    node.index() - 1
}

impl Edges for Build {
    fn sources(&self, node: NodeId) -> &[NodeId] {
        let job = job_of(node);
        self.jobs.get(job).map_or_else(|| &self.makes[job - self.jobs.len()], |job| &job.after)
    }

    fn predecessors(&self, _: NodeId) -> &[NodeId] {
        &[]
    }

    fn needed_by(&self, node: NodeId) -> Option<NodeId> {
        self.jobs.get(job_of(node)).map(|job| self.goal(job.make))
    }
}

impl Build {
    fn read(recording: &Value) -> Option<Self> {
        let numbers = |list: &Value| -> Option<Vec<usize>> {
            list.as_array()?.iter().map(|number| Some(number.as_u64()? as usize)).collect()
        };
        let mut build = Self { jobs: Vec::new(), makes: Vec::new() };
        for (index, job) in recording.as_array()?.iter().enumerate() {
            let make = job["make"].as_u64()? as usize;
            let after = numbers(&job["after"])?;
            build.makes.resize(build.makes.len().max(make + 1), Vec::new());
            build.makes[make].push(node(index));
            build.jobs.push(Job {
                make,
                after: after
                    .into_iter()
                    .map(|job| (job < index).then(|| node(job)))
                    .collect::<Option<_>>()?,
                takes: Duration::try_from_secs_f64(job["seconds"].as_f64()?).ok()?,
                sub_makes: numbers(&job["sub_makes"])?,
                home: job["home"].as_bool()?,
                sent: job["sent"].as_f64()?,
                received: job["received"].as_f64()?,
            });
        }
        let sound = |job: &Job| job.sub_makes.iter().all(|&make| job.make < make && make < build.makes.len());
        (!build.jobs.is_empty() && build.jobs.iter().all(sound)).then_some(build)
    }

    fn goal(&self, make: usize) -> NodeId {
        node(self.jobs.len() + make)
    }

    /// The time of one make, with a slot for every job and nothing else to pay.
    fn critical_path(&self, make: usize, ends: &mut [Duration]) -> Duration {
        for &node in &self.makes[make] {
            let job = &self.jobs[job_of(node)];
            let ready = job.after.iter().map(|&other| ends[job_of(other)]).max().unwrap_or_default();
            let within: Duration = job.sub_makes.iter().map(|&make| self.critical_path(make, ends)).sum();
            ends[job_of(node)] = ready + job.takes + within;
        }
        self.makes[make].iter().map(|&node| ends[job_of(node)]).max().unwrap_or_default()
    }

    /// What the pool would remember of each job after one build. It sees nothing of those that stay at home.
    fn outlooks(&self) -> Vec<Option<Outlook>> {
        let mut beyond = vec![Duration::ZERO; self.jobs.len()];
        let mut outlooks = vec![None; self.jobs.len()];
        for (index, job) in self.jobs.iter().enumerate().rev().filter(|(_, job)| !job.home) {
            let path = job.takes + beyond[index];
            for &other in &job.after {
                beyond[job_of(other)] = path.max(beyond[job_of(other)]);
            }
            let after = job.after.iter().map(|&other| job_of(other) as u64).collect();
            outlooks[index] = Some(Outlook { key: index as u64, path, after });
        }
        outlooks
    }
}

/// What a job has just done.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    Prepared(WorkerId),
    Ran(WorkerId),
    CameBack(WorkerId),
    /// Its own part at home, and this many of its sub-makes.
    RanHere(usize),
    Committed,
}

struct Make {
    number: usize,
    scheduler: Scheduler,
    /// The job that started it, and how many sub-makes that has run with this one.
    parent: Option<(usize, usize)>,
    unfinished: usize,
    at_home: usize,
}

struct Simulation<'a> {
    build: &'a Build,
    arguments: &'a Arguments,
    outlooks: Vec<Option<Outlook>>,
    placer: Placer,
    makes: Vec<Make>,
    /// Time is counted from here, and never read from the clock again.
    origin: Instant,
    now: Duration,
    agenda: BinaryHeap<Reverse<(Duration, usize, Step)>>,
    /// When the coordinator's core, and its link in each direction, will be free.
    core: Duration,
    outward: Duration,
    inward: Duration,
}

/// Queues for something that serves one at a time, and gives the moment of being done with it.
fn occupy(free_at: &mut Duration, now: Duration, seconds: f64) -> Duration {
    *free_at = now.max(*free_at) + Duration::from_secs_f64(seconds);
    *free_at
}

impl<'a> Simulation<'a> {
    fn run(
        build: &'a Build,
        arguments: &'a Arguments,
        slots: usize,
        remembers: bool,
    ) -> Result<Duration, Failure> {
        let mut placer = Placer::new(Limits {
            jobs: None,
            local_jobs: arguments.local_jobs,
            require: true,
            patience: ferry_pool::place::PATIENCE,
            most_children: usize::MAX,
        });
        placer.search = Search::Going;
        for (first, id) in (0..slots).step_by(SLOTS_OF_A_WORKER).zip(1..) {
            placer.workers.add(WorkerId(id), Vec::new(), SLOTS_OF_A_WORKER.min(slots - first));
        }
        let mut simulation = Self {
            build,
            arguments,
            outlooks: if remembers { build.outlooks() } else { vec![None; build.jobs.len()] },
            placer,
            makes: Vec::new(),
            origin: Instant::now(),
            now: Duration::ZERO,
            agenda: BinaryHeap::new(),
            core: Duration::ZERO,
            outward: Duration::ZERO,
            inward: Duration::ZERO,
        };
        simulation.start_make(0, None);
        loop {
            simulation.submit();
            simulation.place();
            let Some(Reverse((now, job, step))) = simulation.agenda.pop() else { break };
            simulation.now = now;
            simulation.advance(job, step);
        }
        if simulation.makes.is_empty() { Ok(simulation.now) } else { Err("the build came to a stop".into()) }
    }

    fn start_make(&mut self, number: usize, parent: Option<(usize, usize)>) {
        let mut scheduler = Scheduler::default();
        scheduler.order = Order::Parallel;
        scheduler.request(self.build.goal(number));
        self.makes.push(Make { number, scheduler, parent, unfinished: 0, at_home: 0 });
    }

    /// As `Build::dispatch` does. A make ends when its goal is ready.
    fn submit(&mut self) {
        let Self { build, placer, outlooks, agenda, .. } = self;
        self.makes.retain_mut(|make| {
            while make.unfinished < placer.capacity() + if make.at_home == 0 { READY_AHEAD } else { 0 }
                && let Some(ready) = make.scheduler.next_ready(*build)
            {
                let index = job_of(ready);
                let Some(job) = build.jobs.get(index) else {
                    if let Some((parent, done)) = make.parent {
                        placer.home.sub_make_left(JobId(parent as u64));
                        agenda.push(Reverse((self.now, parent, Step::RanHere(done))));
                    }
                    return false;
                };
                make.unfinished += 1;
                make.at_home += usize::from(job.home);
                let request =
                    Request { home: job.home, outlook: outlooks[index].clone(), ..Request::default() };
                placer.ask(JobId(index as u64), request, self.origin + self.now);
            }
            true
        });
    }

    fn place(&mut self) {
        for (JobId(job), slot) in self.placer.dispatch(self.origin + self.now) {
            let (at, step) = match slot {
                Slot::Worker(worker) => {
                    (occupy(&mut self.core, self.now, self.arguments.cpu / 2.0), Step::Prepared(worker))
                }
                _ => (self.now + self.build.jobs[job as usize].takes, Step::RanHere(0)),
            };
            self.agenda.push(Reverse((at, job as usize, step)));
        }
    }

    fn advance(&mut self, index: usize, step: Step) {
        let Arguments { cpu, round_trip, bytes_per_second, .. } = *self.arguments;
        let job = &self.build.jobs[index];
        let id = JobId(index as u64);
        let round_trip = Duration::from_secs_f64(round_trip);
        let (at, next) = match step {
            // One round trip more, in which the worker asks for the source's bytes.
            Step::Prepared(worker) => {
                let sent = occupy(&mut self.outward, self.now, job.sent / bytes_per_second);
                (sent + round_trip * 3 / 2 + job.takes, Step::Ran(worker))
            }
            Step::Ran(worker) => {
                let received = occupy(&mut self.inward, self.now, job.received / bytes_per_second);
                (received + round_trip / 2, Step::CameBack(worker))
            }
            Step::CameBack(worker) => {
                self.placer.vacate(id, worker);
                (occupy(&mut self.core, self.now, cpu / 2.0), Step::Committed)
            }
            Step::RanHere(done) if done < job.sub_makes.len() => {
                self.placer.home.sub_make_joined(id);
                return self.start_make(job.sub_makes[done], Some((index, done + 1)));
            }
            Step::RanHere(_) | Step::Committed => {
                self.placer.finish(id, false);
                for make in self.makes.iter_mut().filter(|make| make.number == job.make) {
                    make.unfinished -= 1;
                    make.at_home -= usize::from(job.home);
                    make.scheduler.succeeded(node(index));
                }
                return;
            }
        };
        self.agenda.push(Reverse((at, index, next)));
    }
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    let build = Build::read(&serde_json::from_reader(std::io::stdin().lock())?);
    let build = build.ok_or("the recording is malformed; benches/simulation.py shows its form")?;
    let times = |remembers| -> Result<Vec<f64>, Failure> {
        let run = |&slots| Ok(Simulation::run(&build, arguments, slots, remembers)?.as_secs_f64());
        arguments.slots.iter().map(run).collect()
    };
    let total =
        |home| build.jobs.iter().filter(|job| job.home == home).map(|job| job.takes).sum::<Duration>();
    let result = serde_json::json!({
        "at_home": total(true).as_secs_f64(),
        "away": total(false).as_secs_f64(),
        "critical_path": build.critical_path(0, &mut vec![Duration::ZERO; build.jobs.len()]).as_secs_f64(),
        "first": times(false)?,
        "later": times(true)?,
    });
    println!("{result}");
    Ok(())
}
