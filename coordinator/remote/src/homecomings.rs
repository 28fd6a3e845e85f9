//! Where a build's time went on jobs that workers could not run, and what would let them travel.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// One reason is worth a line if its jobs took this part of all jobs' time, and were this many or took this long.
const LEAST_SHARE: f64 = 1.0 / 3.0;
const LEAST_JOBS: u32 = 3;
const LEAST_TIME: Duration = Duration::from_secs(2);
const MOST_REASONS: usize = 1000;

#[derive(Default)]
pub struct Homecomings {
    all: Duration,
    /// By the way out, or by the reason where there is none.
    groups: BTreeMap<String, Group>,
}

#[derive(Default)]
struct Group {
    jobs: u32,
    time: Duration,
    /// That of its first job.
    reason: String,
    way_out: Option<String>,
}

impl Homecomings {
    pub fn ran_away(&mut self, took: Duration) {
        self.all += took;
    }

    /// `was_tried` says that a sandbox had the job first.
    pub fn ran_here(&mut self, reason: &str, was_tried: bool, took: Duration) {
        self.all += took;
        let Some(reason) = reason.strip_prefix("a job like it ").or(was_tried.then_some(reason)) else {
            return;
        };
        let way_out = way_out(reason);
        let name = way_out.as_deref().unwrap_or(reason);
        if self.groups.len() < MOST_REASONS || self.groups.contains_key(name) {
            let new = || Group { reason: reason.to_owned(), way_out: way_out.clone(), ..Group::default() };
            let group = self.groups.entry(name.to_owned()).or_insert_with(new);
            group.jobs += 1;
            group.time += took;
        }
    }

    pub fn advice(&self) -> Option<String> {
        let Group { jobs, time, reason, way_out } = self.groups.values().max_by_key(|group| group.time)?;
        let share = time.div_duration_f64(self.all);
        let way_out = way_out.as_deref().unwrap_or("no option changes that, but .NOEXPORT spares the trip");
        let (these, which) =
            if *jobs == 1 { ("1 job".to_owned(), "It") } else { (format!("{jobs} jobs"), "The first") };
        (share >= LEAST_SHARE && (*jobs >= LEAST_JOBS || *time >= LEAST_TIME)).then(|| {
            format!(
                "{:.0}% of the jobs' time went on {these} that came home. {which} {reason}; {way_out}",
                share * 100.0
            )
        })
    }
}

fn way_out(reason: &str) -> Option<String> {
    if let Some(path) = reason.strip_prefix("writes outside the project, to ") {
        let dir = Path::new(path).ancestors().skip(1).find(|dir| dir.is_dir())?;
        return Some(format!("--writable {} would let workers write there", dir.display()));
    }
    if reason.contains("private") {
        return Some("--private or --private-env keeps such jobs here".to_owned());
    }
    if reason.ends_with("that a worker allows") {
        let limit = ["memory", "processes"].into_iter().find(|it| reason.contains(it)).unwrap_or("disk");
        return Some(format!("give the workers a higher --job-{limit}"));
    }
    let endings = [", which is outside the shared paths", ", which is not shared"];
    let path = Path::new(endings.iter().find_map(|ending| reason.strip_suffix(ending))?.split_once(' ')?.1);
    Some(format!("--share {} would let workers read that", tree_of(path).display()))
}

/// What a user would think of sharing: a file's directory, but never all of their home.
fn tree_of(path: &Path) -> PathBuf {
    let home = std::env::var_os("HOME").map(PathBuf::from);
    let is_wide =
        |dir: &Path| dir.components().count() < 3 || home.as_ref().is_some_and(|home| home.starts_with(dir));
    path.parent().filter(|dir| !path.is_dir() && !is_wide(dir)).unwrap_or(path).to_owned()
}
