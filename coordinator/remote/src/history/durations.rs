//! How long each job took in earlier builds, and whose files it read, so that the longest path can start first.
//!
//! The edges are the ones that jobs were seen to have. They hold across sub-makes, and need no graph.

use std::ops::RangeInclusive;
use std::path::Path;
use std::time::Duration;

use ferry_model::{Kind, Snapshot, Time};
use ferry_pool::place::Outlook;
use ferry_pool::{Likeness, key_of};
use ferry_tree::Delivery;
use ferry_tree::state::StateFile;
use foldhash::HashMap;

const MOST_JOBS: usize = 50_000;
/// A job that makes more is remembered by the first of them.
const MOST_OUTPUTS: usize = 1000;

#[derive(Clone, PartialEq, prost::Message)]
struct Record {
    #[prost(fixed64, tag = "1")]
    key: u64,
    #[prost(uint64, tag = "2")]
    micros: u64,
    /// The keys of the jobs whose files it read.
    #[prost(fixed64, repeated, tag = "3")]
    after: Vec<u64>,
    /// Hashes of the names that it made.
    #[prost(fixed64, repeated, tag = "4")]
    outputs: Vec<u64>,
}

#[derive(prost::Message)]
struct Stored {
    /// Those that ran last come last.
    #[prost(message, repeated, tag = "1")]
    jobs: Vec<Record>,
}

pub struct Durations {
    file: StateFile,
    earlier: Vec<Record>,
    /// Each earlier job's place in that list, and the microseconds from its start to the end of all that follows.
    lengths: HashMap<u64, (usize, u64)>,
    /// The job that made each name last.
    makers: HashMap<u64, u64>,
    learnt: Vec<Record>,
    /// This build's jobs that have run here unseen, in the order of their ends: when each ran, and its key.
    unseen: Vec<(RangeInclusive<Time>, u64)>,
    earliest: Option<Time>,
}

impl Durations {
    pub fn load(file: StateFile) -> Self {
        let earlier = file.load::<Stored>().jobs;
        let makers = earlier.iter().flat_map(|job| job.outputs.iter().map(|&name| (name, job.key))).collect();
        let lengths = lengths(&earlier);
        Self { file, earlier, lengths, makers, learnt: Vec::new(), unseen: Vec::new(), earliest: None }
    }

    pub fn save(&self) {
        if self.learnt.is_empty() {
            return;
        }
        let mut met = foldhash::HashSet::default();
        let latest = self.earlier.iter().chain(&self.learnt).rev().filter(|job| met.insert(job.key));
        let mut jobs: Vec<Record> = latest.take(MOST_JOBS).cloned().collect();
        jobs.reverse();
        self.file.save(&Stored { jobs });
    }

    pub fn outlook(&self, like: &Likeness) -> Option<Outlook> {
        let &(place, micros) = self.lengths.get(&like.key)?;
        let after = self.earlier[place].after.clone();
        Some(Outlook { key: like.key, path: Duration::from_micros(micros), after })
    }

    /// `began` is by the file system's clock, which may lag.
    pub fn note_unseen(&mut self, like: &Likeness, began: Time) {
        self.earliest = Some(self.earliest.map_or(began, |earliest| earliest.min(began)));
        self.unseen.push((began..=Time::now(), like.key));
    }

    /// The local job that was running when the file last changed. Of nested ones, the innermost ended first.
    fn unseen_maker(&self, file: &Snapshot) -> Option<u64> {
        let changed = Some(file.state.status.changed).filter(|_| file.state.status.is_file())?;
        let later = &self.unseen[self.unseen.partition_point(|(ran, _)| *ran.end() < changed)..];
        let is_of_this_build = self.earliest.is_some_and(|earliest| earliest <= changed);
        later
            .iter()
            .take_while(|_| is_of_this_build)
            .find(|(ran, _)| ran.contains(&changed))
            .map(|(_, key)| *key)
    }

    pub fn learn(&mut self, like: &Likeness, took: Duration, delivery: &Delivery) {
        let name = |path: &Path| key_of([path.as_os_str()]);
        let snapshots = delivery.reads.snapshots.values().map(|read| &read.snapshot);
        let found = snapshots.filter(|snapshot| !snapshot.is_stable() && snapshot.state.kind != Kind::Absent);
        let mut after: Vec<u64> = found
            .filter_map(|it| self.makers.get(&name(&it.path)).copied().or_else(|| self.unseen_maker(it)))
            .collect();
        after.retain(|&key| key != like.key);
        after.sort_unstable();
        after.dedup();
        // A directory that a job makes on the way to its files would be made by any job like it.
        let changes = &delivery.changes;
        let directories =
            changes.directories.iter().filter(|_| changes.bytes == 0).map(|dir| dir.path.as_path());
        let outputs: Vec<u64> = directories.chain(changes.leaves()).take(MOST_OUTPUTS).map(name).collect();
        self.makers.extend(outputs.iter().map(|&name| (name, like.key)));
        let micros = took.as_micros().try_into().unwrap_or(u64::MAX);
        self.learnt.push(Record { key: like.key, micros, after, outputs });
    }
}

/// Works back from the jobs that nothing follows. Jobs that read each other's files count only what lies beyond.
fn lengths(jobs: &[Record]) -> HashMap<u64, (usize, u64)> {
    let places: HashMap<u64, usize> = jobs.iter().enumerate().map(|(place, job)| (job.key, place)).collect();
    let before = |place: usize| jobs[place].after.iter().filter_map(|key| places.get(key).copied());
    let mut followers = vec![0_usize; jobs.len()];
    let mut beyond = vec![0; jobs.len()];
    for earlier in (0..jobs.len()).flat_map(before) {
        followers[earlier] += 1;
    }
    let mut known: Vec<usize> = (0..jobs.len()).filter(|&place| followers[place] == 0).collect();
    while let Some(place) = known.pop() {
        for earlier in before(place) {
            beyond[earlier] = jobs[place].micros.saturating_add(beyond[place]).max(beyond[earlier]);
            followers[earlier] -= 1;
            known.extend((followers[earlier] == 0).then_some(earlier));
        }
    }
    places
        .iter()
        .map(|(&key, &place)| (key, (place, jobs[place].micros.saturating_add(beyond[place]))))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lengths_of(jobs: &[(u64, &[u64])]) -> Vec<u64> {
        let record = |(&(micros, after), key): (&(u64, &[u64]), u64)| Record {
            key,
            micros,
            after: after.to_vec(),
            outputs: Vec::new(),
        };
        let found = lengths(&jobs.iter().zip(0..).map(record).collect::<Vec<_>>());
        (0..jobs.len() as u64).map(|key| found[&key].1).collect()
    }

    #[test]
    fn a_path_runs_through_the_longest_follower() {
        assert_eq!(
            lengths_of(&[(1, &[]), (20, &[0]), (5, &[0, 99]), (3, &[1, 2]), (7, &[])]),
            [24, 23, 8, 3, 7]
        );
    }

    #[test]
    fn jobs_that_read_each_others_files_still_get_a_length() {
        assert_eq!(lengths_of(&[(1, &[1]), (2, &[0]), (10, &[1])]), [1, 12, 10]);
    }
}
