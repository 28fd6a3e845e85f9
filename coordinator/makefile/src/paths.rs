//! Where files are looked for: `.CURDIR` and `.OBJDIR`, `.PATH`, and the directories of makefiles.
//!
//! Each directory of a `.PATH` is listed once, into one index from names to the directories that hold them. A
//! lookup then costs one probe, however long the path is.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::rc::Rc;

use foldhash::fast::RandomState;
use foldhash::{HashMap, HashSet};
use hashbrown::HashTable;

use crate::text::{Cursor, Show, find, is_space, join_path, split_path, trim_start};
use crate::{Diagnostics, Dialect, Host};

type DirectoryId = u32;

#[derive(Default)]
struct SearchPath {
    order: Vec<DirectoryId>,
    rank: HashMap<DirectoryId, u32>,
}

impl SearchPath {
    fn push(&mut self, directory: DirectoryId) {
        if !self.rank.contains_key(&directory) {
            self.rank.insert(directory, self.order.len() as u32);
            self.order.push(directory);
        }
    }
}

struct Entry {
    start: usize,
    len: u32,
    directory: DirectoryId,
}

#[derive(Default)]
struct Index {
    entries: HashTable<Entry>,
    text: Vec<u8>,
    hasher: RandomState,
}

impl Index {
    fn add_listing(&mut self, host: &dyn Host, name: &[u8], directory: DirectoryId) -> bool {
        let Index { entries, text, hasher } = self;
        let mut add = |file: &[u8]| {
            let entry = Entry { start: text.len(), len: file.len() as u32, directory };
            text.extend_from_slice(file);
            let rehash = |entry: &Entry| hasher.hash_one(&text[entry.start..][..entry.len as usize]);
            entries.insert_unique(hasher.hash_one(file), entry, rehash);
        };
        host.list(name, &mut add).is_ok()
    }

    fn holders(&self, file: &[u8]) -> impl Iterator<Item = DirectoryId> {
        let same = move |entry: &&Entry| self.text[entry.start..][..entry.len as usize] == *file;
        self.entries.iter_hash(self.hasher.hash_one(file)).filter(same).map(|entry| entry.directory)
    }
}

/// The directories of all paths, and what they hold.
#[derive(Default)]
struct Listings {
    directories: Vec<Vec<u8>>,
    ids: HashMap<Vec<u8>, DirectoryId>,
    index: Index,
    /// Set while the index may be out of date: how many lookups have gone to the disk instead.
    misses: Option<usize>,
}

impl Listings {
    fn names(&self, path: &SearchPath) -> impl Iterator<Item = &[u8]> {
        path.order.iter().map(|&directory| &self.directories[directory as usize][..])
    }

    fn open(&mut self, host: &dyn Host, name: &[u8]) -> Option<DirectoryId> {
        if let Some(&known) = self.ids.get(name) {
            return Some(known);
        }
        let id = self.directories.len() as DirectoryId;
        if name.is_empty() || !self.index.add_listing(host, name, id) {
            return None;
        }
        self.directories.push(name.to_vec());
        self.ids.insert(name.to_vec(), id);
        Some(id)
    }

    /// Lists the directories again, once going without the index has cost about as much as that will.
    fn refresh(&mut self, host: &dyn Host) {
        let cost = self.index.entries.len() / 4 + 4 * self.directories.len();
        if self.misses.is_some_and(|misses| misses > cost) {
            self.index = Index::default();
            self.misses = None;
            for (name, id) in self.directories.iter().zip(0..) {
                self.index.add_listing(host, name, id);
            }
        }
    }

    /// The file in the first directory of `path` that has it, and how many calls to the disk that took.
    fn find_in(&self, host: &dyn Host, path: &SearchPath, name: &[u8], calls: &mut usize) -> Option<Vec<u8>> {
        if path.order.is_empty() {
            return None;
        }
        let first = &name[..find(name, b'/').unwrap_or(name.len())];
        let in_directory = |rank: u32| join_path(&self.directories[path.order[rank as usize] as usize], name);
        let holders = self.index.holders(first).filter_map(|directory| path.rank.get(&directory).copied());
        let mut ranks: Vec<u32> = if self.misses.is_some() || matches!(first, b"." | b"..") {
            (0..path.order.len() as u32).collect()
        } else if first.len() == name.len() {
            return holders.min().map(in_directory);
        } else {
            holders.collect()
        };
        ranks.sort_unstable();
        ranks.into_iter().map(in_directory).find(|file| {
            *calls += 1;
            host.stat(file).is_some()
        })
    }
}

pub struct Paths {
    /// `-I`
    pub include_path: Vec<Vec<u8>>,
    /// `-m`, `MAKESYSPATH` and `.SYSPATH`
    pub(crate) system_path: Vec<Vec<u8>>,
    pub(crate) dialect: &'static Dialect,
    pub(crate) host: Rc<dyn Host>,
    pub(crate) reading_is_over: bool,
    /// `.CURDIR`
    pub(crate) start: Vec<u8>,
    /// `.CURDIR` up to its last space; empty if it has none. A name that starts with it stays one name.
    pub(crate) spaced_prefix: Vec<u8>,
    /// `.OBJDIR`, which is the working directory.
    pub(crate) objects: Vec<u8>,
    listings: Listings,
    /// `.PATH` under `None`, and each `.PATH.suffix` under the index of its suffix.
    paths: BTreeMap<Option<usize>, SearchPath>,
    /// `.CURDIR`, if it is not the working directory.
    source: SearchPath,
    here_last: bool,
    /// The working directory before the makefile ran any command; see `exists`.
    here: Option<HashSet<Vec<u8>>>,
    ran_command: bool,
}

impl Paths {
    pub(crate) fn new(host: Rc<dyn Host>, dialect: &'static Dialect, directory: &[u8]) -> Paths {
        let spaced = directory.iter().rposition(|&byte| byte == b' ').map_or(0, |space| space + 1);
        Paths {
            include_path: Vec::new(),
            system_path: Vec::new(),
            dialect,
            host,
            reading_is_over: false,
            start: directory.to_vec(),
            spaced_prefix: directory[..spaced].to_vec(),
            objects: directory.to_vec(),
            listings: Listings::default(),
            paths: BTreeMap::new(),
            source: SearchPath::default(),
            here_last: false,
            here: None,
            ran_command: false,
        }
    }

    pub fn object_directory(&self) -> &[u8] {
        &self.objects
    }

    /// For a make that has no object directory, and has gone here.
    pub fn set_working_directory(&mut self, directory: &[u8]) {
        self.start = directory.to_vec();
        self.objects = directory.to_vec();
    }

    /// The paths along which a file of this suffix is looked for, in order.
    fn paths_for(&self, suffix: Option<usize>) -> impl Iterator<Item = &SearchPath> {
        let source = |now: bool| now.then_some(&self.source);
        let own = suffix.and_then(|_| self.paths.get(&suffix));
        [source(!self.here_last), own, self.paths.get(&None), source(self.here_last)].into_iter().flatten()
    }

    /// Where a file is: here, or along the path, in the order that `.DOTLAST` asks for.
    pub fn find_file(&mut self, name: &[u8], suffix: Option<usize>, log: &Diagnostics) -> Option<Vec<u8>> {
        let here = |paths: &Paths| paths.host.stat(name).map(|_| name.to_vec());
        if self.here_last {
            self.find_elsewhere(name, suffix, log).or_else(|| here(self))
        } else {
            here(self).or_else(|| self.find_elsewhere(name, suffix, log))
        }
    }

    /// As `find_file`, but never looks in the working directory. Free when there is no path.
    pub fn find_elsewhere(
        &mut self,
        name: &[u8],
        suffix: Option<usize>,
        log: &Diagnostics,
    ) -> Option<Vec<u8>> {
        if self.listings.directories.is_empty() || matches!(name, [] | [b'/', ..]) {
            return None;
        }
        let name = match name.strip_prefix(b"./") {
            Some(_) if !self.dialect.names.searches_dot_slash => return None,
            Some(plain) if !plain.is_empty() && !plain.contains(&b'/') => plain,
            _ => name,
        };
        let host = &*self.host;
        self.listings.refresh(host);
        let mut calls = 0;
        let found =
            self.paths_for(suffix).find_map(|path| self.listings.find_in(host, path, name, &mut calls));
        if let Some(misses) = &mut self.listings.misses {
            *misses += calls;
        }
        let shown = Show(found.as_deref().unwrap_or(b"not found"));
        log.debug(b'd', || format!("search for {}: {shown}", Show(name)));
        found
    }

    /// Whether `.DOTLAST` puts the working directory after the path.
    pub fn searches_here_last(&self) -> bool {
        self.here_last
    }

    /// Every directory of `.PATH`, `.PATH.suffix` and `VPATH`, with `.CURDIR` if it is not `.OBJDIR`.
    pub fn search_directories(&self) -> Vec<Vec<u8>> {
        self.union(self.paths_for(None).chain(self.paths.values()))
    }

    /// The directories of `.PATH.suffix` for these suffixes.
    pub(crate) fn directories_of(&self, suffixes: impl Iterator<Item = usize>) -> Vec<Vec<u8>> {
        self.union(suffixes.filter_map(|suffix| self.paths.get(&Some(suffix))))
    }

    fn union<'p>(&self, paths: impl Iterator<Item = &'p SearchPath>) -> Vec<Vec<u8>> {
        let mut all = SearchPath::default();
        for &directory in paths.flat_map(|path| &path.order) {
            all.push(directory);
        }
        self.listings.names(&all).map(<[u8]>::to_vec).collect()
    }

    /// The directories, other than the working one, in which a file of this suffix is looked for.
    pub(crate) fn directories_for(&self, suffix: Option<usize>) -> Vec<Vec<u8>> {
        self.paths_for(suffix).flat_map(|path| self.listings.names(path)).map(<[u8]>::to_vec).collect()
    }

    /// Drops the remembered listings, after commands may have changed the directories.
    pub fn forget_listings(&mut self) {
        self.listings.misses = Some(0);
        self.here = None;
    }

    /// Adds to `.PATH` or `.PATH.suffix`. False if there is no such directory.
    pub(crate) fn add(&mut self, directory: &[u8], suffix: Option<usize>) -> bool {
        if directory == b".DOTLAST" {
            self.here_last = true;
            return true;
        }
        let Some(id) = self.listings.open(&*self.host, directory) else { return false };
        self.paths.entry(suffix).or_default().push(id);
        true
    }

    pub(crate) fn clear(&mut self, suffix: Option<usize>) {
        self.paths.remove(&suffix);
        self.here_last &= suffix.is_some();
    }

    pub(crate) fn clear_suffixes(&mut self) {
        self.paths.retain(|suffix, _| suffix.is_none());
    }

    /// The value of the variable `.PATH`.
    pub(crate) fn describe(&self) -> Vec<u8> {
        let here = [&b"."[..], &self.start];
        let path = self.paths.get(&None).into_iter().flat_map(|path| self.listings.names(path));
        let path = path.filter(|name| !here.contains(name));
        let words: Vec<&[u8]> = if self.here_last {
            std::iter::once(&b".DOTLAST"[..]).chain(path).chain(here).collect()
        } else {
            here.into_iter().chain(path).collect()
        };
        words.join(&b' ')
    }

    /// After a change of `.OBJDIR` or `.CURDIR`.
    pub(crate) fn working_directory_changed(&mut self) {
        if !self.listings.directories.is_empty() {
            self.forget_listings();
        }
        self.here = None;
        self.source = SearchPath::default();
        if self.start != self.objects
            && let Some(id) = self.listings.open(&*self.host, &self.start)
        {
            self.source.push(id);
        }
    }

    /// Notes what the working directory holds before a command of the makefile can change it.
    pub(crate) fn before_command(&mut self) {
        self.ran_command = true;
        if self.dialect.names.exists_misses_new_files && !self.reading_is_over && self.here.is_none() {
            let mut names = HashSet::default();
            let listed = self.host.list(b".", &mut |name| _ = names.insert(name.to_vec()));
            self.here = listed.is_ok().then_some(names);
        }
    }

    /// Whether `!=`, `:sh` or their like have run a command since the last call. It may have changed any file.
    pub fn take_ran_command(&mut self) -> bool {
        std::mem::take(&mut self.ran_command)
    }

    /// `exists()`. As in bmake, a bare name that a `!=` command made while reading is not seen.
    pub(crate) fn exists(&mut self, name: &[u8], log: &Diagnostics) -> bool {
        match &self.here {
            Some(here) if !self.reading_is_over && !name.contains(&b'/') && !matches!(name, b"." | b"..") => {
                here.contains(name) || self.find_elsewhere(name, None, log).is_some()
            }
            _ => self.find_file(name, None, log).is_some(),
        }
    }

    /// The words of a list of files or directories.
    pub(crate) fn split<'t>(&self, text: &'t [u8]) -> Vec<&'t [u8]> {
        let mut cursor = Cursor::new(trim_start(text));
        let mut paths = Vec::new();
        while !cursor.rest().is_empty() {
            let start = cursor.at;
            cursor.eat(&self.spaced_prefix);
            cursor.take_while(|byte| !is_space(byte));
            paths.push(cursor.since(start));
            cursor.skip_space();
        }
        paths
    }

    /// Adds a directory of `-m` or `MAKESYSPATH`, resolving a leading `.../`.
    pub fn add_system_directory(&mut self, directory: &[u8]) {
        let directory = match directory.strip_prefix(b".../") {
            Some(wanted) => self.find_upwards(wanted),
            None => Some(directory.to_vec()),
        };
        let path = &mut self.system_path;
        path.extend(directory.filter(|directory| !directory.is_empty() && !path.contains(directory)));
    }

    /// The nearest directory of this name above `.CURDIR`, or the one that holds a file of this name.
    fn find_upwards(&self, wanted: &[u8]) -> Option<Vec<u8>> {
        let mut base = &self.start[..];
        loop {
            let path = join_path(base, wanted);
            match self.host.stat(&path) {
                Some(file) if file.is_directory => return Some(path),
                Some(_) => return split_path(&path).0.map(<[u8]>::to_vec),
                None => base = split_path(base).0?,
            }
        }
    }

    /// Looks for a file such as `sys.mk` in the system directories.
    pub fn find_system_makefile(&self, name: &[u8]) -> Option<Vec<u8>> {
        self.first_file(&self.system_path, name)
    }

    /// Looks for a makefile of `-f` or `.depend`: in `.CURDIR`, `.OBJDIR`, then `-I` and system directories.
    pub fn find_makefile(&self, name: &[u8]) -> Option<Vec<u8>> {
        let moved = self.start != self.objects;
        let here = if moved { vec![self.start.clone(), self.objects.clone()] } else { vec![Vec::new()] };
        self.first_file(&[&here[..], &self.include_path, &self.system_path].concat(), name)
    }

    /// An empty directory is the working one.
    pub(crate) fn first_file(&self, directories: &[Vec<u8>], name: &[u8]) -> Option<Vec<u8>> {
        let mut paths = directories.iter().map(|directory| resolve(directory, name));
        paths.find(|path| self.host.stat(path).is_some_and(|file| !file.is_directory))
    }

    /// Where a makefile of this suffix is looked for when the makefile `from` includes it.
    pub(crate) fn include_directories(
        &self,
        style: IncludeStyle,
        from: &[u8],
        suffix: Option<usize>,
    ) -> Vec<Vec<u8>> {
        let mut here = vec![Vec::new()];
        if self.start != self.objects {
            here.push(self.start.clone());
        }
        let beside = match split_path(from).0 {
            Some([]) => vec![b"/".to_vec()],
            directory => Vec::from_iter(directory.map(<[u8]>::to_vec)),
        };
        let near = match style {
            IncludeStyle::System => return [self.system_path.clone(), here].concat(),
            IncludeStyle::Plain if self.dialect.syntax.includes_from_here_first => [here, beside].concat(),
            _ => [beside, here].concat(),
        };
        [&near[..], &self.include_path, &self.directories_for(suffix), &self.system_path].concat()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum IncludeStyle {
    /// `"file"`
    Project,
    /// `<file>`
    System,
    /// `include file`
    Plain,
}

/// The path of `name`, as seen from `directory`. An empty directory is the working one.
pub(crate) fn resolve(directory: &[u8], name: &[u8]) -> Vec<u8> {
    if directory.is_empty() || name.starts_with(b"/") { name.to_vec() } else { join_path(directory, name) }
}
