//! Searching what a job read for signs that it used a variable or a time. Each blob is searched once.

use std::collections::{BTreeSet, HashMap};
use std::io::{self, Read};
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use aho_corasick::AhoCorasick;
use parking_lot::Mutex;
use sha2::{Digest as _, Sha256};

use crate::loader_cache::Table;
use crate::root::Root;
use crate::variables::{DESCRIPTORS, OF_FLAGS, is_in_word, matches, usual};
use crate::{Digest, Ignored, digest_of};

/// A file with a NUL among its first bytes is no script or source.
const HEAD_BYTES: u64 = 512;
const WINDOW_BYTES: u64 = 1 << 20;
/// Longer than any name that is looked for.
const CONTEXT_BYTES: usize = 256;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Marks: u32 {
        /// A source asks the preprocessor for a file's time.
        const ASKS_TIME = 1;
        /// gcc takes two such headers for one if their bytes and times are equal.
        const INCLUDED_ONCE = 1 << 1;
        /// clang's precompiled header, which holds the times of its sources.
        const PRECOMPILED = 1 << 2;
        /// A script compares times or owners.
        const COMPARES = 1 << 3;
        /// A script names a variable in which bash tells the user or the host.
        const ASKS_WHO = 1 << 4;
        /// A script lists its variables, or a zip archive may hold code that names any.
        const ANY_VARIABLE = 1 << 5;
        const AWK_VARIABLES = 1 << 6;
        /// A source asks for its own name, or for a function's with its types.
        const NAMES_FILE = 1 << 7;
        const NAMES_FUNCTION = 1 << 8;
        /// An assembler's source has a table of lines.
        const NUMBERS_FILES = 1 << 9;
        /// It names the loader's cache. Only this mark is looked for in binaries too.
        const LOADER_CACHE = 1 << 10;
    }
}

/// Each counts only as a whole word.
const SIGNS: &[(Marks, &[&str])] = &[
    (Marks::ASKS_TIME, &["__TIMESTAMP__", "GCC dependency", "clang dependency"]),
    (Marks::INCLUDED_ONCE, &["pragma once", "#import"]),
    (
        Marks::COMPARES,
        &["-nt", "-ot", "test -G", "test -N", "test -O", "[ -G", "[ -N", "[ -O", "! -G", "! -N", "! -O"],
    ),
    (Marks::ASKS_WHO, &["UID", "EUID", "GROUPS", "HOSTNAME", "MACHTYPE"]),
    (
        Marks::ANY_VARIABLE,
        &["set |", "set|", "set >", "set>", "(set)", "`set`", "export -p", "export >", "export |"],
    ),
    (Marks::ANY_VARIABLE, &["declare -p", "declare -x", "compgen", "${!", "in ENVIRON"]),
    (Marks::AWK_VARIABLES, &["ENVIRON"]),
    (
        Marks::NAMES_FILE,
        &["__FILE__", "__BASE_FILE__", "__builtin_FILE", "source_location", "__builtin_source_location"],
    ),
    (Marks::NAMES_FUNCTION, &["__PRETTY_FUNCTION__"]),
    (Marks::NUMBERS_FILES, &[".file 0", ".file 1", ".file\t0", ".file\t1"]),
    (Marks::LOADER_CACHE, &["ld.so.cache"]),
];

/// Ways to use a variable, or a descriptor, without naming it.
const ALIASES: &[(&[u8], &[&str])] = &[
    (b"OLDPWD", &["cd -;", "cd - ", "cd -\n", "~-"]),
    (b"HOME", &[" ~/", "\t~/", "=~/", ":~/", " ~ ", " ~;", " ~\n"]),
    (DESCRIPTORS, &["/dev/fd/", "/proc/self/fd/", "&3", "&4", "&5", "&6", "&7", "&8", "&9"]),
];

#[derive(Debug, Default)]
pub struct Scan {
    pub is_binary: bool,
    pub marks: Marks,
    /// The variables outside the key that text names. In a binary, only those that the user added to the list.
    pub names: BTreeSet<Vec<u8>>,
    /// The usual ones, or their patterns, that stand anywhere in a binary. Not every language ends its strings, and
    /// linkers merge them, so a name need not be a word there.
    pub fragments: BTreeSet<Vec<u8>>,
}

enum Meaning {
    Mark(Marks),
    Alias(&'static [u8]),
    Usual(&'static str),
    Added(String),
}

/// Names that are sought in many blobs.
pub(crate) struct Names<'n> {
    pub list: Vec<&'n [u8]>,
    digest: Digest,
}

impl<'n> Names<'n> {
    pub fn new(list: Vec<&'n [u8]>) -> Self {
        Self { digest: digest_of(&list), list }
    }
}

pub struct Scanner {
    ignored: Ignored,
    searcher: OnceLock<Option<(AhoCorasick, Vec<Meaning>)>>,
    /// Each with whether it is of the whole blob.
    scans: Mutex<HashMap<Digest, (Arc<Scan>, bool)>>,
    /// Whether a blob holds a root, by a digest of both.
    roots: Mutex<HashMap<Digest, bool>>,
    /// The place of a name in a list that a blob holds, by a digest of both.
    names: Mutex<HashMap<Digest, Option<usize>>>,
    libraries: Mutex<HashMap<Digest, Arc<Table>>>,
}

impl Scanner {
    pub fn new(ignored: Ignored) -> Self {
        Self {
            ignored,
            searcher: OnceLock::new(),
            scans: Mutex::default(),
            roots: Mutex::default(),
            names: Mutex::default(),
            libraries: Mutex::default(),
        }
    }

    pub fn ignored(&self) -> &Ignored {
        &self.ignored
    }

    pub(crate) fn text(&self, text: &[u8]) -> Option<Scan> {
        let mut scan = Scan::default();
        self.search(text, 0..text.len(), &mut scan)?;
        Some(scan)
    }

    /// Without `whole`, a binary is known only by its first bytes. None if the bytes cannot be had.
    pub(crate) fn blob<R: Read>(
        &self,
        digest: &Digest,
        whole: bool,
        open: impl FnOnce() -> Option<R>,
    ) -> Option<Arc<Scan>> {
        if let Some((scan, _)) = self.scans.lock().get(digest).filter(|(_, is_whole)| *is_whole || !whole) {
            return Some(scan.clone());
        }
        let mut bytes = open()?;
        let head = read_head(&mut bytes).ok()?;
        let mut scan = Scan { is_binary: is_binary(&head), ..Scan::default() };
        scan.marks.set(Marks::PRECOMPILED, head.starts_with(b"CPCH"));
        scan.marks.set(Marks::ANY_VARIABLE, head.starts_with(b"PK\x03\x04"));
        if scan.is_binary && !whole {
            return Some(self.scans.lock().entry(*digest).or_insert((Arc::new(scan), false)).0.clone());
        }
        each_window_of(digest, head.chain(bytes), CONTEXT_BYTES, |window, new| {
            self.search(window, new, &mut scan)
        })?;
        let scan = Arc::new(scan);
        self.scans.lock().insert(*digest, (scan.clone(), true));
        Some(scan)
    }

    /// None if the bytes cannot be had.
    pub(crate) fn has_root<R: Read>(
        &self,
        digest: &Digest,
        root: Root<'_>,
        open: impl FnOnce() -> Option<R>,
    ) -> Option<bool> {
        let name = digest_of([digest, root.0]);
        if let Some(&known) = self.roots.lock().get(&name) {
            return Some(known);
        }
        let mut is_found = false;
        each_window_of(digest, open()?, root.0.len() + CONTEXT_BYTES, |window, _| {
            is_found |= root.is_in(window);
            Some(())
        })?;
        Some(*self.roots.lock().entry(name).or_insert(is_found))
    }

    /// The place among `names` of one that stands anywhere in the blob. None if the bytes cannot be had.
    pub(crate) fn first_name<R: Read>(
        &self,
        digest: &Digest,
        names: &Names<'_>,
        open: impl FnOnce() -> Option<R>,
    ) -> Option<Option<usize>> {
        let key = digest_of([digest, &names.digest]);
        // Jobs that are looked up together ask about the same compiler, so the others wait for the first.
        let mut known = self.names.lock();
        if let Some(&found) = known.get(&key) {
            return Some(found);
        }
        let searcher = AhoCorasick::new(&names.list).ok()?;
        let mut found = None;
        each_window_of(digest, open()?, searcher.max_pattern_len(), |window, _| {
            found = found.or_else(|| Some(searcher.find(window)?.pattern().as_usize()));
            Some(())
        })?;
        Some(*known.entry(key).or_insert(found))
    }

    /// What the loader's cache with this digest says.
    pub(crate) fn libraries<R: Read>(
        &self,
        digest: &Digest,
        open: impl FnOnce() -> Option<R>,
    ) -> Option<Arc<Table>> {
        let mut tables = self.libraries.lock();
        if !tables.contains_key(digest) {
            tables.insert(*digest, Table::read(digest, open()?)?.into());
        }
        tables.get(digest).cloned()
    }

    /// Notes what starts in the part `new` of `window`.
    fn search(&self, window: &[u8], new: Range<usize>, scan: &mut Scan) -> Option<()> {
        let (searcher, meanings) = self.searcher.get_or_init(|| self.build()).as_ref()?;
        for found in searcher.find_overlapping_iter(window).filter(|found| new.contains(&found.start())) {
            let (before, from) = window.split_at(found.start());
            let starts_word = before.last().is_none_or(|&byte| !is_in_word(byte));
            let word = &from[..from.iter().position(|&byte| !is_in_word(byte)).unwrap_or(from.len())];
            match &meanings[found.pattern().as_usize()] {
                Meaning::Usual(pattern) if scan.is_binary => {
                    scan.fragments.insert(pattern.as_bytes().to_vec());
                }
                Meaning::Added(pattern) if scan.is_binary => {
                    let is_string = matches!(from.get(word.len()), Some(0 | b'='));
                    if is_string
                        && matches(pattern.as_bytes(), word)
                        && (starts_word || !pattern.ends_with('*'))
                    {
                        scan.names.insert(word.to_vec());
                    }
                }
                Meaning::Mark(Marks::LOADER_CACHE) => scan.marks |= Marks::LOADER_CACHE,
                _ if scan.is_binary => {}
                Meaning::Mark(mark) => {
                    let is_cut = |inner: u8, outer: Option<&u8>| {
                        (is_in_word(inner) || inner == b'-') && outer.is_some_and(|&byte| is_in_word(byte))
                    };
                    if !is_cut(from[0], before.last())
                        && !is_cut(from[found.len() - 1], from.get(found.len()))
                    {
                        scan.marks |= *mark;
                    }
                }
                Meaning::Alias(name) => {
                    scan.names.insert(name.to_vec());
                }
                Meaning::Usual(pattern) => scan.names.extend(named(pattern, word, starts_word)),
                Meaning::Added(pattern) => scan.names.extend(named(pattern, word, starts_word)),
            }
        }
        Some(())
    }

    /// None for patterns of the user's that cannot be searched for. Then nothing is stored.
    fn build(&self) -> Option<(AhoCorasick, Vec<Meaning>)> {
        let mut entries: Vec<(&str, Meaning)> = Vec::new();
        for (mark, signs) in SIGNS {
            entries.extend(signs.iter().map(|&sign| (sign, Meaning::Mark(*mark))));
        }
        for (name, aliases) in ALIASES {
            entries.extend(aliases.iter().map(|&alias| (alias, Meaning::Alias(name))));
        }
        // `_` is everywhere, and only its value can show that it was used.
        for pattern in usual().chain(OF_FLAGS.iter().copied()).filter(|&pattern| pattern != "_") {
            entries.push((pattern.trim_end_matches('*'), Meaning::Usual(pattern)));
        }
        for pattern in &self.ignored.more {
            entries.push((pattern.trim_end_matches('*'), Meaning::Added(pattern.clone())));
        }
        let (needles, meanings): (Vec<_>, Vec<_>) = entries.into_iter().unzip();
        let are_sound = needles.iter().all(|needle| (1..CONTEXT_BYTES).contains(&needle.len()));
        Some((AhoCorasick::new(needles).ok().filter(|_| are_sound)?, meanings))
    }
}

fn named(pattern: &str, word: &[u8], starts_word: bool) -> Option<Vec<u8>> {
    (starts_word && matches(pattern.as_bytes(), word)).then(|| word.to_vec())
}

pub(crate) fn read_head(bytes: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut head = Vec::new();
    bytes.take(HEAD_BYTES).read_to_end(&mut head).map(|_| head)
}

pub(crate) fn is_binary(head: &[u8]) -> bool {
    head.contains(&0) || is_archive(head)
}

pub(crate) fn is_archive(head: &[u8]) -> bool {
    head.starts_with(b"!<arch>\n") || head.starts_with(b"!<thin>\n")
}

/// Gives `each` all the bytes in turn: a window, and the part of it that is new. There are `context` bytes on
/// both sides of that part, as far as the file has them.
pub(crate) fn each_window(
    mut bytes: impl Read,
    context: usize,
    mut each: impl FnMut(&[u8], Range<usize>) -> Option<()>,
) -> Option<()> {
    let mut window = Vec::new();
    let mut start = 0;
    loop {
        let wanted = WINDOW_BYTES + 2 * context as u64;
        let count = bytes.by_ref().take(wanted).read_to_end(&mut window).ok()?;
        if (count as u64) < wanted {
            return each(&window, start..window.len());
        }
        let end = window.len() - context;
        each(&window, start..end)?;
        window.drain(..end - context);
        start = context;
    }
}

/// The same for a blob. None too if the bytes turn out not to be the digest's.
fn each_window_of(
    digest: &Digest,
    bytes: impl Read,
    context: usize,
    mut each: impl FnMut(&[u8], Range<usize>) -> Option<()>,
) -> Option<()> {
    let mut hash = Sha256::new();
    each_window(bytes, context, |window, new| {
        hash.update(&window[new.clone()]);
        each(window, new)
    })?;
    (hash.finalize().as_slice() == digest).then_some(())
}

/// Whether no member of an archive has a date.
pub(crate) fn is_undated_archive(mut bytes: impl Read) -> Option<bool> {
    let mut magic = [0; 8];
    bytes.read_exact(&mut magic).ok()?;
    let mut header = [0; 60];
    while bytes.read_exact(&mut header).is_ok() {
        let name = header[..16].trim_ascii();
        let date = &header[16..28];
        let size = header[48..58].trim_ascii();
        if date.iter().any(|byte| !b"0 ".contains(byte)) {
            return Some(false);
        }
        let size: u64 = str::from_utf8(size).ok()?.parse().ok()?;
        // A thin archive holds only its tables.
        if &magic == b"!<arch>\n" || matches!(name, b"/" | b"//" | b"/SYM64/") {
            io::copy(&mut bytes.by_ref().take(size + size % 2), &mut io::sink()).ok()?;
        }
    }
    Some(true)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn scan(more: &[&str], bytes: &[u8]) -> Arc<Scan> {
        let more = more.iter().map(|name| name.to_string()).collect();
        let scanner = Scanner::new(Ignored { more, except: Vec::new() });
        scanner.blob(&Sha256::digest(bytes).into(), true, || Some(bytes)).unwrap()
    }

    fn set(names: &[&str]) -> BTreeSet<Vec<u8>> {
        names.iter().map(|name| name.as_bytes().to_vec()).collect()
    }

    #[test]
    fn text_names_a_variable_only_by_a_whole_word() {
        let found =
            scan(&["CI_*"], b"echo ${USER} $SSH_TTY PCI_BUS $CI_JOB TERMINAL MY_HOME ~/x; unset > a; x-nt");
        assert_eq!(found.names, set(&["CI_JOB", "HOME", "SSH_TTY", "USER"]));
        assert_eq!(found.marks, Marks::empty());
        assert_eq!(scan(&[], b"[ a -nt b ] && set | sort").marks, Marks::COMPARES | Marks::ANY_VARIABLE);
    }

    #[test]
    fn a_binary_may_hold_a_name_inside_another_string() {
        let found = scan(&["PATH", "CI_*"], b"\0onlyUSERname\0XPATH\0PCI_BUS\0");
        assert_eq!((&found.fragments, &found.names), (&set(&["USER"]), &set(&["PATH"])));
    }

    #[test]
    fn a_name_is_found_wherever_a_window_ends() {
        let first_end = WINDOW_BYTES as usize + CONTEXT_BYTES;
        for offset in [first_end - 5, first_end - 1, first_end, first_end + CONTEXT_BYTES - 2] {
            let bytes = [vec![b' '; offset], b"LOGNAME xLINES".to_vec(), vec![b' '; 1000]].concat();
            assert_eq!(scan(&[], &bytes).names, set(&["LOGNAME"]), "at {offset}");
        }
    }

    #[test]
    fn bytes_that_are_not_the_digests_give_no_scan() {
        assert!(Scanner::new(Ignored::default()).blob(&[0; 32], true, || Some(&b"text"[..])).is_none());
    }

    #[test]
    fn one_dated_member_dates_an_archive() {
        let member = |date| format!("{:16}{date:<12}{:20}{:<10}`\nabc\n", "a.o/", "", 3);
        let undated = |dates: [u32; 2]| {
            is_undated_archive(format!("!<arch>\n{}", dates.map(member).concat()).as_bytes()).unwrap()
        };
        assert!(undated([0, 0]) && !undated([0, 1_000_000_000]));
    }
}
