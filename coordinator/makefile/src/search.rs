//! `.PATH`: the directories in which files are looked for.
//!
//! Each directory is listed once, into one index from names to the directories that hold them. A lookup
//! then costs one probe, however long the path is.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;
use foldhash::{HashMap, HashSet};
use hashbrown::HashTable;

use crate::text::{Show, find, join_path};
use crate::{Host, Makefile, Origin};

type DirectoryId = u32;

#[derive(Clone, Debug, Default)]
pub(crate) struct SearchPath {
    order: Vec<DirectoryId>,
    rank: HashMap<DirectoryId, u32>,
}

impl SearchPath {
    pub fn is_empty(&self) -> bool {
        self.order.is_empty()
    }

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
    fn add_listing(&mut self, host: &mut dyn Host, name: &[u8], directory: DirectoryId) -> bool {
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

#[derive(Default)]
pub(crate) struct Search {
    directories: Vec<Vec<u8>>,
    ids: HashMap<Vec<u8>, DirectoryId>,
    index: Index,
    /// Set while the index may be out of date: how many lookups have gone to the disk instead.
    misses: Option<usize>,
    general: SearchPath,
    /// `.CURDIR`, if it is not the working directory.
    source: SearchPath,
    here_last: bool,
    /// The working directory before the makefile ran any command; see `exists`.
    here: Option<HashSet<Vec<u8>>>,
    pub reading_is_over: bool,
}

impl Search {
    pub fn names(&self, path: &SearchPath) -> impl Iterator<Item = &[u8]> {
        path.order.iter().map(|&directory| &self.directories[directory as usize][..])
    }

    fn paths<'s>(&'s self, of_suffix: Option<&'s SearchPath>) -> impl Iterator<Item = &'s SearchPath> {
        let source = |now: bool| now.then_some(&self.source);
        [source(!self.here_last), of_suffix, Some(&self.general), source(self.here_last)]
            .into_iter()
            .flatten()
    }

    fn open(&mut self, host: &mut dyn Host, name: &[u8]) -> Option<DirectoryId> {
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
    fn refresh(&mut self, host: &mut dyn Host) {
        if self
            .misses
            .is_some_and(|misses| misses > self.index.entries.len() / 4 + 4 * self.directories.len())
        {
            (self.index, self.misses) = (Index::default(), None);
            for (name, id) in self.directories.iter().zip(0..) {
                self.index.add_listing(host, name, id);
            }
        }
    }

    /// The file in the first directory of `path` that has it, and how many calls to the disk that took.
    fn find_in(
        &self,
        host: &mut dyn Host,
        path: &SearchPath,
        name: &[u8],
        calls: &mut usize,
    ) -> Option<Vec<u8>> {
        if path.is_empty() {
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

impl Makefile {
    /// Where a file is: here, or along the path, in the order that `.DOTLAST` asks for.
    pub fn find_file(&mut self, name: &[u8], suffix: Option<usize>) -> Option<Vec<u8>> {
        let here = |makefile: &mut Makefile| makefile.host.stat(name).map(|_| name.to_vec());
        if self.search.here_last {
            self.find_elsewhere(name, suffix).or_else(|| here(self))
        } else {
            here(self).or_else(|| self.find_elsewhere(name, suffix))
        }
    }

    /// As `find_file`, but never looks in the working directory. Free when there is no path.
    pub fn find_elsewhere(&mut self, name: &[u8], suffix: Option<usize>) -> Option<Vec<u8>> {
        if self.search.directories.is_empty() || matches!(name, [] | [b'/', ..]) {
            return None;
        }
        let name = match name.strip_prefix(b"./") {
            Some(_) if !self.options.dialect.names.searches_dot_slash => return None,
            Some(plain) if !plain.is_empty() && !plain.contains(&b'/') => plain,
            _ => name,
        };
        self.search.refresh(&mut *self.host);
        let mut calls = 0;
        let Makefile { search, suffixes, host, .. } = self;
        let own = suffix.and_then(|suffix| suffixes.list.get(suffix)).map(|suffix| &suffix.path);
        let found = search.paths(own).find_map(|path| search.find_in(&mut **host, path, name, &mut calls));
        if let Some(misses) = &mut self.search.misses {
            *misses += calls;
        }
        self.debug(b'd', || {
            format!("search for {}: {}", Show(name), Show(found.as_deref().unwrap_or(b"not found")))
        });
        found
    }

    /// Whether `.DOTLAST` puts the working directory after the path.
    pub fn searches_here_last(&self) -> bool {
        self.search.here_last
    }

    /// Every directory of `.PATH`, `.PATH.suffix` and `VPATH`, with `.CURDIR` if it is not `.OBJDIR`.
    pub fn search_directories(&self) -> Vec<Vec<u8>> {
        let mut all = SearchPath::default();
        let own = self.suffixes().iter().map(|suffix| &suffix.path);
        self.search
            .paths(None)
            .chain(own)
            .flat_map(|path| &path.order)
            .for_each(|&directory| all.push(directory));
        self.search.names(&all).map(<[u8]>::to_vec).collect()
    }

    /// The directories, other than the working one, in which a file of this suffix is looked for.
    pub(crate) fn directories_for(&self, suffix: Option<usize>) -> Vec<Vec<u8>> {
        let own = suffix.map(|suffix| &self.suffixes()[suffix].path);
        self.search.paths(own).flat_map(|path| self.search.names(path)).map(<[u8]>::to_vec).collect()
    }

    /// Drops the remembered listings, after commands may have changed the directories.
    pub fn forget_listings(&mut self) {
        self.search.misses = Some(0);
        self.search.here = None;
    }

    /// Adds to `.PATH` or `.PATH.suffix`. False if there is no such directory.
    pub(crate) fn add_to_path(&mut self, directory: &[u8], suffix: Option<usize>) -> bool {
        if directory == b".DOTLAST" {
            self.search.here_last = true;
            return true;
        }
        let Some(id) = self.search.open(&mut *self.host, directory) else { return false };
        self.path_mut(suffix).push(id);
        true
    }

    pub(crate) fn clear_path(&mut self, suffix: Option<usize>) {
        *self.path_mut(suffix) = SearchPath::default();
        self.search.here_last &= suffix.is_some();
    }

    fn path_mut(&mut self, suffix: Option<usize>) -> &mut SearchPath {
        match suffix {
            Some(suffix) => &mut self.suffixes.list[suffix].path,
            None => &mut self.search.general,
        }
    }

    /// Sets the variable `.PATH`.
    pub(crate) fn publish_path(&mut self) {
        let here = [&b"."[..], &self.start_directory];
        let path = self.search.names(&self.search.general).filter(|name| !here.contains(name));
        let words: Vec<&[u8]> = if self.search.here_last {
            std::iter::once(&b".DOTLAST"[..]).chain(path).chain(here).collect()
        } else {
            here.into_iter().chain(path).collect()
        };
        self.set(b".PATH", &words.join(&b' '), Origin::Makefile);
    }

    /// After a change of `.OBJDIR` or `.CURDIR`.
    pub(crate) fn working_directory_changed(&mut self) {
        if !self.search.directories.is_empty() {
            self.forget_listings();
        }
        self.search.here = None;
        self.search.source = SearchPath::default();
        if self.start_directory != self.object_directory()
            && let Some(id) = self.search.open(&mut *self.host, &self.start_directory)
        {
            self.search.source.push(id);
        }
    }

    /// Notes what the working directory holds before a command of the makefile can change it.
    pub(crate) fn before_command(&mut self) {
        if self.options.dialect.names.exists_misses_new_files
            && !self.search.reading_is_over
            && self.search.here.is_none()
        {
            let mut names = HashSet::default();
            let listed = self.host.list(b".", &mut |name| _ = names.insert(name.to_vec()));
            self.search.here = listed.is_ok().then_some(names);
        }
    }

    /// `exists()`. As in bmake, a bare name that a `!=` command made while reading is not seen.
    pub(crate) fn exists(&mut self, name: &[u8]) -> bool {
        self.note_look_outside();
        match &self.search.here {
            Some(here)
                if !self.search.reading_is_over && !name.contains(&b'/') && !matches!(name, b"." | b"..") =>
            {
                here.contains(name) || self.find_elsewhere(name, None).is_some()
            }
            _ => self.find_file(name, None).is_some(),
        }
    }
}
