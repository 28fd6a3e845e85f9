//! What a coordinator has said about its files, and which of it each attempt may rely on.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use ferry_model::{Fact, bytes_of};
use ferry_proto::{self as proto, convert};
use foldhash::HashMap;

/// About half a gigabyte; a coordinator that sends more is not building anything.
const MOST_FACTS: usize = 2_000_000;

/// Facts by their paths.
#[derive(Default)]
pub struct Index {
    entries: HashMap<Box<[u8]>, Arc<Fact>>,
    listings: HashMap<Box<[u8]>, Arc<Fact>>,
}

impl Index {
    pub fn add(&mut self, fact: Arc<Fact>) {
        let table = if fact.is_listing() { &mut self.listings } else { &mut self.entries };
        table.insert(bytes_of(&fact.path).into(), fact);
    }

    pub fn get(&self, path: &[u8], listing: bool) -> Option<Arc<Fact>> {
        if listing { &self.listings } else { &self.entries }.get(path).cloned()
    }
}

/// All that one session has been told.
#[derive(Default)]
pub struct Facts {
    by_id: HashMap<u64, Arc<Fact>>,
    pub standing: Index,
    epoch: u64,
    /// Unlike that of any other session, and new whenever a standing fact ends. None before the first job.
    pub era: Option<u64>,
}

fn new_era() -> Option<u64> {
    static LAST: AtomicU64 = AtomicU64::new(0);
    Some(LAST.fetch_add(1, Ordering::Relaxed))
}

impl Facts {
    pub fn enter_epoch(&mut self, epoch: u64) {
        if std::mem::replace(&mut self.epoch, epoch) != epoch || self.era.is_none() {
            (self.standing, self.era) = (Index::default(), new_era());
        }
    }

    pub fn get(&self, id: u64) -> Option<&Arc<Fact>> {
        self.by_id.get(&id)
    }

    /// Takes in the facts of one message, which must happen in the order of the messages.
    pub fn learn(&mut self, facts: proto::Facts) -> Result<Vec<Arc<Fact>>, &'static str> {
        let known =
            facts.known.iter().map(|id| self.by_id.get(id).cloned().ok_or("it named an unknown fact"));
        let mut given = known.collect::<Result<Vec<_>, _>>()?;
        for fact in facts.new {
            if self.by_id.remove(&fact.replaces).is_some_and(|old| old.is_standing()) {
                self.era = new_era();
            }
            let fact = Arc::new(convert::fact(fact).ok_or("it sent a malformed fact")?);
            self.by_id.insert(fact.id, fact.clone());
            given.push(fact);
        }
        given.iter().filter(|fact| fact.is_standing()).for_each(|fact| self.standing.add(fact.clone()));
        if self.by_id.len() > MOST_FACTS { Err("it sent too many facts") } else { Ok(given) }
    }
}
