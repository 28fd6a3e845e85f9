//! A track for each slot. Slots have no names, so each job takes the first track of its place that is free.

use std::collections::BTreeMap;

use foldhash::HashSet;

use super::entry::Entry;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Here,
    Worker,
    Cache,
    /// Runs that came before their jobs' turns, on any worker.
    Ahead,
    /// Jobs that ran sub-makes. They leave their slots to the jobs of those.
    SubMakes,
}

pub(super) struct Track {
    pub kind: Kind,
    pub place: String,
    /// From 1, within its place.
    pub number: usize,
    /// Each job, and the time from which it is drawn, so that no two overlap.
    pub jobs: Vec<(usize, f64)>,
}

impl Track {
    pub fn name(&self) -> String {
        let is_slot = matches!(self.kind, Kind::Here | Kind::Worker);
        format!("{} {}", if is_slot { "slot" } else { "row" }, self.number)
    }
}

/// Two makes may hear of one moment this far apart, in seconds.
const MOST_LAG: f64 = 0.1;

/// A slot goes to the next job while the last one's result is still on its way into the tree.
fn can_follow(last: &Entry, next: &Entry) -> bool {
    let lag = MOST_LAG.min(last.took().min(next.took()) / 4.0);
    last.start + last.run <= next.start + lag && last.end <= next.run_start() + lag
}

pub(super) fn lay_out(jobs: &[Entry]) -> Vec<Track> {
    let parents: HashSet<u64> = jobs.iter().filter_map(|job| job.parent).collect();
    let mut order: Vec<usize> = (0..jobs.len()).collect();
    order.sort_by(|&one, &other| jobs[one].start.total_cmp(&jobs[other].start));
    let mut places = BTreeMap::<(Kind, &str), Vec<Vec<(usize, f64)>>>::new();
    for index in order {
        let job = &jobs[index];
        let place = match job.worker {
            _ if parents.contains(&job.id) => (Kind::SubMakes, "sub-makes"),
            _ if job.is_early_run() => (Kind::Ahead, "ran ahead"),
            _ if job.ran == "cache" => (Kind::Cache, "cache"),
            Some(_) => (Kind::Worker, job.place()),
            None => (Kind::Here, job.place()),
        };
        let tracks = places.entry(place).or_default();
        let lasts =
            || tracks.iter().filter_map(|track| track.last()).map(|&(last, _)| &jobs[last]).enumerate();
        let idle = lasts().find(|(_, last)| last.end <= job.start);
        let soonest = || lasts().min_by(|one, other| one.1.end.total_cmp(&other.1.end));
        match idle.or_else(|| soonest().filter(|(_, last)| can_follow(last, job))) {
            Some((number, last)) => tracks[number].push((index, job.start.max(last.end))),
            None => tracks.push(vec![(index, job.start)]),
        }
    }
    let named = places.into_iter().flat_map(|((kind, place), tracks)| {
        (1..).zip(tracks).map(move |(number, jobs)| Track { kind, place: place.to_owned(), number, jobs })
    });
    named.collect()
}
