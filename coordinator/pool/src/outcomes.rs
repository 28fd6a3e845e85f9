//! How like jobs have fared in this build.

use std::collections::HashMap;
use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use crate::ids::WorkerId;
use crate::likeness::Likeness;

/// A job is started a second time only once it has run this long, and this many times as long as any like
/// job elsewhere. Compiles of one project differ tenfold, and the long ones tend to be known by then.
const LEAST_OVERDUE: Duration = Duration::from_secs(4);
const OVERDUE_FACTOR: u32 = 8;

#[derive(Default)]
struct Record {
    finished: u32,
    total: Duration,
    longest: HashMap<WorkerId, Duration>,
    came_home: u32,
    reason: String,
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Group {
    Shape(u64),
    Suffix(PathBuf, OsString),
}

#[derive(Default)]
pub struct Outcomes(HashMap<Group, Record>);

fn groups(like: &Likeness) -> impl Iterator<Item = Group> {
    let by_suffix = (!like.suffix.is_empty()).then(|| Group::Suffix(like.dir.clone(), like.suffix.clone()));
    std::iter::once(Group::Shape(like.shape)).chain(by_suffix)
}

impl Outcomes {
    /// Gives how much longer than the like jobs before it this one took, if there were any.
    pub fn finished(&mut self, like: &Likeness, worker: WorkerId, took: Duration) -> Option<f64> {
        let usual = self.usual(like);
        for group in groups(like) {
            let record = self.0.entry(group).or_default();
            record.finished += 1;
            record.total = record.total.saturating_add(took);
            let longest = record.longest.entry(worker).or_default();
            *longest = took.max(*longest);
        }
        usual.filter(|usual| !usual.is_zero()).map(|usual| took.div_duration_f64(usual))
    }

    pub fn came_home(&mut self, like: &Likeness, reason: &str) {
        let record = self.0.entry(Group::Shape(like.shape)).or_default();
        record.came_home += 1;
        reason.clone_into(&mut record.reason);
    }

    /// Why this job should start at home, if most like it have had to come back.
    pub fn homebound(&self, like: &Likeness) -> Option<String> {
        let record =
            self.0.get(&Group::Shape(like.shape)).filter(|record| record.came_home > record.finished)?;
        Some(format!("a job like it {}", record.reason))
    }

    /// The mean time of jobs of this very shape.
    pub fn usual(&self, like: &Likeness) -> Option<Duration> {
        let record = self.0.get(&Group::Shape(like.shape))?;
        record.total.checked_div(record.finished)
    }

    /// Whether a job that `worker` has had for `elapsed` is far slower than like jobs were on other workers.
    pub fn is_overdue(&self, like: &Likeness, worker: WorkerId, elapsed: Duration) -> bool {
        let records = groups(like).filter_map(|group| self.0.get(&group));
        let elsewhere = records.flat_map(|record| &record.longest).filter(|(other, _)| **other != worker);
        let longest = elsewhere.map(|(_, longest)| *longest).max();
        longest.is_some_and(|longest| elapsed > LEAST_OVERDUE.max(longest.saturating_mul(OVERDUE_FACTOR)))
    }
}
