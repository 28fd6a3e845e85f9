//! Which names there are in each directory, for the search for implicit rules.
//!
//! That search asks for hundreds of files that are not there. A directory that is asked about often is listed once.

use std::hash::BuildHasher;
use std::io::ErrorKind;

use bstr::ByteSlice;
use ferry_makefile::Graph;
use foldhash::fast::RandomState;
use foldhash::{HashMap, HashSet};

use crate::local::listing::each_name;
use crate::split_directory;

/// Listing this many names costs about as much as asking for one.
const NAMES_PER_QUESTION: usize = 8;
const QUESTIONS_BEFORE_LISTING: usize = 4;

#[derive(Default)]
struct Names {
    /// Each ends in a NUL.
    text: Vec<u8>,
    /// The hash of each name's last extension.
    extensions: HashSet<u64>,
    last_extension: u64,
    count: usize,
}

#[derive(Default)]
struct Directory {
    /// Those that the makefile has.
    named: Names,
    /// `None` until it is listed, and if it cannot be.
    on_disk: Option<Names>,
    /// Of the names on the disk, once one is asked for.
    hashes: Option<HashSet<u64>>,
    questions: usize,
    /// How many names it had when it was last listed.
    size: usize,
    generation: u64,
}

#[derive(Default)]
pub(super) struct Directories {
    by_name: HashMap<Vec<u8>, usize>,
    all: Vec<Directory>,
    /// The one that was last asked for. Makefiles name a directory's files together.
    last: Option<(Vec<u8>, usize)>,
    hasher: RandomState,
    nodes_seen: usize,
    generation: u64,
}

pub(super) fn extension(name: &[u8]) -> Option<&[u8]> {
    name.rfind_byte(b'.').map(|dot| &name[dot..])
}

impl Names {
    fn add(&mut self, name: &[u8], hasher: &RandomState) {
        self.text.extend_from_slice(name);
        self.text.push(0);
        self.count += 1;
        let hash = hasher.hash_one(extension(name));
        if std::mem::replace(&mut self.last_extension, hash) != hash {
            self.extensions.insert(hash);
        }
    }

    fn each(&self) -> impl Iterator<Item = &[u8]> {
        self.text.split(|&byte| byte == 0).take(self.count)
    }

    fn has_any(&self, prefix: &[u8], suffix: &[u8], hasher: &RandomState) -> bool {
        if extension(suffix).is_some_and(|last| !self.extensions.contains(&hasher.hash_one(Some(last)))) {
            return false;
        }
        let ending = [suffix, b"\0"].concat();
        self.text.find_iter(&ending).any(|end| {
            let start = self.text[..end].rfind_byte(0).map_or(0, |zero| zero + 1);
            self.text[start..end].starts_with(prefix)
        })
    }
}

impl Directory {
    fn list(&mut self, name: &[u8], hasher: &RandomState) {
        let mut names = Names::default();
        let listed = each_name(if name.is_empty() { b"." } else { name }, |name| names.add(name, hasher));
        self.size = names.count;
        // A directory that cannot be listed may still be searched.
        let is_known = listed
            .err()
            .is_none_or(|error| matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory));
        self.on_disk = is_known.then_some(names);
        self.questions = 0;
    }
}

impl Directories {
    /// Each listing has to be earned again.
    pub fn forget_disk(&mut self) {
        self.generation += 1;
    }

    fn index(&mut self, name: &[u8]) -> usize {
        let index = match &self.last {
            Some((last, index)) if last == name => *index,
            _ => self.by_name.get(name).copied().unwrap_or_else(|| {
                self.by_name.insert(name.to_vec(), self.all.len());
                self.all.push(Directory::default());
                self.all.len() - 1
            }),
        };
        let last = self.last.get_or_insert_default();
        name.clone_into(&mut last.0);
        last.1 = index;
        let directory = &mut self.all[index];
        if std::mem::replace(&mut directory.generation, self.generation) != self.generation {
            directory.on_disk = None;
            directory.hashes = None;
            directory.questions = 0;
        }
        index
    }

    pub fn exists(&mut self, file: &[u8]) -> bool {
        let (name, base) = split_directory(file);
        let index = self.index(name);
        let directory = &mut self.all[index];
        if directory.on_disk.is_none() {
            directory.questions += 1;
            if directory.questions > QUESTIONS_BEFORE_LISTING + directory.size / NAMES_PER_QUESTION {
                directory.list(name, &self.hasher);
            }
        }
        if let Some(names) = directory.on_disk.as_ref().filter(|_| !base.is_empty()) {
            if !names.extensions.contains(&self.hasher.hash_one(extension(base))) {
                return false;
            }
            let hashes = || names.each().map(|name| self.hasher.hash_one(name)).collect();
            if !directory.hashes.get_or_insert_with(hashes).contains(&self.hasher.hash_one(base)) {
                return false;
            }
        }
        rustix::fs::lstat(file).is_ok()
    }

    /// How many names a directory had when it was last listed.
    pub fn size(&mut self, name: &[u8]) -> usize {
        let index = self.index(name);
        self.all[index].size
    }

    /// Takes in the names that the graph has gained. True if any of them is not on the disk.
    pub fn catch_up(&mut self, graph: &Graph) -> bool {
        let is_first = self.nodes_seen == 0;
        let mut has_news = is_first;
        for node in graph.ids_from(std::mem::replace(&mut self.nodes_seen, graph.node_count())) {
            let (name, base) = split_directory(graph.name(node));
            let index = self.index(name);
            self.all[index].named.add(base, &self.hasher);
            has_news = has_news || !self.exists(graph.name(node));
        }
        has_news
    }

    /// Whether the disk or the graph may have a name in this directory that starts and ends so.
    pub fn may_have(&mut self, name: &[u8], prefix: &[u8], suffix: &[u8]) -> bool {
        let index = self.index(name);
        let directory = &mut self.all[index];
        if directory.on_disk.is_none() {
            directory.list(name, &self.hasher);
        }
        directory.named.has_any(prefix, suffix, &self.hasher)
            || directory.on_disk.as_ref().is_none_or(|names| names.has_any(prefix, suffix, &self.hasher))
    }
}
