//! Whether what a job read still stands.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::survey::read_names;
use super::{About, Fact, Name, Status, Tree, Want, Zone};
use crate::lock;

/// How old a check of the toolchain may be, to do for a job that is still running.
const LATELY: Duration = Duration::from_secs(1);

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

impl Read {
    /// What a like job should be sent.
    pub fn want(&self) -> Want {
        match self.how {
            _ if self.fact.is_listing() => Want::Listing,
            Use::Content => Want::Digest,
            _ => Want::Entry,
        }
    }
}

#[derive(Clone, Default)]
pub struct Reads {
    pub facts: HashMap<u64, Read>,
    /// Paths that the job took to be absent without asking.
    pub assumed_absent: Vec<PathBuf>,
    pub made_directories: HashSet<PathBuf>,
    /// When the job was known to have ended. Any check that began later speaks for it too.
    pub as_of: Option<Instant>,
}

impl Reads {
    pub fn add(&mut self, fact: Arc<Fact>, how: Use) -> &mut Read {
        let read = self.facts.entry(fact.id).or_insert(Read { fact, how, missed: Vec::new() });
        read.how = read.how.max(how);
        read
    }

    /// The files whose bytes the job depends on.
    pub fn opened(&self) -> impl Iterator<Item = &Fact> {
        self.facts.values().filter(|read| read.how == Use::Content).map(|read| &*read.fact)
    }
}

/// What the build's other jobs did while this one ran.
pub struct Meanwhile<'a> {
    /// Whether a local job ran, which may have done anything.
    pub untraced: bool,
    /// Whether the job is still running, and will be checked again.
    pub is_interim: bool,
    /// Whether a commit has added or removed this name.
    pub committed: &'a dyn Fn(&Path) -> bool,
}

/// The path at which a result no longer stands.
#[derive(Debug)]
pub struct Staleness(pub PathBuf);

/// What the last check of a standing fact showed.
#[derive(Clone, Copy)]
pub(super) struct Proof {
    /// When that validation began.
    at: Instant,
    how: Use,
    /// The status of the fact's directory just before, where that vouches for the fact: a name cannot come, go
    /// or become another link without a change to it.
    directory: Option<Status>,
}

/// One validation, which looks at each directory once.
struct Validation<'a> {
    tree: &'a Tree,
    reads: &'a Reads,
    meanwhile: &'a Meanwhile<'a>,
    began: Instant,
    /// A proof that is newer needs no second look.
    as_of: Instant,
    /// With whether each was settled.
    directories: HashMap<&'a OsStr, Option<(Status, bool)>>,
}

impl Tree {
    pub fn validate(&self, reads: &Reads, meanwhile: &Meanwhile<'_>) -> Result<(), Staleness> {
        let directories = HashMap::with_capacity_and_hasher(reads.facts.len() / 4, Default::default());
        let began = Instant::now();
        let running = || began.checked_sub(LATELY).filter(|_| meanwhile.is_interim);
        let as_of = reads.as_of.or_else(running).unwrap_or(began);
        let mut validation = Validation { tree: self, reads, meanwhile, began, as_of, directories };
        let all = || reads.facts.values();
        // Results that come together read the same toolchain. They take turns, and the first checks it for all.
        let mut proofs = lock(&self.proofs);
        let mut standing = all().filter(|read| read.fact.is_standing());
        if let Err(stale) = standing.try_for_each(|read| validation.check_standing(read, &mut proofs)) {
            self.epoch.fetch_add(1, Ordering::Relaxed);
            proofs.clear();
            return Err(stale);
        }
        drop(proofs);
        all().filter(|read| !read.fact.is_standing()).try_for_each(|read| validation.check(read))?;
        reads.assumed_absent.iter().try_for_each(|path| still_absent(path, reads))
    }
}

impl<'a> Validation<'a> {
    fn directory(&mut self, path: &'a Path) -> Option<(Status, bool)> {
        let look = || Status::of(path).map(|status| (status, status.is_settled()));
        *self.directories.entry(path.as_os_str()).or_insert_with(look)
    }

    fn check_standing(&mut self, read: &'a Read, proofs: &mut HashMap<u64, Proof>) -> Result<(), Staleness> {
        let fact = &read.fact;
        let proof = proofs.get(&fact.id).copied().filter(|proof| proof.how >= read.how);
        if proof.is_some_and(|proof| proof.at > self.as_of) {
            return Ok(());
        }
        let mut directory = None;
        match &fact.about {
            // What stands of these depends on the job, and so proves nothing for the next.
            About::Absent if self.reads.made_directories.contains(&*fact.path) => return self.check(read),
            About::Listing { settled, .. } => {
                let now = self.directory(&fact.path).map(|(now, _)| now);
                if !settled || now != Some(fact.status) {
                    return self.check(read);
                }
            }
            About::Absent | About::Link(_) if read.how == Use::Exists => {
                let parent = fact.path.parent().and_then(|dir| self.directory(dir));
                directory =
                    parent.filter(|&(status, settled)| settled && status.is_directory()).map(|(now, _)| now);
                if directory.is_none() || proof.is_none_or(|proof| proof.directory != directory) {
                    self.check(read)?;
                }
            }
            _ => self.check(read)?,
        }
        proofs.insert(fact.id, Proof { at: self.began, how: read.how, directory });
        Ok(())
    }

    fn check(&mut self, read: &'a Read) -> Result<(), Staleness> {
        let (reads, meanwhile) = (self.reads, self.meanwhile);
        let (fact, then) = (&read.fact, &read.fact.status);
        let stale = || Staleness(fact.path.to_path_buf());
        let now = match fact.about {
            About::Absent => return still_absent(&fact.path, reads),
            About::Directory | About::Listing { .. } => self.directory(&fact.path).map(|(now, _)| now),
            _ => Status::of(&fact.path),
        };
        let now = now.filter(|now| (now.mode, now.uid, now.gid) == (then.mode, then.uid, then.gid));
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
                (same_time || !fact.is_standing()) && self.tree.digests.of(&fact.path, &now) == Some(*digest)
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
    // In meta mode the make itself adds a file for each job that it starts.
    let is_the_builds = |name: &[u8]| name.ends_with(b".meta") || (meanwhile.committed)(&path(name));
    match then.symmetric_difference(&now).all(|name| lenient && is_the_builds(name)) {
        true => Ok(()),
        false => Err(Staleness(dir.to_path_buf())),
    }
}
