//! Whether what a job read still stands.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use foldhash::HashMap;

use super::survey::read_names;
use super::{About, Fact, Name, Status, Tree, Zone};

/// How much of a fact a job depends on. Each includes those before it that apply to the fact.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Use {
    /// An entry's type and mode; of a listing, only the names that were missed in it.
    Exists,
    Metadata,
    Content,
    Listed,
    /// The job is waiting for this listing to change.
    Watched,
}

#[derive(Clone)]
pub struct Read {
    pub fact: Arc<Fact>,
    pub how: Use,
    /// Names that the job found not to be in this listing.
    pub missed: Vec<Vec<u8>>,
}

#[derive(Clone, Default)]
pub struct Reads {
    pub facts: HashMap<u64, Read>,
    /// Paths that the job took to be absent without asking.
    pub assumed_absent: Vec<PathBuf>,
    pub made_directories: HashSet<PathBuf>,
}

impl Reads {
    pub fn add(&mut self, fact: Arc<Fact>, how: Use) -> &mut Read {
        let read = self.facts.entry(fact.id).or_insert(Read { fact, how, missed: Vec::new() });
        read.how = read.how.max(how);
        read
    }
}

/// What the build's other jobs did while this one ran.
pub struct Meanwhile<'a> {
    /// Whether a local job ran, which may have done anything.
    pub untraced: bool,
    /// Whether a commit has added or removed this name.
    pub committed: &'a dyn Fn(&Path) -> bool,
}

/// The path at which a result no longer stands.
#[derive(Debug)]
pub struct Staleness(pub PathBuf);

impl Tree {
    pub fn validate(&self, reads: &Reads, meanwhile: &Meanwhile<'_>) -> Result<(), Staleness> {
        let mut first = None;
        for read in reads.facts.values() {
            let Err(stale) = self.check(read, reads, meanwhile) else { continue };
            if read.fact.is_standing() {
                self.epoch.fetch_add(1, Ordering::Relaxed);
                return Err(stale);
            }
            first.get_or_insert(stale);
        }
        first.map_or_else(|| reads.assumed_absent.iter().try_for_each(|path| still_absent(path, reads)), Err)
    }

    fn check(&self, read: &Read, reads: &Reads, meanwhile: &Meanwhile<'_>) -> Result<(), Staleness> {
        let (fact, then) = (&read.fact, &read.fact.status);
        let stale = || Staleness(fact.path.to_path_buf());
        if fact.about == About::Absent {
            return still_absent(&fact.path, reads);
        }
        let now = Status::of(&fact.path)
            .filter(|now| (now.mode, now.uid, now.gid) == (then.mode, then.uid, then.gid));
        let now = now.ok_or_else(stale)?;
        let same_time = (now.size, now.modified) == (then.size, then.modified);
        let stands = match &fact.about {
            About::Listing { settled: true, .. } if now == *then => true,
            About::Listing { names, .. } => return check_listing(read, names, reads, meanwhile),
            About::Link(target) => {
                fact.path.read_link().is_ok_and(|now| now.as_os_str().as_bytes() == target)
            }
            // A file that was only touched since the job began is as a local run could have seen it.
            About::File(Some(digest)) if read.how >= Use::Content => {
                (same_time || !fact.is_standing()) && self.digests.of(&fact.path, &now) == Some(*digest)
            }
            About::File(_) => read.how == Use::Exists || same_time,
            About::Directory | About::Absent | About::Withheld(_) => true,
        };
        if stands { Ok(()) } else { Err(stale()) }
    }
}

/// Two jobs that make one directory do not conflict.
fn still_absent(path: &Path, reads: &Reads) -> Result<(), Staleness> {
    match Status::of(path) {
        Some(now) if !(now.is_directory() && reads.made_directories.contains(path)) => {
            Err(Staleness(path.to_owned()))
        }
        _ => Ok(()),
    }
}

/// A lookup depends on its one name. A listing is not spoilt by what unordered jobs did to it, since a
/// local run could have missed that too; but a standing one may be older than the job.
fn check_listing(
    read: &Read,
    then: &[Name],
    reads: &Reads,
    meanwhile: &Meanwhile<'_>,
) -> Result<(), Staleness> {
    let dir = &read.fact.path;
    let path = |name: &[u8]| dir.join(OsStr::from_bytes(name));
    read.missed.iter().try_for_each(|name| still_absent(&path(name), reads))?;
    let lenient = read.how < Use::Watched && !read.fact.is_standing();
    if read.how < Use::Listed || read.fact.zone == Zone::Closed || (lenient && meanwhile.untraced) {
        return Ok(());
    }
    let now = read_names(dir, usize::MAX).ok_or_else(|| Staleness(dir.to_path_buf()))?;
    let [then, now] = [then, &now].map(|names| names.iter().map(|name| &*name.name).collect::<HashSet<_>>());
    match then.symmetric_difference(&now).all(|name| lenient && (meanwhile.committed)(&path(name))) {
        true => Ok(()),
        false => Err(Staleness(dir.to_path_buf())),
    }
}
