//! A recorded build: its makes, their jobs, and what each of those waited for and read.

use std::time::Duration;

use ferry_build::schedule::Edges;
use ferry_makefile::NodeId;
use ferry_pool::place::Outlook;
use serde_json::Value;

pub struct Job {
    pub make: usize,
    /// Earlier jobs of the same make.
    pub after: Vec<NodeId>,
    /// Without the time of its sub-makes, which run one after another.
    pub takes: Duration,
    pub sub_makes: Vec<usize>,
    /// A sub-make that has no job is not among those.
    pub runs_make: bool,
    /// The jobs of any make whose files it read.
    pub reads: Vec<usize>,
    /// Those of them that it names as sources.
    pub makers: Vec<usize>,
    /// Whether a real build has thrown its guess away at its turn.
    pub is_misguessed: bool,
    pub home: bool,
    pub sent: f64,
    pub received: f64,
}

/// Make 0 is the top one. Node 0 is `.WAIT`, so job `n` is node `n + 1`, and the makes' goals come after the jobs.
pub struct Build {
    pub jobs: Vec<Job>,
    /// Each make's jobs, in the order in which they were submitted.
    pub makes: Vec<Vec<NodeId>>,
}

pub fn node(job: usize) -> NodeId {
    NodeId::from_index(job + 1)
}

pub fn job_of(node: NodeId) -> usize {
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
    pub fn read(recording: &Value) -> Option<Self> {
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
                runs_make: job["runs_make"].as_bool()?,
                reads: numbers(&job["reads"])?,
                makers: numbers(&job["makers"])?,
                is_misguessed: job["misguessed"].as_bool()?,
                home: job["home"].as_bool()?,
                sent: job["sent"].as_f64()?,
                received: job["received"].as_f64()?,
            });
        }
        let sound = |job: &Job| {
            job.sub_makes.iter().all(|&make| job.make < make && make < build.makes.len())
                && job.reads.iter().all(|&other| other < build.jobs.len())
        };
        (!build.jobs.is_empty() && build.jobs.iter().all(sound)).then_some(build)
    }

    pub fn goal(&self, make: usize) -> NodeId {
        node(self.jobs.len() + make)
    }

    /// The time of one make, with a slot for every job and nothing else to pay.
    pub fn critical_path(&self, make: usize, ends: &mut [Duration]) -> Duration {
        for &node in &self.makes[make] {
            let job = &self.jobs[job_of(node)];
            let ready = job.after.iter().map(|&other| ends[job_of(other)]).max().unwrap_or_default();
            let within: Duration = job.sub_makes.iter().map(|&make| self.critical_path(make, ends)).sum();
            ends[job_of(node)] = ready + job.takes + within;
        }
        self.makes[make].iter().map(|&node| ends[job_of(node)]).max().unwrap_or_default()
    }

    /// The longest chain of jobs that ends with this one, in which each read the files of the one before. What a job at
    /// home reads is not known, so it follows all that it waited for.
    pub fn chain(&self, index: usize, known: &mut [Option<Duration>]) -> Duration {
        if let Some(length) = known[index] {
            return length;
        }
        known[index] = Some(Duration::ZERO);
        let job = &self.jobs[index];
        let declared = job.after.iter().filter(|_| job.home);
        let within = job.sub_makes.iter().flat_map(|&make| &self.makes[make]);
        let before = job.reads.iter().copied().chain(declared.chain(within).map(|&node| job_of(node)));
        let longest = before.map(|other| self.chain(other, known)).max().unwrap_or_default();
        // A recipe that starts makes is no part of any chain, unless it leaves a file of its own.
        let starts_makes = job.runs_make || !job.sub_makes.is_empty();
        let counts = !starts_makes || self.jobs.iter().any(|other| other.reads.contains(&index));
        *known[index].insert(longest + if counts { job.takes } else { Duration::ZERO })
    }

    /// What the pool would remember of each job after one build. It sees nothing of those that stay at home.
    pub fn outlooks(&self) -> Vec<Option<Outlook>> {
        let mut beyond = vec![Duration::ZERO; self.jobs.len()];
        let mut outlooks = vec![None; self.jobs.len()];
        for (index, job) in self.jobs.iter().enumerate().rev().filter(|(_, job)| !job.home) {
            let path = job.takes + beyond[index];
            for &other in &job.after {
                beyond[job_of(other)] = path.max(beyond[job_of(other)]);
            }
            let after = job.after.iter().map(|&other| job_of(other)).chain(job.reads.iter().copied());
            let after = after.map(|other| other as u64).collect();
            outlooks[index] = Some(Outlook { key: index as u64, path, after });
        }
        outlooks
    }
}
