//! How each address of `--workers` has answered, and what the user has been told of it: each thing once.

use std::collections::HashSet;
use std::sync::atomic::Ordering;

use super::dial::Trouble;
use crate::place::{PATIENCE, Search};
use crate::pool::Pool;

#[derive(Clone, Default)]
struct Entry {
    /// None until the first answer.
    latest: Option<Result<(), Trouble>>,
    told: bool,
}

pub struct Reachability {
    entries: Vec<Entry>,
    ever_reached: bool,
    /// The names of the workers that were refused.
    refused: HashSet<String>,
}

impl Reachability {
    pub fn new(addresses: usize) -> Self {
        Self { entries: vec![Entry::default(); addresses], ever_reached: false, refused: HashSet::new() }
    }

    pub(super) fn record(&mut self, pool: &Pool, address: usize, answer: Result<(), Trouble>) {
        self.ever_reached |= answer.is_ok();
        self.entries[address].latest = Some(answer);
        if self.entries.iter().any(|entry| entry.latest.is_none()) {
            return;
        }
        let hopeless =
            self.entries.iter().all(|entry| matches!(entry.latest, Some(Err(Trouble { lasting: true, .. }))));
        pool.place(|placer| placer.search = if hopeless { Search::Hopeless } else { Search::Going });
        self.warn(pool);
    }

    /// One of the workers behind an address that has others.
    pub(super) fn refuse(&mut self, pool: &Pool, name: &str, trouble: &Trouble) {
        if self.refused.insert(name.to_owned()) {
            pool.notices.say(format!("not using worker {name}: {}", trouble.text));
        }
    }

    /// Its address is then tried again without another word.
    pub(super) fn lost(&mut self, pool: &Pool, address: usize, name: &str, why: &str) {
        self.entries[address].told = true;
        self.entries[address].latest = Some(Err(Trouble::passing(why)));
        pool.notices.say(format!("lost worker {name}: {why}; its jobs run elsewhere"));
    }

    /// Under `require`, a build without any worker fails instead, with the same news.
    fn warn(&mut self, pool: &Pool) {
        if !self.ever_reached && !self.entries.is_empty() {
            if !pool.options.require && !self.entries.iter().any(|entry| entry.told) {
                pool.notices.say(format!("no worker is in reach, so jobs run here ({})", self.tried(pool)));
                self.entries.iter_mut().for_each(|entry| entry.told = true);
            }
            return;
        }
        for (entry, address) in self.entries.iter_mut().zip(&pool.options.addresses) {
            if let Entry { latest: Some(Err(trouble)), told: told @ false } = entry {
                pool.notices.say(format!("not using worker {address}: {}", trouble.text));
                *told = true;
            }
        }
    }

    /// For a build that ended before every address had answered.
    pub fn last_words(&mut self, pool: &Pool) {
        if pool.totals.local.load(Ordering::Relaxed) + pool.totals.remote.load(Ordering::Relaxed) > 0 {
            self.warn(pool);
        }
    }

    fn tried(&self, pool: &Pool) -> String {
        let answers =
            self.entries.iter().zip(&pool.options.addresses).map(|(entry, address)| match &entry.latest {
                None => format!("{address}: no answer yet"),
                Some(Ok(())) => format!("{address}: it is paused, set aside, or lacks a label"),
                Some(Err(trouble)) => format!("{address}: {}", trouble.text),
            });
        answers.collect::<Vec<_>>().join("; ")
    }

    /// Why a job that must travel has failed.
    pub fn nobody_took(&self, pool: &Pool, labels: &[String]) -> String {
        let with =
            if labels.is_empty() { String::new() } else { format!(" with the labels {}", labels.join(" ")) };
        let hopeless = pool.place(|placer| placer.search == Search::Hopeless);
        let within = if hopeless { String::new() } else { format!(" within {} s", PATIENCE.as_secs()) };
        format!(
            "no worker{with} took the job{within}, and --remote require forbids running it here; tried {}",
            self.tried(pool)
        )
    }
}
