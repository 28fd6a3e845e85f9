//! Which facts one worker has been sent, so that each crosses the link once.

use std::ffi::OsString;
use std::sync::Arc;

use ferry_model::Fact;
use ferry_proto as proto;
use foldhash::{HashMap, HashSet};

use crate::files::ByPath;

#[derive(Default)]
pub struct SentFacts {
    /// The id last sent for each path: of its entry, and of its listing.
    latest: [ByPath<u64>; 2],
    /// Those facts, and every standing one, which any attempt may still be using.
    by_id: HashMap<u64, Arc<Fact>>,
    pub reads: proto::KnownReads,
    epoch: u64,
    /// For each suffix, how many of the toolchain files that such jobs read have been sent in this epoch.
    foretold: HashMap<OsString, usize>,
}

impl SentFacts {
    pub fn fact(&self, id: u64) -> Option<&Arc<Fact>> {
        self.by_id.get(&id)
    }

    pub fn foretold(&self, suffix: &OsString, epoch: u64) -> usize {
        self.foretold.get(suffix).copied().filter(|_| epoch == self.epoch).unwrap_or(0)
    }

    /// Gives the epoch to name, which never goes back.
    pub fn foretell(&mut self, suffix: &OsString, count: usize, epoch: u64) -> u64 {
        if epoch > self.epoch {
            self.epoch = epoch;
            self.foretold.clear();
        }
        if epoch == self.epoch {
            let known = self.foretold.entry(suffix.clone()).or_default();
            *known = count.max(*known);
        }
        self.epoch
    }

    /// The message must be queued before the next call.
    pub fn tell(&mut self, facts: &[Arc<Fact>]) -> proto::Facts {
        let mut message = proto::Facts::default();
        let mut seen = HashSet::with_capacity_and_hasher(facts.len(), Default::default());
        for fact in facts.iter().filter(|fact| seen.insert((fact.path.as_os_str(), fact.is_listing()))) {
            let replaces =
                self.latest[usize::from(fact.is_listing())].insert(fact.path.clone(), fact.id).unwrap_or(0);
            if replaces == fact.id {
                message.known.push(fact.id);
                continue;
            }
            if self.by_id.get(&replaces).is_some_and(|old| !old.is_standing()) {
                self.by_id.remove(&replaces);
            }
            self.by_id.insert(fact.id, fact.clone());
            message.new.push(proto::convert::pack_fact(fact, replaces));
        }
        message
    }
}
