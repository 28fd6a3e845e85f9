//! Finding snapshots. A path is walked from the root, and never through a link, so that whatever a worker
//! asks, it learns only of the zone that the path is really in.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use ferry_model::{Kind, Listing, Snapshot, State, Status, Want, Zone};

use super::{ByPath, Tree, observe};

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

/// One pass over the tree, which looks at each path once.
pub struct Survey<'t> {
    tree: &'t Tree,
    entries: ByPath<Arc<Snapshot>>,
    listings: ByPath<Arc<Snapshot>>,
}

impl<'t> Survey<'t> {
    pub fn new(tree: &'t Tree) -> Self {
        Self { tree, entries: ByPath::default(), listings: ByPath::default() }
    }

    pub fn snapshots(self) -> Vec<Arc<Snapshot>> {
        self.entries.into_values().chain(self.listings.into_values()).collect()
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
                    return self.list(
                        dir,
                        if snapshot.is_stable() { MOST_STABLE_NAMES } else { MOST_CHANGING_NAMES },
                    );
                }
                _ => return,
            }
        }
    }

    /// None unless each name before the last is a directory.
    pub fn entry(&mut self, path: &Path, want: Want) -> Option<Arc<Snapshot>> {
        let unhashed = |snapshot: &Snapshot| want == Want::Digest && snapshot.state.kind == Kind::File(None);
        if let Some(snapshot) = self.entries.get(path).filter(|snapshot| !unhashed(snapshot)) {
            return Some(snapshot.clone());
        }
        let parent = match path.parent() {
            Some(dir) => self.entry(dir, Want::Entry).filter(|dir| dir.state.kind == Kind::Directory)?.zone,
            None => Zone::Closed,
        };
        let snapshot = self.refresh(path, parent, want);
        self.entries.insert(snapshot.path.clone(), snapshot.clone());
        Some(snapshot)
    }

    /// Most paths are as they were for the last job, which one `stat` shows.
    fn refresh(&self, path: &Path, parent: Zone, want: Want) -> Arc<Snapshot> {
        let setting = (self.tree.edition.load(Ordering::Relaxed), parent);
        let found = observe::status_of(path);
        let earlier = self.tree.latest(path, false).filter(|earlier| match &found {
            Ok(Some(status)) => earlier.snapshot.state.status == *status,
            Ok(None) => earlier.snapshot.state.kind == Kind::Absent,
            Err(_) => false,
        });
        if let Some(earlier) = &earlier
            && earlier.lasts == Some(setting)
            && (want != Want::Digest || earlier.snapshot.state.kind != Kind::File(None))
        {
            return earlier.snapshot.clone();
        }
        let settled = found.iter().flatten().all(|status| observe::is_settled(path, status));
        let snapshot = self.examine(path, found, parent, want, earlier.map(|earlier| earlier.snapshot));
        // Whether a link outside the shared paths is shown depends on where it leads.
        let lasts = settled
            && !matches!(snapshot.state.kind, Kind::Withheld(_))
            && !(snapshot.zone == Zone::Closed && snapshot.state.status.is_link());
        self.tree.intern(snapshot, lasts.then_some(setting))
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
            let policy = self.tree.policy();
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
        let rights = observe::rights(path, &status);
        // The system's files are only ever run or compiled, which holes make no difference to.
        let is_shared = matches!(zone, Zone::Project | Zone::Sources | Zone::Tools);
        let holes =
            if is_shared && rights.read { observe::holes(path, &status) } else { Some(Default::default()) };
        let kind = match zone {
            Zone::Private => withheld("is private"),
            _ if status.is_directory() => Kind::Directory,
            _ if !status.is_file() && !status.is_link() => withheld("is a FIFO, socket or device"),
            Zone::Closed if !(status.is_link() && self.tree.policy().shows_link(path)) => {
                withheld("is outside the shared paths")
            }
            _ if status.is_link() => match path.read_link() {
                Ok(target) => Kind::Link(target.into_os_string().into_vec()),
                Err(_) => withheld("keeps changing"),
            },
            _ if holes.is_none() => withheld("has too many holes"),
            _ if !hashed && (status.size > ALWAYS_HASHED_BYTES || !rights.read) => Kind::File(None),
            _ if !rights.read => withheld("cannot be read"),
            _ => Kind::File(self.tree.digests.of(path, &status)),
        };
        State {
            kind,
            status,
            rights,
            attributes: observe::attributes(path),
            holes: holes.unwrap_or_default(),
        }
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
        let listing =
            self.tree.latest(path, true).map(|known| known.snapshot).filter(unchanged).or_else(|| {
                let settled = observe::is_settled(path, &dir.state.status) && dir.zone != Zone::Closed;
                let mut names = observe::listing_of(path, most)?.names;
                if dir.zone == Zone::Closed {
                    let policy = self.tree.policy();
                    let shared = |name: &[u8]| {
                        !matches!(
                            policy.zone(&path.join(OsStr::from_bytes(name)), dir.zone, None),
                            Zone::Closed | Zone::Private
                        )
                    };
                    names.retain(|name| matches!(&*name.name, b"." | b"..") || shared(&name.name));
                }
                let kind = Kind::Listing(Listing::new(names, dir.zone == Zone::Closed, settled));
                Some(self.tree.intern(
                    Snapshot { state: State { kind, ..dir.state.clone() }, ..Snapshot::clone(&dir) },
                    None,
                ))
            });
        if let Some(listing) = listing {
            self.listings.insert(listing.path.clone(), listing);
        }
    }
}
