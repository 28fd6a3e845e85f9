//! Whether what a job read still stands. The rule is the model's; this looks at the tree as little as it can.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use ferry_model::{Aspects, Kind, Listing, Read, Reads, State, Status, Use, path_of};
use foldhash::HashMap;
use parking_lot::Mutex;

use crate::digests::Digests;
use crate::file_system::FileSystem;

/// How old a check may be, to do for a job that is still running.
const LATELY: Duration = Duration::from_secs(1);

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

/// What the last check of a snapshot showed.
#[derive(Clone, Copy)]
struct Proof {
    /// When that validation began.
    at: Instant,
    how: Use,
    /// The status of the snapshot's directory just before, where that vouches for the snapshot: a name cannot come, go
    /// or become another link without a change to it.
    directory: Option<Status>,
}

/// One validation, which looks at each directory once.
struct Validation<'a> {
    fs: &'a dyn FileSystem,
    digests: &'a Digests,
    reads: &'a Reads,
    meanwhile: &'a Meanwhile<'a>,
    began: Instant,
    /// A proof that is newer needs no second look.
    as_of: Instant,
    /// With whether each was settled. None for what is no directory, or cannot be looked at.
    directories: HashMap<&'a OsStr, Option<(Status, bool)>>,
}

/// What the last check of each snapshot showed, by its id.
#[derive(Default)]
pub struct Validator(Mutex<HashMap<u64, Proof>>);

impl Validator {
    /// `on_unstable` is called if a stable snapshot no longer stands.
    pub fn validate(
        &self,
        digests: &Digests,
        reads: &Reads,
        meanwhile: &Meanwhile<'_>,
        on_unstable: impl FnOnce(),
    ) -> Result<(), Staleness> {
        let fs = digests.file_system();
        let directories = HashMap::with_capacity_and_hasher(reads.snapshots.len() / 4, Default::default());
        let began = fs.instant();
        let running = || began.checked_sub(LATELY).filter(|_| meanwhile.is_interim);
        let as_of = reads.as_of.or_else(running).unwrap_or(began);
        let mut validation = Validation { fs, digests, reads, meanwhile, began, as_of, directories };
        // Results that come together read the same toolchain. They take turns, and the first checks it for all.
        let mut proofs = self.0.lock();
        for read in reads.snapshots.values().filter(|read| read.snapshot.is_stable()) {
            if let Err(stale) = validation.check_with_proof(read, &mut proofs) {
                on_unstable();
                proofs.clear();
                return Err(stale);
            }
        }
        // At a commit, only its directory can vouch for one of the project's, however new the proof.
        let takes_proof = |read: &&Read| meanwhile.is_interim || read.snapshot.state.kind == Kind::Absent;
        let own = || reads.snapshots.values().filter(|read| !read.snapshot.is_stable());
        for read in own().filter(takes_proof) {
            validation.check_with_proof(read, &mut proofs)?;
        }
        drop(proofs);
        own().filter(|read| !takes_proof(read)).try_for_each(|read| validation.check(read))?;
        reads.assumed_absent.iter().try_for_each(|path| validation.still_absent(path))
    }
}

impl<'a> Validation<'a> {
    fn directory(&mut self, path: &'a Path) -> Option<(Status, bool)> {
        let look = || {
            let status = self.fs.status_of(path).ok()?.filter(Status::is_directory)?;
            Some((status, self.fs.is_settled(path, &status)))
        };
        *self.directories.entry(path.as_os_str()).or_insert_with(look)
    }

    fn check_with_proof(
        &mut self,
        read: &'a Read,
        proofs: &mut HashMap<u64, Proof>,
    ) -> Result<(), Staleness> {
        let snapshot = &read.snapshot;
        let proof = proofs.get(&snapshot.id).copied().filter(|proof| proof.how >= read.how);
        let is_new = proof.is_some_and(|proof| proof.at > self.as_of);
        if is_new && (snapshot.is_stable() || self.meanwhile.is_interim) {
            return Ok(());
        }
        let mut directory = None;
        match &snapshot.state.kind {
            // What stands of these depends on the job, and so proves nothing for the next.
            Kind::Absent if self.reads.ensured_directories.contains(&*snapshot.path) => {
                return self.check(read);
            }
            Kind::Listing(listing) => {
                let now = self.directory(&snapshot.path).map(|(now, _)| now);
                if !listing.is_settled || now != Some(snapshot.state.status) {
                    return self.check(read);
                }
            }
            Kind::Absent | Kind::Link(_) if read.how == Use::Exists => {
                let parent = snapshot.path.parent().and_then(|dir| self.directory(dir));
                directory = parent.filter(|&(_, settled)| settled).map(|(now, _)| now);
                if directory.is_none() || proof.is_none_or(|proof| proof.directory != directory) {
                    self.check(read)?;
                }
            }
            _ => self.check(read)?,
        }
        proofs.insert(snapshot.id, Proof { at: self.began, how: read.how, directory });
        Ok(())
    }

    fn check(&mut self, read: &'a Read) -> Result<(), Staleness> {
        let path = &*read.snapshot.path;
        let then = &read.snapshot.state;
        let stale = || Staleness(path.to_owned());
        let aspects = read.aspects_at_commit();
        let stands =
            |then: &State, now: &State| then.difference(now, aspects).map_or(Ok(()), |_| Err(stale()));
        let directory = |status| State { kind: Kind::Directory, status, ..State::default() };
        match &then.kind {
            Kind::Absent => self.still_absent(path),
            Kind::Withheld(_) => Err(stale()),
            Kind::Directory => stands(then, &directory(self.directory(path).ok_or_else(stale)?.0)),
            Kind::Listing(listing) => {
                let (now, _) = self.directory(path).ok_or_else(stale)?;
                stands(&directory(then.status), &directory(now))?;
                if listing.is_settled && now == then.status {
                    Ok(())
                } else {
                    self.check_listing(read, listing)
                }
            }
            Kind::File(_) | Kind::Link(_) => {
                let now = self.digests.state_of(path, aspects & Aspects::CONTENT).map_err(|_| stale())?;
                stands(then, &now)
            }
        }
    }

    /// A lookup depends on its one name. A listing is not spoilt by what unordered jobs did to it, since a
    /// local run could have missed that too; but a stable one may be older than the job.
    fn check_listing(&self, read: &Read, then: &Listing) -> Result<(), Staleness> {
        let dir = &read.snapshot.path;
        let stale = || Staleness(dir.to_path_buf());
        read.missed_paths().try_for_each(|path| self.still_absent(&path))?;
        let lenient = read.how < Use::Watched && !read.snapshot.is_stable();
        if read.how < Use::Listed || then.is_partial || (lenient && self.meanwhile.untraced) {
            return Ok(());
        }
        let now = self.fs.listing(dir, usize::MAX).ok_or_else(stale)?;
        // In meta mode the make itself adds a file for each job that it starts.
        let is_the_builds =
            |name: &[u8]| name.ends_with(b".meta") || (self.meanwhile.committed)(&dir.join(path_of(name)));
        if then.changed_names(&now).into_iter().all(|name| lenient && is_the_builds(name)) {
            Ok(())
        } else {
            Err(stale())
        }
    }

    /// A job that would have gone on in the same way does not mind that another has made its directory.
    fn still_absent(&self, path: &Path) -> Result<(), Staleness> {
        match self.fs.status_of(path) {
            Ok(None) => Ok(()),
            Ok(Some(now)) if now.is_directory() && self.reads.ensured_directories.contains(path) => Ok(()),
            _ => Err(Staleness(path.to_owned())),
        }
    }
}
