//! Why jobs missed the cache: each by itself, and counted over a build.

use std::collections::BTreeMap;

use ferry_cache::{Difference, Digest, Question, digest_of};
use ferry_exec::printable;

use super::disk::Disk;

pub(super) const NO_RESULT: &str = "it has no earlier result";
/// How many causes the closing line names, and how many are kept.
const MOST_SHOWN: usize = 3;
const MOST_KEPT: usize = 100;

#[derive(Clone)]
pub struct Miss {
    pub why: String,
    /// The same in words that like jobs share.
    pub cause: String,
}

impl Miss {
    pub fn plain(why: impl Into<String>) -> Self {
        let why = why.into();
        Self { cause: why.clone(), why }
    }

    pub(super) fn of(difference: &Difference, question: &Question) -> Self {
        let why = difference.to_string();
        let cause = match difference {
            Difference::Path(path, what) if question.is_in_project(path) => {
                format!("a file in the project {what}")
            }
            Difference::InTheWay(_) => "an old output is in the way".to_owned(),
            Difference::Place(why) if why.starts_with('/') => {
                "it was made at another path, which a file holds".to_owned()
            }
            _ => why.clone(),
        };
        Self { why, cause }
    }
}

#[derive(Clone, prost::Message)]
pub struct Misses {
    #[prost(btree_map = "string, uint64", tag = "1")]
    counts: BTreeMap<String, u64>,
}

/// Each user has one such record among the jobs'.
fn name() -> Digest {
    digest_of([&b"misses"[..], &rustix::process::geteuid().as_raw().to_le_bytes()])
}

impl Misses {
    pub(super) fn add(&mut self, cause: &str) {
        let cause = if self.counts.len() < MOST_KEPT || self.counts.contains_key(cause) {
            cause
        } else {
            "another cause"
        };
        *self.counts.entry(printable(cause)).or_default() += 1;
    }

    pub fn commonest_first(&self) -> Vec<(u64, String)> {
        let mut causes = Vec::from_iter(self.counts.iter().map(|(cause, &count)| (count, printable(cause))));
        causes.sort_by_key(|(count, _)| std::cmp::Reverse(*count));
        causes
    }

    /// For the closing line. None if no job had an earlier result, as in a first build.
    pub fn summary(&self) -> Option<String> {
        let causes = self.commonest_first();
        let shown = causes.iter().take(MOST_SHOWN).map(|(count, cause)| format!("{count} because {cause}"));
        causes.iter().any(|(_, cause)| cause != NO_RESULT).then(|| Vec::from_iter(shown).join("; "))
    }

    /// Those of this user's last build that had any.
    pub fn load(disk: &Disk) -> Self {
        disk.job(&name()).unwrap_or_default()
    }

    pub(super) fn save(&self, disk: &Disk) {
        if !self.counts.is_empty() {
            // Whatever is wrong with the cache has been said when a result could not be stored.
            let _ = disk.put_job(&name(), self);
        }
    }
}
