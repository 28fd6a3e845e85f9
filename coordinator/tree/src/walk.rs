//! Finding snapshots. A path is walked from the root, and never through a link, so that whatever a worker
//! asks, it learns only of the zone that the path is really in.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use ferry_model::{Kind, Listing, Snapshot, State, Status, Want, Zone};
use parking_lot::Mutex;

use crate::by_path::ByPath;
use crate::digests::Digests;
use crate::file_system::FileSystem;
use crate::policy::SharedPolicy;

/// A larger file is hashed only when a job opens it.
const ALWAYS_HASHED_BYTES: u64 = 256 << 10;

/// The largest directories whose listings are sent unasked, to answer later lookups. One in the project
/// changes with every job, and would be sent again each time.
const MOST_STABLE_NAMES: usize = 20_000;
const MOST_CHANGING_NAMES: usize = 400;
/// No file system needs more for a name, so a directory's size can rule it out unread.
const BYTES_FOR_A_NAME: u64 = 160;
/// What fits in a message.
const MOST_NAMES: usize = 200_000;

/// The latest snapshot of each path, so that one which has not changed keeps its id.
#[derive(Default)]
pub struct Latest {
    /// Entries, and listings.
    tables: Mutex<[ByPath<Known>; 2]>,
    last_id: AtomicU64,
}

#[derive(Clone)]
struct Known {
    snapshot: Arc<Snapshot>,
    /// While the path's status is the snapshot's, so is all else, as long as these are the same: the generation of the
    /// policy, and the zone of the directory. None where the status cannot vouch for the rest.
    lasts: Option<(u64, Zone)>,
    /// For an absent name: the id of its directory's snapshot, if no name can come there without a change to that.
    absent_in: Option<u64>,
}

impl Latest {
    pub fn new_id(&self) -> u64 {
        self.last_id.fetch_add(1, Ordering::Relaxed) + 1
    }

    pub fn status(&self, path: &Path) -> Option<Status> {
        self.get(path, false).map(|known| known.snapshot.state.status)
    }

    fn get(&self, path: &Path, is_listing: bool) -> Option<Known> {
        self.tables.lock()[usize::from(is_listing)].get(path).cloned()
    }

    /// The latest snapshot of its path, if that says the same as `snapshot`; else `snapshot`, with an id of its own.
    fn intern(
        &self,
        snapshot: Snapshot,
        lasts: Option<(u64, Zone)>,
        absent_in: Option<u64>,
    ) -> Arc<Snapshot> {
        let table = &mut self.tables.lock()[usize::from(snapshot.is_listing())];
        let snapshot = match table.get(&snapshot.path) {
            Some(known) if known.snapshot.says_the_same_as(&snapshot) => known.snapshot.clone(),
            _ => Arc::new(Snapshot { id: self.new_id(), ..snapshot }),
        };
        table.insert(snapshot.path.clone(), Known { snapshot: snapshot.clone(), lasts, absent_in });
        snapshot
    }
}

/// One pass over the tree, which looks at each path once.
pub struct Walk<'t> {
    fs: &'t dyn FileSystem,
    digests: &'t Digests,
    policy: &'t SharedPolicy,
    latest: &'t Latest,
    found: Vec<Arc<Snapshot>>,
    /// The places in `found` of entries, and of listings.
    places: [ByPath<usize>; 2],
}

impl<'t> Walk<'t> {
    pub fn new(digests: &'t Digests, policy: &'t SharedPolicy, latest: &'t Latest) -> Self {
        let fs = digests.file_system();
        Self { fs, digests, policy, latest, found: Vec::new(), places: Default::default() }
    }

    pub fn snapshots(self) -> Vec<Arc<Snapshot>> {
        self.found
    }

    pub fn keep(&mut self, snapshot: Arc<Snapshot>) {
        let places = &mut self.places[usize::from(snapshot.is_listing())];
        match places.get_or_insert(snapshot.path.clone(), self.found.len()) {
            &mut place if place < self.found.len() => self.found[place] = snapshot,
            _ => self.found.push(snapshot),
        }
    }

    pub fn add(&mut self, path: &Path, want: Want) {
        match want {
            Want::Listing => self.list(path, MOST_NAMES),
            _ => drop(self.entry(path, want)),
        }
    }

    /// Adds `path` and the names that `ahead` goes on with, up to a link. At an absent name, adds the listing
    /// that shows it to be absent.
    pub fn follow(&mut self, path: &Path, ahead: &[u8]) {
        let mut path = path.to_owned();
        let mut ahead =
            ahead.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b".")).take(256);
        while let Some(snapshot) = self.entry(&path, Want::Entry) {
            match (&snapshot.state.kind, ahead.next(), path.parent()) {
                (Kind::Directory, Some(b".."), _) => drop(path.pop()),
                (Kind::Directory, Some(name), _) if !name.contains(&0) => path.push(OsStr::from_bytes(name)),
                (Kind::Absent, _, Some(dir)) if snapshot.zone != Zone::Closed => {
                    let most = if snapshot.is_stable() { MOST_STABLE_NAMES } else { MOST_CHANGING_NAMES };
                    return self.list(dir, most);
                }
                _ => return,
            }
        }
    }

    /// None unless each name before the last is a directory.
    fn entry(&mut self, path: &Path, want: Want) -> Option<Arc<Snapshot>> {
        let unhashed = |snapshot: &Snapshot| want == Want::Digest && snapshot.state.kind == Kind::File(None);
        let known = self.places[0].get(path).map(|&place| &self.found[place]);
        if let Some(snapshot) = known.filter(|snapshot| !unhashed(snapshot)) {
            return Some(snapshot.clone());
        }
        let directory = match path.parent() {
            Some(dir) => Some(self.entry(dir, Want::Entry).filter(|dir| dir.state.kind == Kind::Directory)?),
            None => None,
        };
        let snapshot = self.refresh(path, directory.as_deref(), want);
        self.keep(snapshot.clone());
        Some(snapshot)
    }

    /// Most paths are as they were for the last job, which one `stat` shows. For an absent one, its directory's does.
    fn refresh(&self, path: &Path, directory: Option<&Snapshot>, want: Want) -> Arc<Snapshot> {
        let parent = directory.map_or(Zone::Closed, |directory| directory.zone);
        let setting = (self.policy.generation(), parent);
        let earlier = match self.latest.get(path, false) {
            Some(Known { snapshot, lasts, absent_in: Some(id) })
                if lasts == Some(setting) && directory.is_some_and(|directory| directory.id == id) =>
            {
                return snapshot;
            }
            earlier => earlier,
        };
        let may_be_absent =
            earlier.as_ref().is_none_or(|earlier| earlier.snapshot.state.kind == Kind::Absent);
        let quiet = directory.filter(|it| may_be_absent && self.fs.is_settled(&it.path, &it.state.status));
        let found = self.fs.status_of(path);
        let absent_in = quiet.filter(|_| matches!(found, Ok(None))).map(|directory| directory.id);
        let earlier = earlier.filter(|earlier| match &found {
            Ok(Some(status)) => earlier.snapshot.state.status == *status,
            Ok(None) => earlier.snapshot.state.kind == Kind::Absent,
            Err(_) => false,
        });
        if let Some(earlier) = &earlier
            && earlier.lasts == Some(setting)
            && absent_in.is_none()
            && (want != Want::Digest || earlier.snapshot.state.kind != Kind::File(None))
        {
            return earlier.snapshot.clone();
        }
        let settled = found.iter().flatten().all(|status| self.fs.is_settled(path, status));
        let snapshot = self.examine(path, found, parent, want, earlier.map(|earlier| earlier.snapshot));
        // Whether a link outside the shared paths is shown depends on where it leads.
        let lasts = settled
            && !matches!(snapshot.state.kind, Kind::Withheld(_))
            && !(snapshot.zone == Zone::Closed && snapshot.state.status.is_link());
        self.latest.intern(snapshot, lasts.then_some(setting), absent_in)
    }

    /// `earlier` is a snapshot with the same status.
    fn examine(
        &self,
        path: &Path,
        found: io::Result<Option<Status>>,
        parent: Zone,
        want: Want,
        earlier: Option<Arc<Snapshot>>,
    ) -> Snapshot {
        let (zone, temporary) = {
            let policy = self.policy.read();
            (policy.zone(path, parent, found.iter().flatten().next()), policy.is_temporary(path))
        };
        let hashed = want == Want::Digest || earlier.is_some_and(|earlier| earlier.state.digest().is_some());
        let state = match found {
            Ok(Some(status)) => self.state(path, zone, status, hashed),
            Ok(None) => State::default(),
            Err(error) => State::of_kind(Kind::Withheld(format!("needs {}: {error}", path.display()))),
        };
        Snapshot { id: 0, path: path.into(), zone, temporary, state }
    }

    fn state(&self, path: &Path, zone: Zone, status: Status, hashed: bool) -> State {
        let withheld = |why: &str| Kind::Withheld(format!("needs {}, which {why}", path.display()));
        let rights = self.fs.rights(path, &status);
        // The system's files are only ever run or compiled, which holes make no difference to.
        let is_shared = matches!(zone, Zone::Project | Zone::Sources | Zone::Tools);
        let holes =
            if is_shared && rights.read { self.fs.holes(path, &status) } else { Some(Default::default()) };
        let kind = match zone {
            Zone::Private => withheld("is private"),
            _ if status.is_directory() => Kind::Directory,
            _ if !status.is_file() && !status.is_link() => withheld("is a FIFO, socket or device"),
            Zone::Closed if !(status.is_link() && self.policy.read().shows_link(path)) => {
                withheld("is outside the shared paths")
            }
            _ if status.is_link() => match self.fs.read_link(path) {
                Ok(target) => Kind::Link(target.into_os_string().into_vec()),
                Err(_) => withheld("keeps changing"),
            },
            _ if holes.is_none() => withheld("has too many holes"),
            _ if !hashed && (status.size > ALWAYS_HASHED_BYTES || !rights.read) => Kind::File(None),
            _ if !rights.read => withheld("cannot be read"),
            _ => Kind::File(self.digests.of(path, &status)),
        };
        State { kind, status, rights, attributes: self.fs.attributes(path), holes: holes.unwrap_or_default() }
    }

    fn list(&mut self, path: &Path, most: usize) {
        let Some(dir) = self.entry(path, Want::Entry).filter(|dir| dir.state.kind == Kind::Directory) else {
            return;
        };
        if (dir.zone == Zone::Closed && !dir.temporary)
            || dir.state.status.size > 4096 + most as u64 * BYTES_FOR_A_NAME
        {
            return;
        }
        let unchanged = |known: &Arc<Snapshot>| {
            (known.state.status, known.zone) == (dir.state.status, dir.zone)
                && known.state.listing().is_some_and(|listing| listing.is_settled)
        };
        let known = self.latest.get(path, true).map(|known| known.snapshot).filter(unchanged);
        if let Some(listing) = known.or_else(|| self.read_listing(&dir, most)) {
            self.keep(listing);
        }
    }

    fn read_listing(&self, dir: &Snapshot, most: usize) -> Option<Arc<Snapshot>> {
        let is_partial = dir.zone == Zone::Closed;
        let is_settled = !is_partial && self.fs.is_settled(&dir.path, &dir.state.status);
        let mut names = self.fs.listing(&dir.path, most)?.names;
        if is_partial {
            let policy = self.policy.read();
            let zone_of = |name: &[u8]| policy.zone(&dir.path.join(OsStr::from_bytes(name)), dir.zone, None);
            let is_shared = |name: &[u8]| !matches!(zone_of(name), Zone::Closed | Zone::Private);
            names.retain(|name| matches!(&*name.name, b"." | b"..") || is_shared(&name.name));
        }
        let kind = Kind::Listing(Listing::new(names, is_partial, is_settled));
        Some(self.latest.intern(
            Snapshot { state: State { kind, ..dir.state.clone() }, ..dir.clone() },
            None,
            None,
        ))
    }
}
