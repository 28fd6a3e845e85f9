//! Finding facts. A path is walked from the root, and never through a link, so that whatever a worker
//! asks, it learns only of the zone that the path is really in.

use std::ffi::OsStr;
use std::fs::Metadata;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use rustix::fs::{Access, FileType, Mode, OFlags};

use super::{About, ByPath, Fact, Name, Status, TEMPORARY_PREFIX, Time, Tree, Want, Zone};

/// A larger file is hashed only when a job opens it.
const ALWAYS_HASHED_BYTES: u64 = 256 << 10;

/// The largest directories whose listings are sent unasked, to answer later lookups. One in the project
/// changes with every job, and would be sent again each time.
const MOST_STANDING_NAMES: usize = 20_000;
const MOST_CHANGING_NAMES: usize = 400;
/// No file system needs more for a name, so a directory's size can rule it out unread.
const BYTES_FOR_A_NAME: u64 = 160;
/// What fits in a message.
const MOST_NAMES: usize = 200_000;

/// One pass over the tree, which looks at each path once.
pub struct Survey<'t> {
    tree: &'t Tree,
    entries: ByPath<Arc<Fact>>,
    listings: ByPath<Arc<Fact>>,
}

impl<'t> Survey<'t> {
    pub fn new(tree: &'t Tree) -> Self {
        Self { tree, entries: ByPath::default(), listings: ByPath::default() }
    }

    pub fn facts(self) -> Vec<Arc<Fact>> {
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
        while let Some(fact) = self.entry(&path, Want::Entry) {
            match (&fact.about, ahead.next(), path.parent()) {
                (About::Directory, Some(b".."), _) => drop(path.pop()),
                (About::Directory, Some(name), _) if !name.contains(&0) => path.push(OsStr::from_bytes(name)),
                (About::Absent, _, Some(dir)) if fact.zone != Zone::Closed => {
                    return self.list(
                        dir,
                        if fact.is_standing() { MOST_STANDING_NAMES } else { MOST_CHANGING_NAMES },
                    );
                }
                _ => return,
            }
        }
    }

    /// None unless each name before the last is a directory.
    pub fn entry(&mut self, path: &Path, want: Want) -> Option<Arc<Fact>> {
        let unhashed = |fact: &Fact| want == Want::Digest && fact.about == About::File(None);
        if let Some(fact) = self.entries.get(path).filter(|fact| !unhashed(fact)) {
            return Some(fact.clone());
        }
        let parent = match path.parent() {
            Some(dir) => self.entry(dir, Want::Entry).filter(|dir| dir.about == About::Directory)?.zone,
            None => Zone::Closed,
        };
        let fact = self.refresh(path, parent, want);
        self.entries.insert(fact.path.clone(), fact.clone());
        Some(fact)
    }

    /// Most paths are as they were for the last job, which one `stat` shows.
    fn refresh(&self, path: &Path, parent: Zone, want: Want) -> Arc<Fact> {
        let setting = (self.tree.edition.load(Ordering::Relaxed), parent);
        let meta = path.symlink_metadata();
        let status = meta.as_ref().ok().map(Status::from);
        let earlier = self.tree.latest(path, false).filter(|earlier| match &meta {
            Ok(_) => Some(earlier.fact.status) == status,
            Err(error) => error.kind() == io::ErrorKind::NotFound && earlier.fact.about == About::Absent,
        });
        if let Some(earlier) = &earlier
            && earlier.lasts == Some(setting)
            && (want != Want::Digest || earlier.fact.about != About::File(None))
        {
            return earlier.fact.clone();
        }
        let settled = status.is_none_or(|status| status.is_settled());
        let fact = self.examine(path, meta, parent, want, earlier.map(|earlier| earlier.fact));
        // Whether a link outside the shared paths is shown depends on where it leads.
        let lasts = settled
            && !matches!(fact.about, About::Withheld(_))
            && !(fact.zone == Zone::Closed && fact.status.is_link());
        self.tree.intern(fact, lasts.then_some(setting))
    }

    /// `earlier` is a fact with the same status.
    fn examine(
        &self,
        path: &Path,
        meta: io::Result<Metadata>,
        parent: Zone,
        want: Want,
        earlier: Option<Arc<Fact>>,
    ) -> Fact {
        let status = meta.as_ref().ok().map(Status::from);
        let (zone, temporary) = {
            let policy = self.tree.policy();
            (policy.zone(path, parent, status.as_ref()), policy.is_temporary(path))
        };
        let rights = match (&earlier, status) {
            (Some(earlier), _) => earlier.rights,
            (None, Some(status)) if !status.is_link() => rights(path, &status),
            (None, _) => 0o7,
        };
        let hashed = want == Want::Digest
            || earlier.is_some_and(|earlier| matches!(earlier.about, About::File(Some(_))));
        let about = match &meta {
            Ok(meta) => self.about(path, zone, &meta.into(), hashed, rights),
            Err(error) if error.kind() == io::ErrorKind::NotFound => About::Absent,
            Err(error) => About::Withheld(format!("needs {}: {error}", path.display())),
        };
        let accessed =
            meta.as_ref().map(|meta| Time { seconds: meta.atime(), nanos: meta.atime_nsec() as u32 });
        let (status, accessed, blocks) =
            (status.unwrap_or_default(), accessed.unwrap_or_default(), meta.map_or(0, |meta| meta.blocks()));
        Fact { id: 0, path: path.into(), zone, temporary, status, about, accessed, blocks, rights }
    }

    fn about(&self, path: &Path, zone: Zone, status: &Status, hashed: bool, rights: u32) -> About {
        let withheld = |why: &str| About::Withheld(format!("needs {}, which {why}", path.display()));
        match zone {
            Zone::Private => withheld("is private"),
            _ if status.is_directory() => About::Directory,
            _ if !status.is_file() && !status.is_link() => withheld("is a FIFO, socket or device"),
            Zone::Closed if !(status.is_link() && self.tree.policy().shows_link(path)) => {
                withheld("is outside the shared paths")
            }
            _ if status.is_link() => match path.read_link() {
                Ok(target) => About::Link(target.into_os_string().into_vec()),
                Err(_) => withheld("keeps changing"),
            },
            _ if !hashed && (status.size > ALWAYS_HASHED_BYTES || rights & 4 == 0) => About::File(None),
            _ if rights & 4 == 0 => withheld("cannot be read"),
            _ => About::File(self.tree.digests.of(path, status)),
        }
    }

    fn list(&mut self, path: &Path, most: usize) {
        let Some(dir) = self.entry(path, Want::Entry).filter(|dir| dir.about == About::Directory) else {
            return;
        };
        if (dir.zone == Zone::Closed && !dir.temporary)
            || dir.status.size > 4096 + most as u64 * BYTES_FOR_A_NAME
        {
            return;
        }
        let unchanged = |known: &Arc<Fact>| {
            (known.status, known.zone) == (dir.status, dir.zone)
                && matches!(known.about, About::Listing { settled: true, .. })
        };
        let listing = self.tree.latest(path, true).map(|known| known.fact).filter(unchanged).or_else(|| {
            let settled = dir.status.is_settled() && dir.zone != Zone::Closed;
            let mut names = read_names(path, most)?;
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
            Some(
                self.tree
                    .intern(Fact { about: About::Listing { names, settled }, ..Fact::clone(&dir) }, None),
            )
        });
        if let Some(listing) = listing {
            self.listings.insert(listing.path.clone(), listing);
        }
    }
}

/// The kernel is asked, since access lists and read-only mounts do not show in the mode.
fn rights(path: &Path, status: &Status) -> u32 {
    let each = [(4, Access::READ_OK), (2, Access::WRITE_OK), (1, Access::EXEC_OK)];
    // Nobody may run a file that has no execute bit at all.
    let possible = if status.is_directory() || status.mode & 0o111 != 0 { &each[..] } else { &each[..2] };
    let allows = |access| rustix::fs::access(path, access).is_ok();
    let all = allows(possible.iter().map(|&(_, access)| access).collect());
    possible.iter().filter(|&&(_, access)| all || allows(access)).map(|(bit, _)| bit).sum()
}

/// None if the directory cannot be read, or has more than `most` names.
pub(super) fn read_names(path: &Path, most: usize) -> Option<Vec<Name>> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let mut names = Vec::new();
    for entry in rustix::fs::Dir::new(rustix::fs::open(path, flags, Mode::empty()).ok()?).ok()? {
        let entry = entry.ok().filter(|_| names.len() < most)?;
        let file_type = match entry.file_type() {
            FileType::Unknown => 0,
            known => (known.as_raw_mode() >> 12) as u8,
        };
        if !entry.file_name().to_bytes().starts_with(TEMPORARY_PREFIX.as_bytes()) {
            names.push(Name { name: entry.file_name().to_bytes().into(), inode: entry.ino(), file_type });
        }
    }
    Some(names)
}
