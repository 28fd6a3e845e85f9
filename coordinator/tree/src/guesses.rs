//! The results of guesses: holding them, finding out early which are spoilt, and the exact check at a job's turn.
//!
//! Only that last check decides what is committed. All the rest is there so that a guess can run again in good time.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use ferry_cache::{Dependence, Ignored, Run, Scanner};
use ferry_model::programs::is_progress_counter;
use ferry_model::{Aspects, Kind, Read, Reads, Snapshot, Status, Use, Want, Zone, bytes_of};
use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};

use crate::delivery::Delivery;
use crate::held::{Entry, Held, entries_of, invent};
use crate::overlay::Overlay;
use crate::tree::Tree;
use crate::validate::Meanwhile;
use crate::world::HomeBlobs;

/// Directories that no guess makes are held under this number, below that of any guess.
const BEFORE_ALL: u64 = 0;

/// What all of a build's guesses share.
pub struct Guesses {
    held: Arc<RwLock<Held>>,
    books: Mutex<Books>,
    scanner: Scanner,
}

#[derive(Default)]
struct Books {
    live: HashMap<u64, Live>,
    /// The guesses whose results rest on each name, or on the names in each directory.
    readers: HashMap<Watch, BTreeSet<u64>>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Watch {
    Name(Arc<Path>),
    Listing(Arc<Path>),
}

#[derive(Default)]
struct Live {
    target: Option<Arc<Path>>,
    /// The overlay of its present attempt.
    attempt: std::sync::Weak<Overlay>,
    watches: Vec<Watch>,
    /// Whether later guesses see its result.
    is_shown: bool,
}

/// A result that has been taken in.
#[derive(Debug, Default)]
pub struct Holding {
    /// The guesses whose files it read.
    pub upon: Vec<u64>,
    /// The later ones that have read what it changes.
    pub doubted: Vec<u64>,
}

impl Default for Guesses {
    fn default() -> Self {
        Self { held: Arc::default(), books: Mutex::default(), scanner: Scanner::new(Ignored::default()) }
    }
}

impl Books {
    /// Those after `guess`.
    fn readers_of<'p>(&self, paths: impl Iterator<Item = &'p Path>, guess: u64) -> Vec<u64> {
        if self.readers.is_empty() {
            return Vec::new();
        }
        let watches = paths.flat_map(|path| {
            [Some(Watch::Name(path.into())), path.parent().map(|dir| Watch::Listing(dir.into()))]
        });
        let readers = watches.flatten().filter_map(|watch| self.readers.get(&watch));
        Vec::from_iter(BTreeSet::from_iter(readers.flat_map(|readers| readers.range(guess + 1..).copied())))
    }

    fn stop_watching(&mut self, guess: u64) {
        let watches = self.live.get_mut(&guess).map(|live| std::mem::take(&mut live.watches));
        for watch in watches.into_iter().flatten() {
            if self
                .readers
                .get_mut(&watch)
                .is_some_and(|readers| readers.remove(&guess) && readers.is_empty())
            {
                self.readers.remove(&watch);
            }
        }
    }
}

impl Guesses {
    /// From now on, a later guess that comes upon this one's target is stopped.
    pub fn expect(&self, guess: u64, target: Option<&Path>) {
        let target = target.map(Arc::<Path>::from);
        if let Some(target) = &target {
            self.held.write().add(guess, target.clone(), Entry::Awaited);
        }
        self.books.lock().live.insert(guess, Live { target, ..Live::default() });
    }

    /// The last guess so far whose target or other file this is.
    pub fn maker_of(&self, path: &Path) -> Option<u64> {
        self.held.read().before(u64::MAX, &without_dots(path)).map(|(maker, _)| maker)
    }

    /// For a new attempt.
    pub fn overlay(&self, guess: u64) -> Arc<Overlay> {
        let overlay = Arc::new(Overlay::new(self.held.clone(), guess));
        self.books.lock().live.entry(guess).and_modify(|live| live.attempt = Arc::downgrade(&overlay));
        overlay
    }

    /// Shows guesses a directory of the project that only a scout has made so far. Looks at files.
    pub fn presume(&self, tree: &Tree, dir: &Path, mode: u32) {
        let found = tree.describe(&[(dir.to_owned(), Want::Entry)]);
        let [.., model, last] = &found[..] else { return };
        if last.state.kind != Kind::Absent || model.zone != Zone::Project {
            return;
        }
        let status = Status { mode: Status::DIRECTORY | mode, ..Status::default() };
        let mut held = self.held.write();
        for dir in dir.ancestors().take_while(|dir| **dir != *model.path) {
            if held.before(u64::MAX, dir).is_none() {
                let entry = Entry::Made(invent(tree, model, dir, status, Kind::Directory), None);
                held.add(BEFORE_ALL, dir.into(), entry);
            }
        }
    }

    /// Takes in a result, and shows it to later guesses if it is a success. Fails with a path at which it is spoilt
    /// already. Looks at files.
    pub fn hold(
        &self,
        tree: &Tree,
        (guess, overlay): (u64, &Arc<Overlay>),
        delivery: &Delivery,
        succeeded: bool,
    ) -> Result<Holding, PathBuf> {
        let is_present = |live: &&mut Live| live.attempt.as_ptr() == Arc::as_ptr(overlay);
        // It watches before it is checked, so that no change can fall between the two.
        let watches = watches_of(&delivery.reads);
        let mut books = self.books.lock();
        let Books { live, readers } = &mut *books;
        let Some(live) = live.get_mut(&guess).filter(is_present) else { return Ok(Holding::default()) };
        for watch in &watches {
            readers.entry(watch.clone()).or_default().insert(guess);
        }
        live.watches = watches;
        drop(books);
        check_guess(tree, overlay, &delivery.reads)?;

        let makers = delivery.reads.snapshots.values().filter_map(|read| overlay.maker_of(&read.snapshot));
        let upon = Vec::from_iter(BTreeSet::from_iter(makers.filter(|&maker| maker != BEFORE_ALL)));
        let entries = entries_of(tree, delivery);
        let mut books = self.books.lock();
        let Some(live) = books.live.get_mut(&guess).filter(is_present).filter(|_| succeeded) else {
            return Ok(Holding { upon, doubted: Vec::new() });
        };
        live.is_shown = true;
        let mut held = self.held.write();
        let is_directory =
            |entry: &Entry| matches!(entry, Entry::Made(it, _) if it.state.kind == Kind::Directory);
        let is_news = |(path, entry): &&(Arc<Path>, Entry)| {
            !is_directory(entry) || held.before(guess, path).is_none_or(|(_, old)| !is_directory(old))
        };
        let doubted = books.readers_of(entries.iter().filter(is_news).map(|(path, _)| &**path), guess);
        held.remove(guess);
        for (path, entry) in entries {
            held.add(guess, path, entry);
        }
        Ok(Holding { upon, doubted })
    }

    /// The guess's attempt is dropped, so its target is awaited again.
    pub fn withdraw(&self, guess: u64) {
        let mut books = self.books.lock();
        books.stop_watching(guess);
        let Some(live) = books.live.get_mut(&guess) else { return };
        live.attempt = std::sync::Weak::new();
        if std::mem::take(&mut live.is_shown) {
            let mut held = self.held.write();
            held.remove(guess);
            if let Some(target) = &live.target {
                held.add(guess, target.clone(), Entry::Awaited);
            }
        }
    }

    /// Gives the guesses that have seen a result which is not to be.
    pub fn forget(&self, guess: u64) -> Vec<u64> {
        let mut books = self.books.lock();
        books.stop_watching(guess);
        let names = self.held.write().remove(guess);
        match books.live.remove(&guess) {
            Some(live) if live.is_shown => books.readers_of(names.iter().map(|path| &**path), guess),
            _ => Vec::new(),
        }
    }

    /// A result is in the tree; `guess` is the one that it came from. Gives the guesses that may have read too early.
    pub fn note_commit(&self, guess: Option<u64>, delivery: &Delivery) -> Vec<u64> {
        let mut books = self.books.lock();
        if let Some(guess) = guess
            && books.live.get_mut(&guess).is_some_and(|live| std::mem::take(&mut live.is_shown))
        {
            self.held.write().remove(guess);
            return Vec::new();
        }
        books.readers_of(delivery.changes.paths(), BEFORE_ALL)
    }

    /// Those that rest on a path which has been found to have changed unseen.
    pub fn readers_of(&self, path: &Path) -> Vec<u64> {
        self.books.lock().readers_of([path].into_iter(), BEFORE_ALL)
    }

    /// The result of a guess whose turn has come, with the tree's own snapshots in the place of those that it read. Each
    /// is held to all that the job may have used of it, as a cache would hold it. Fails with a path that it read too early.
    pub fn realise(
        &self,
        tree: &Tree,
        overlay: &Overlay,
        argv: &[OsString],
        delivery: &Delivery,
    ) -> Result<Delivery, PathBuf> {
        let argv: Vec<Vec<u8>> = argv.iter().map(|word| word.as_encoded_bytes().to_vec()).collect();
        let Delivery { reads, changes, trace, .. } = delivery;
        let run = trace.as_ref().map(|trace| Run { argv: &argv, reads, changes, trace });
        let dependence =
            run.and_then(|run| Dependence::of(run, &self.scanner, &HomeBlobs::new(tree, delivery)));
        let aspects_of = |read: &Read| match &dependence {
            Some(dependence) => dependence.on(read).unwrap_or_default(),
            None if read.snapshot.is_listing() => Aspects::ORDER,
            None if read.how == Use::Exists => Aspects::MODE,
            None if read.how == Use::Content => Aspects::all(),
            None => Aspects::all() - Aspects::CONTENT,
        };
        // Validation looks at the others, as closely as they need.
        let needs_look = |read: &&Read| match &read.snapshot.state.kind {
            _ if read.snapshot.is_stable() => false,
            Kind::Listing(listing) => {
                read.how >= Use::Listed && !listing.is_partial && aspects_of(read).contains(Aspects::ORDER)
            }
            Kind::Absent => {
                overlay.shapes(&read.snapshot) && !reads.ensured_directories.contains(&*read.snapshot.path)
            }
            _ => true,
        };
        let changing = Vec::from_iter(reads.snapshots.values().filter(needs_look));
        let wanted =
            Vec::from_iter(changing.iter().map(|read| (read.snapshot.path.to_path_buf(), read.want())));
        let present = Present::of(tree.describe(&wanted));
        let mut real = delivery.clone();
        // No check that came before its turn can speak for it.
        real.reads.as_of = None;
        if trace.as_ref().is_none_or(|trace| trace.listed_own) {
            real.reads.ensured_directories.clear();
        }
        for read in changing {
            let then = &read.snapshot;
            let now = present.get(&then.path, then.is_listing());
            // A name in a directory that is absent has no snapshot.
            if now.is_none() && then.state.kind == Kind::Absent {
                continue;
            }
            let now = now.filter(|now| then.state.difference(&now.state, aspects_of(read)).is_none());
            let now = now.ok_or_else(|| then.path.to_path_buf())?;
            real.reads.snapshots.remove(&then.id);
            real.reads.add(now.clone(), read.how).missed.extend(read.missed.iter().cloned());
        }
        // Stricter than a commit, which allows for whatever a parallel run could have seen.
        let is_exempt = |path: &Path| path.parent().is_some_and(|dir| is_progress_counter(bytes_of(dir)));
        let meanwhile = Meanwhile { untraced: false, is_interim: false, committed: &is_exempt };
        tree.validate(&real.reads, &meanwhile).map_err(|stale| stale.0)?;
        Ok(real)
    }
}

/// Entries, and listings.
struct Present([HashMap<Arc<Path>, Arc<Snapshot>>; 2]);

impl Present {
    fn of(snapshots: Vec<Arc<Snapshot>>) -> Self {
        let mut present = Self(Default::default());
        for snapshot in snapshots {
            present.0[usize::from(snapshot.is_listing())].insert(snapshot.path.clone(), snapshot);
        }
        present
    }

    fn under(overlay: &Overlay, tree: &Tree, wanted: &[(PathBuf, Want)]) -> Self {
        let mut snapshots = tree.describe(wanted);
        overlay.afresh().cover(
            tree,
            &mut snapshots,
            wanted.iter().map(|(path, want)| (path.as_path(), *want)),
        );
        Self::of(snapshots)
    }

    fn lacks(&self, path: &Path) -> bool {
        self.get(path, false).is_none_or(|now| matches!(now.state.kind, Kind::Absent | Kind::Withheld(_)))
    }

    fn get(&self, path: &Path, is_listing: bool) -> Option<&Arc<Snapshot>> {
        self.0[usize::from(is_listing)].get(path)
    }
}

/// The reads that a job of the build could spoil, in the order in which they were made.
fn changeable(reads: &Reads) -> Vec<&Read> {
    let mut found = Vec::from_iter(reads.snapshots.values().filter(|read| read.snapshot.is_changeable()));
    found.sort_unstable_by_key(|read| read.order);
    found
}

fn is_listed(read: &Read) -> bool {
    read.how >= Use::Listed && !is_progress_counter(bytes_of(&read.snapshot.path))
}

fn missed(reads: &Reads) -> impl Iterator<Item = PathBuf> {
    changeable(reads).into_iter().flat_map(Read::missed_paths).chain(reads.assumed_absent.iter().cloned())
}

fn watches_of(reads: &Reads) -> Vec<Watch> {
    let watch = |read: &Read| match read.snapshot.is_listing() {
        true => is_listed(read).then(|| Watch::Listing(read.snapshot.path.clone())),
        false => Some(Watch::Name(read.snapshot.path.clone())),
    };
    let missed = missed(reads).map(|path| Watch::Name(path.into()));
    changeable(reads).into_iter().filter_map(watch).chain(missed).collect()
}

/// Fails with a path at which a guess would now find something else. It goes by kinds, sizes and bytes alone, since the
/// times and inodes of held files are made up. Looks at files.
pub fn check_guess(tree: &Tree, overlay: &Overlay, reads: &Reads) -> Result<(), PathBuf> {
    let mut seen = changeable(reads);
    seen.retain(|read| !read.snapshot.is_listing() || is_listed(read));
    let mut wanted = Vec::from_iter(seen.iter().map(|read| (read.snapshot.path.to_path_buf(), read.want())));
    wanted.extend(missed(reads).map(|path| (path, Want::Entry)));
    let present = Present::under(overlay, tree, &wanted);
    let is_absent = |path: &Path| {
        let is_directory = || present.get(path, false).is_some_and(|now| now.state.kind == Kind::Directory);
        present.lacks(path) || (is_directory() && reads.ensured_directories.contains(path))
    };
    let stands = |read: &&Read| {
        let then = &read.snapshot;
        let aspects = match (&then.state.kind, read.how) {
            (Kind::Absent, _) => return is_absent(&then.path),
            (Kind::File(_), Use::Content) => Aspects::CONTENT,
            (Kind::File(_), Use::Metadata) => Aspects::SIZE,
            _ => Aspects::empty(),
        };
        // An awaited file may yet come out the same.
        present.get(&then.path, then.is_listing()).is_some_and(|now| {
            matches!(now.state.kind, Kind::Withheld(_))
                || then.state.difference(&now.state, aspects).is_none()
        })
    };
    let changed = seen.into_iter().find(|read| !stands(read)).map(|read| read.snapshot.path.to_path_buf());
    changed.or_else(|| missed(reads).find(|path| !is_absent(path))).map_or(Ok(()), Err)
}

/// Whether a guess has looked in vain for one of its declared sources, and would again. Looks at files.
pub fn lacks_source(tree: &Tree, overlay: &Overlay, reads: &Reads, sources: &[PathBuf]) -> bool {
    let sources = BTreeSet::from_iter(sources.iter().map(|source| without_dots(source)));
    let absent = changeable(reads).into_iter().filter(|read| read.snapshot.state.kind == Kind::Absent);
    let absent = absent.map(|read| read.snapshot.path.to_path_buf()).chain(missed(reads));
    let wanted = Vec::from_iter(absent.filter(|path| sources.contains(path)).map(|path| (path, Want::Entry)));
    let present = Present::under(overlay, tree, &wanted);
    wanted.iter().any(|(path, _)| present.lacks(path))
}

/// What the path is if no link lies on the way, which is good enough for a guess.
fn without_dots(path: &Path) -> PathBuf {
    let mut plain = PathBuf::new();
    for component in path.components() {
        match component {
            Component::ParentDir => _ = plain.pop(),
            name => plain.push(name),
        }
    }
    plain
}
