//! What like jobs read, in this build and earlier ones, so that snapshots and files can be sent ahead.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use ferry_model::{Reads, Use, Want, is_clean};
use ferry_pool::Likeness;
use ferry_tree::state::StateFile;
use foldhash::{HashMap, HashSet};

pub type Wanted = (PathBuf, Want);

/// How many like jobs may go by without reading a project file before it is no longer expected: few if
/// only one job ever read it, and more if several did.
const PATIENCE: [u32; 2] = [3, 40];
const MOST_CHANGING: usize = 2000;
const MOST_STABLE: usize = 10_000;
/// Of a toolchain directory with more names, only those that jobs missed in it are worth sending ahead.
const MOST_NAMES_SENT: usize = 64;
/// A directory of objects changes with each job, and is costly to list. So a few names that jobs keep missing in
/// it are sent by themselves, and the listing is soon given up if that leaves it unused.
const MOST_MISSES_SENT: usize = 8;
/// Stands for the target's stem at the start of a file's name: each compile looks for its own `.c.gch`.
const STEM: u8 = 0;

/// A path by its bytes, which are quicker to compare. It may hold [`STEM`].
type Pattern = (OsString, Want);

/// The toolchain files of one suffix. Only appended to, so that a worker can be sent what it has not had.
#[derive(Default)]
struct Stable {
    paths: Vec<Wanted>,
    /// Whether each was read in this build.
    read: HashMap<Pattern, bool>,
    /// The snapshots that have nothing more to teach.
    learnt: HashSet<(u64, Want)>,
}

/// The project files of one suffix in one directory.
#[derive(Default)]
struct Changing {
    jobs: u32,
    /// For each, whether several jobs read it, and which job did so last.
    paths: HashMap<Pattern, (bool, u32)>,
}

#[derive(Default)]
pub struct ReadHistory {
    file: StateFile,
    stable: HashMap<OsString, Stable>,
    changing: HashMap<(PathBuf, OsString), Changing>,
}

#[derive(prost::Message)]
struct Stored {
    #[prost(message, repeated, tag = "1")]
    groups: Vec<StoredGroup>,
}

#[derive(prost::Message)]
struct StoredGroup {
    /// Empty for the toolchain's files.
    #[prost(bytes = "vec", tag = "1")]
    dir: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    suffix: Vec<u8>,
    #[prost(bytes = "vec", repeated, tag = "3")]
    looked_at: Vec<Vec<u8>>,
    #[prost(bytes = "vec", repeated, tag = "4")]
    opened: Vec<Vec<u8>>,
    #[prost(bytes = "vec", repeated, tag = "5")]
    listed: Vec<Vec<u8>>,
}

impl ReadHistory {
    pub fn load(file: StateFile) -> Self {
        let stored: Stored = file.load();
        let mut history = Self { file, ..Self::default() };
        for StoredGroup { dir, suffix, looked_at, opened, listed } in stored.groups {
            let lists =
                [(looked_at, Want::Entry), (opened, Want::Digest), (listed, Want::Listing)].into_iter();
            let paths = lists
                .flat_map(|(list, want)| list.into_iter().map(move |path| (OsString::from_vec(path), want)));
            let suffix = OsString::from_vec(suffix);
            if dir.is_empty() {
                let group = history.stable.entry(suffix).or_default();
                for wanted in paths.filter(|(path, _)| is_clean(path.as_ref())) {
                    group.add(wanted, false);
                }
            } else {
                let paths = paths.map(|pattern| (pattern, (true, 0))).collect();
                history
                    .changing
                    .insert((OsString::from_vec(dir).into(), suffix), Changing { jobs: 0, paths });
            }
        }
        history
    }

    /// Toolchain files that this build did not read are kept only if it ran too few jobs to tell.
    pub fn save(&self) {
        let jobs = |suffix: &OsStr| -> u32 {
            self.changing.iter().filter(|((_, other), _)| other == suffix).map(|(_, group)| group.jobs).sum()
        };
        if self.changing.values().all(|group| group.jobs == 0) {
            return;
        }
        let stable = self.stable.iter().map(|(suffix, group)| {
            let few = jobs(suffix) < PATIENCE[1] / 2;
            let kept = group.read.iter().filter(|(_, read)| few || **read);
            stored(Path::new(""), suffix, kept.map(|(wanted, _)| wanted))
        });
        let changing = self.changing.iter().map(|((dir, suffix), group)| {
            stored(
                dir,
                suffix,
                group.paths.iter().filter(|(_, (several, _))| *several).map(|(wanted, _)| wanted),
            )
        });
        self.file.save(&Stored { groups: stable.chain(changing).collect() });
    }

    /// The toolchain files that like jobs read, from the `from`th on.
    pub fn stable(&self, like: &Likeness, from: usize) -> &[Wanted] {
        self.stable.get(&like.suffix).and_then(|group| group.paths.get(from..)).unwrap_or_default()
    }

    /// The project files that like jobs read. The bytes of one that a single job read are not wanted.
    pub fn changing(&self, like: &Likeness) -> Vec<Wanted> {
        let group = self.changing.get(&(like.dir.clone(), like.suffix.clone()));
        let paths = group.into_iter().flat_map(|group| &group.paths);
        let wanted = |want, several: bool| if want == Want::Digest && !several { Want::Entry } else { want };
        let paths =
            paths.map(|((path, want), (several, _))| (with_stem(path, &like.stem), wanted(*want, *several)));
        paths.filter(|(path, _)| is_clean(path)).collect()
    }

    pub fn learn(&mut self, like: &Likeness, reads: &Reads) {
        let stable = self.stable.entry(like.suffix.clone()).or_default();
        let changing = self.changing.entry((like.dir.clone(), like.suffix.clone())).or_default();
        changing.jobs += 1;
        for read in reads.snapshots.values() {
            let path = &*read.snapshot.path;
            let want = read.want();
            let missed = read.missed_paths();
            let is_long =
                read.snapshot.state.listing().is_some_and(|listing| listing.names.len() > MOST_NAMES_SENT);
            if !read.snapshot.is_stable() {
                let is_busy = read.snapshot.state.listing().is_some_and(|listing| !listing.is_settled);
                changing.add((without_stem(path, &like.stem), want), !is_busy);
                for path in missed.filter(|_| is_busy && read.missed.len() <= MOST_MISSES_SENT) {
                    changing.add((without_stem(&path, &like.stem), Want::Entry), true);
                }
            } else if is_long && read.how < Use::Listed {
                for path in missed.filter(|path| is_clean(path)) {
                    stable.add((path.into(), Want::Entry), true);
                }
            } else if stable.learnt.insert((read.snapshot.id, want)) {
                stable.add((path.into(), want), true);
            }
        }
        changing.paths.retain(|_, (several, last)| changing.jobs - *last < PATIENCE[usize::from(*several)]);
    }
}

impl Stable {
    fn add(&mut self, wanted: Pattern, is_read: bool) {
        match self.read.get_mut(&wanted) {
            Some(read) => *read |= is_read,
            None if self.paths.len() < MOST_STABLE => {
                self.paths.push((wanted.0.clone().into(), wanted.1));
                self.read.insert(wanted, is_read);
            }
            None => {}
        }
    }
}

impl Changing {
    /// Unless it `may_last`, it is expected no longer than one that a single job read.
    fn add(&mut self, pattern: Pattern, may_last: bool) {
        let has_room = self.paths.len() < MOST_CHANGING;
        match self.paths.get_mut(&pattern) {
            Some((several, last)) => {
                (*several, *last) = (may_last && (*several || *last != self.jobs), self.jobs)
            }
            None if has_room => _ = self.paths.insert(pattern, (false, self.jobs)),
            None => {}
        }
    }
}

fn without_stem(path: &Path, stem: &OsStr) -> OsString {
    let path = path.as_os_str().as_bytes();
    let (dir, name) = path.split_at(memchr::memrchr(b'/', path).map_or(0, |slash| slash + 1));
    let rest = name.strip_prefix(stem.as_bytes()).filter(|rest| !stem.is_empty() && rest.starts_with(b"."));
    OsString::from_vec(rest.map_or_else(|| path.to_vec(), |rest| [dir, &[STEM], rest].concat()))
}

fn with_stem(pattern: &OsStr, stem: &OsStr) -> PathBuf {
    let pattern = pattern.as_bytes();
    let filled = memchr::memchr(STEM, pattern)
        .map(|at| [&pattern[..at], stem.as_bytes(), &pattern[at + 1..]].concat());
    OsString::from_vec(filled.unwrap_or_else(|| pattern.to_vec())).into()
}

fn stored<'a>(dir: &Path, suffix: &OsStr, paths: impl Iterator<Item = &'a Pattern>) -> StoredGroup {
    let mut group = StoredGroup {
        dir: dir.as_os_str().as_bytes().to_vec(),
        suffix: suffix.as_bytes().to_vec(),
        ..Default::default()
    };
    for (path, want) in paths {
        let list = match want {
            Want::Entry => &mut group.looked_at,
            Want::Digest => &mut group.opened,
            Want::Listing => &mut group.listed,
        };
        list.push(path.as_bytes().to_vec());
    }
    group
}
