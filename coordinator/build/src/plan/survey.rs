//! Which suffixes occur in each directory, among its files and among the makefile's names.
//!
//! Inference thinks of a dozen files for each target, and nearly all are absent. One listing rules them
//! out for a whole directory, where each would otherwise cost a system call.

use std::os::unix::ffi::OsStrExt;

use ferry_makefile::{Graph, NodeId};
use foldhash::HashMap;

use crate::{path, split_directory};

/// A directory is listed only after this many searches in it: it may be huge and hold one source.
const SEARCHES_BEFORE_LISTING: u32 = 3;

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

#[derive(Clone, Copy, Default)]
pub(super) struct Presence {
    pub named: Suffixes,
    pub on_disk: Suffixes,
}

#[derive(Default)]
struct Directory {
    named: Suffixes,
    on_disk: Option<Suffixes>,
    searches: u32,
}

/// How a suffix shows in a file's name.
struct Spelling {
    suffix: usize,
    start: &'static [u8],
    end: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Survey {
    /// By their last byte.
    spellings: HashMap<u8, Vec<Spelling>>,
    /// Some suffix holds a slash or is empty, so a directory's names do not tell.
    is_useless: bool,
    directories: HashMap<Vec<u8>, Directory>,
    nodes_seen: usize,
}

impl Survey {
    /// With `tilde_is_sccs`, `.c~` stands for `s.NAME.c`.
    pub fn new(suffixes: &[Vec<u8>], tilde_is_sccs: bool) -> Survey {
        let mut survey = Survey::default();
        for (suffix, text) in suffixes.iter().enumerate() {
            let (start, end) = match text.strip_suffix(b"~").filter(|_| tilde_is_sccs) {
                Some(end) => (&b"s."[..], end.to_vec()),
                None => (&b""[..], text.clone()),
            };
            match end.last().filter(|_| !end.contains(&b'/')) {
                Some(&last) => {
                    survey.spellings.entry(last).or_default().push(Spelling { suffix, start, end })
                }
                None => survey.is_useless = true,
            }
        }
        survey
    }

    pub fn forget_disk(&mut self) {
        self.directories
            .values_mut()
            .for_each(|directory| (directory.on_disk, directory.searches) = (None, 0));
    }

    /// What may lie beside `name`.
    pub fn around(&mut self, name: &[u8], graph: &Graph) -> Presence {
        if self.is_useless {
            return Presence { named: Suffixes::ALL, on_disk: Suffixes::ALL };
        }
        let Survey { spellings, directories, .. } = self;
        for node in std::mem::replace(&mut self.nodes_seen, graph.node_count())..graph.node_count() {
            let (directory, base) = split_directory(graph.name(NodeId::from_index(node)));
            note(spellings, base, &mut entry(directories, directory).named);
        }
        let name = split_directory(name).0;
        let directory = entry(directories, name);
        directory.searches += 1;
        if directory.on_disk.is_none() && directory.searches > SEARCHES_BEFORE_LISTING {
            directory.on_disk = Some(list(spellings, name));
        }
        Presence { named: directory.named, on_disk: directory.on_disk.unwrap_or(Suffixes::ALL) }
    }
}

fn entry<'a>(directories: &'a mut HashMap<Vec<u8>, Directory>, name: &[u8]) -> &'a mut Directory {
    if !directories.contains_key(name) {
        directories.insert(name.to_vec(), Directory::default());
    }
    directories.get_mut(name).expect("it was just put in")
}

fn note(spellings: &HashMap<u8, Vec<Spelling>>, base: &[u8], found: &mut Suffixes) {
    for spelling in base.last().and_then(|last| spellings.get(last)).into_iter().flatten() {
        if !found.may_hold(spelling.suffix)
            && base.ends_with(&spelling.end)
            && base.starts_with(spelling.start)
        {
            found.add(spelling.suffix);
        }
    }
}

fn list(spellings: &HashMap<u8, Vec<Spelling>>, directory: &[u8]) -> Suffixes {
    let mut found = Suffixes::default();
    let listed = std::fs::read_dir(path(if directory.is_empty() { b"." } else { directory })).and_then(
        |mut entries| {
            entries.try_for_each(|entry| {
                entry.map(|entry| note(spellings, entry.file_name().as_bytes(), &mut found))
            })
        },
    );
    // A directory that cannot be listed may still be searched.
    if listed.is_err_and(|error| error.kind() != std::io::ErrorKind::NotFound) {
        Suffixes::ALL
    } else {
        found
    }
}
