//! Which suffixes occur in each directory, among its files and among the makefile's names.
//!
//! Inference thinks of a dozen files for each target, and nearly all are absent. One listing rules them
//! out for a whole directory, where each would otherwise cost a system call.

use std::io;

use ferry_makefile::Graph;
use foldhash::HashMap;

use super::endings::Endings;
use crate::local::listing::each_name;
use crate::split_directory;

/// A directory is listed only after this many searches in it: it may be huge and hold one source.
const SEARCHES_BEFORE_LISTING: u32 = 3;
/// Or at once, if the makefile names more files than this in it.
const NAMES_BEFORE_LISTING: u32 = 16;

/// A set of suffixes, which may hold more than was put in: those past the 63rd share a bit.
#[derive(Clone, Copy, Default)]
pub(super) struct Suffixes(u64);

impl Suffixes {
    pub const ALL: Suffixes = Suffixes(u64::MAX);

    pub fn add(&mut self, suffix: usize) {
        self.0 |= 1 << suffix.min(63);
    }

    pub fn may_hold(self, suffix: usize) -> bool {
        self.0 >> suffix.min(63) & 1 == 1
    }

    pub fn meets(self, other: Suffixes) -> bool {
        self.0 & other.0 != 0
    }
}

impl std::ops::BitOr for Suffixes {
    type Output = Suffixes;

    fn bitor(self, other: Suffixes) -> Suffixes {
        Suffixes(self.0 | other.0)
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Presence {
    pub named: Suffixes,
    pub on_disk: Suffixes,
}

#[derive(Default)]
struct Directory {
    named: Suffixes,
    names: u32,
    on_disk: Option<Suffixes>,
    searches: u32,
}

/// How the suffixes show in files' names.
#[derive(Default)]
struct Spellings {
    ends: Endings,
    /// For each suffix.
    starts: Vec<&'static [u8]>,
}

#[derive(Default)]
pub(super) struct Survey {
    spellings: Spellings,
    /// Some suffix holds a slash or is empty, so a directory's names do not tell.
    is_useless: bool,
    /// Whether there will be searches enough to pay for going through every name.
    pub is_wanted: bool,
    directories: Vec<Directory>,
    by_name: HashMap<Vec<u8>, usize>,
    /// The directory that was last asked for. Makefiles name a directory's files together.
    last: Option<(Vec<u8>, usize)>,
    nodes_seen: usize,
}

impl Survey {
    /// With `tilde_is_sccs`, `.c~` stands for `s.NAME.c`.
    pub fn new(suffixes: &[Vec<u8>], tilde_is_sccs: bool) -> Survey {
        let spellings = suffixes.iter().map(|text| match text.strip_suffix(b"~").filter(|_| tilde_is_sccs) {
            Some(end) => (&b"s."[..], end),
            None => (&b""[..], &text[..]),
        });
        let (starts, ends): (Vec<_>, Vec<_>) = spellings.unzip();
        Survey {
            is_useless: ends.iter().any(|end| end.is_empty() || end.contains(&b'/')),
            spellings: Spellings { ends: Endings::new(ends.into_iter()), starts },
            ..Survey::default()
        }
    }

    /// Scripts may run between any two searches from now on, so each listing has to be earned again.
    pub fn forget_disk(&mut self) {
        for directory in &mut self.directories {
            *directory = Directory { named: directory.named, ..Directory::default() };
        }
    }

    /// What may lie beside `name`.
    pub fn around(&mut self, name: &[u8], graph: &Graph) -> Presence {
        if self.is_useless || !self.is_wanted {
            return Presence { named: Suffixes::ALL, on_disk: Suffixes::ALL };
        }
        for node in graph.ids_from(std::mem::replace(&mut self.nodes_seen, graph.node_count())) {
            let (index, _, base) = self.place(graph.name(node));
            self.directories[index].names += 1;
            self.spellings.note(base, &mut self.directories[index].named);
        }
        let (index, name, _) = self.place(name);
        let directory = &mut self.directories[index];
        directory.searches += 1;
        if directory.on_disk.is_none()
            && (directory.searches > SEARCHES_BEFORE_LISTING || directory.names > NAMES_BEFORE_LISTING)
        {
            directory.on_disk = Some(self.spellings.list(name));
        }
        Presence { named: directory.named, on_disk: directory.on_disk.unwrap_or(Suffixes::ALL) }
    }

    /// The index and the name of a file's directory, and its own name there.
    fn place<'f>(&mut self, file: &'f [u8]) -> (usize, &'f [u8], &'f [u8]) {
        let (name, base) = split_directory(file);
        if let Some((_, index)) = self.last.as_ref().filter(|(last, _)| last == name) {
            return (*index, name, base);
        }
        let index = self.by_name.get(name).copied().unwrap_or_else(|| {
            self.by_name.insert(name.to_vec(), self.directories.len());
            self.directories.push(Directory::default());
            self.directories.len() - 1
        });
        let last = self.last.get_or_insert_default();
        name.clone_into(&mut last.0);
        last.1 = index;
        (index, name, base)
    }
}

impl Spellings {
    fn note(&self, base: &[u8], found: &mut Suffixes) {
        self.ends.of(base, |suffix| {
            if !found.may_hold(suffix) && base.starts_with(self.starts[suffix]) {
                found.add(suffix);
            }
        });
    }

    fn list(&self, directory: &[u8]) -> Suffixes {
        let mut found = Suffixes::default();
        match each_name(if directory.is_empty() { b"." } else { directory }, |name| {
            self.note(name, &mut found)
        }) {
            // A directory that cannot be listed may still be searched.
            Err(error) if error.kind() != io::ErrorKind::NotFound => Suffixes::ALL,
            _ => found,
        }
    }
}
