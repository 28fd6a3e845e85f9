//! What a coordinator has said about its files, and which of it each attempt may rely on.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use ferry_proto as proto;
use ferry_sandbox::{Entry, Kind, Listing, Meta, Name, Rights, Time};
use foldhash::{HashMap, HashSet};

/// About half a gigabyte; a coordinator that sends more is not building anything.
const MOST_FACTS: usize = 2_000_000;

pub enum About {
    Absent,
    Entry(Arc<Entry>),
    /// The set holds the same names, unless the listing is partial.
    Listing(Arc<Listing>, Option<HashSet<Vec<u8>>>),
    Withheld(String),
}

pub struct Fact {
    pub id: u64,
    pub path: Arc<[u8]>,
    pub standing: bool,
    pub about: About,
}

/// Facts by their paths.
#[derive(Default)]
pub struct Index {
    entries: HashMap<Arc<[u8]>, Arc<Fact>>,
    listings: HashMap<Arc<[u8]>, Arc<Fact>>,
}

impl Index {
    pub fn add(&mut self, fact: Arc<Fact>) {
        let table =
            if matches!(fact.about, About::Listing(..)) { &mut self.listings } else { &mut self.entries };
        table.insert(fact.path.clone(), fact);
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
            if self.by_id.remove(&fact.replaces).is_some_and(|old| old.standing) {
                self.era = new_era();
            }
            let fact = Arc::new(convert(fact).ok_or("it sent a malformed fact")?);
            self.by_id.insert(fact.id, fact.clone());
            given.push(fact);
        }
        given.iter().filter(|fact| fact.standing).for_each(|fact| self.standing.add(fact.clone()));
        if self.by_id.len() > MOST_FACTS { Err("it sent too many facts") } else { Ok(given) }
    }
}

fn convert(fact: proto::Fact) -> Option<Fact> {
    let about = match fact.about? {
        proto::fact::About::Absent(_) => About::Absent,
        proto::fact::About::Withheld(reason) => About::Withheld(reason),
        proto::fact::About::Entry(entry) => About::Entry(Arc::new(convert_entry(fact.id, entry)?)),
        proto::fact::About::Listing(listing) => {
            let names = listing.names.into_iter().map(|proto::Name { name, inode, file_type }| {
                let sound = (1..=255).contains(&name.len()) && !name.contains(&b'/') && !name.contains(&0);
                sound.then_some(Name { name, inode, file_type: file_type as u8 })
            });
            let names: Vec<Name> = names.collect::<Option<_>>()?;
            let set = (!listing.partial).then(|| names.iter().map(|name| name.name.clone()).collect());
            About::Listing(Arc::new(Listing { id: fact.id, names }), set)
        }
    };
    Some(Fact { id: fact.id, path: fact.path.into(), standing: fact.standing, about })
}

fn convert_entry(id: u64, entry: proto::Entry) -> Option<Entry> {
    let time = |time: Option<proto::Time>| time.map(|proto::Time { seconds, nanos }| Time { seconds, nanos });
    let kind = match rustix::fs::FileType::from_raw_mode(entry.mode) {
        rustix::fs::FileType::RegularFile => Kind::File(entry.digest.try_into().ok()),
        rustix::fs::FileType::Directory => Kind::Directory { temporary: entry.temporary },
        rustix::fs::FileType::Symlink => Kind::Link(entry.target),
        _ => return None,
    };
    let proto::Entry { mode, uid, gid, size, blocks, links, device, inode, rights, changeable, .. } = entry;
    let (accessed, modified, changed) = (time(entry.accessed)?, time(entry.modified)?, time(entry.changed)?);
    let meta =
        Meta { mode, uid, gid, size, blocks, links, device, inode, rdev: 0, accessed, modified, changed };
    let rights = Rights { read: rights & 4 != 0, write: rights & 2 != 0, execute: rights & 1 != 0 };
    Some(Entry { id, kind, meta, rights, changeable })
}
