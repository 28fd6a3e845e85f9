//! The suffix rules in force, indexed by what they make, and the candidates of the search that is under way.

use ferry_makefile::{Dialect, Makefile, NodeId};
use foldhash::{HashMap, HashSet};

use super::endings::Endings;
use super::survey::{Suffixes, Survey};
use crate::split_directory;

/// More than any search with the usual rules thinks of.
const FEW_CANDIDATES: usize = 64;

/// A way to make a file: from the one with the suffix `from`, by the commands of `rule`.
#[derive(Clone, Copy)]
pub(super) struct Way {
    pub from: usize,
    pub rule: NodeId,
}

/// A target's name as the length of a stem, and the suffix that rules are to make of it.
pub(super) type Reading = (usize, Option<usize>);

/// A file that the search has thought of: the first `stem` bytes of the name, and a suffix.
#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub stem: usize,
    pub way: Way,
    /// The candidate that it would be made into; none if that is the target itself.
    pub serves: Option<usize>,
}

pub(super) struct Rules {
    pub suffixes: Vec<Vec<u8>>,
    endings: Endings,
    /// By the suffix of the target, each in the order of `.SUFFIXES`.
    ways: Vec<Vec<Way>>,
    /// For a target without a known suffix.
    bare_ways: Vec<Way>,
    /// For each suffix, all that a file of it could be made from, in any number of steps.
    origins: Vec<Suffixes>,
    bare_origins: Suffixes,
    /// Whether files may be elsewhere than their names say.
    pub has_path: bool,
    pub survey: Survey,
    /// The source and rule of each file in the middle of a chain, as the search for its end found them.
    pub links: HashMap<NodeId, (NodeId, NodeId)>,
    /// Kept for its memory.
    pub readings: Vec<Reading>,
    pub candidates: Vec<Candidate>,
    /// The suffixes of the candidates.
    proposed: Suffixes,
    /// The stems and suffixes of the candidates beyond the first few, which are quicker to go through.
    later: HashSet<(usize, usize)>,
    pub spelling: Vec<u8>,
    /// Steps of work that the makefile's budget has yet to hear of.
    pub effort: usize,
}

impl Rules {
    pub fn new(makefile: &Makefile) -> Rules {
        let suffixes: Vec<_> = makefile.suffixes.list.iter().map(|suffix| suffix.name.clone()).collect();
        let mut ways = vec![Vec::new(); suffixes.len()];
        let mut bare_ways = Vec::new();
        for transform in makefile.suffixes.transforms(&makefile.graph) {
            let way = Way { from: transform.from, rule: transform.rule };
            transform.to.map_or(&mut bare_ways, |to| &mut ways[to]).push(way);
        }
        if let Some(null) = makefile.suffixes.null {
            bare_ways.extend(&ways[null]);
        }
        let (links, readings, candidates, spelling) = Default::default();
        Rules {
            origins: ways.iter().map(|first| origins_by(first, &ways)).collect(),
            bare_origins: origins_by(&bare_ways, &ways),
            has_path: !makefile.paths.search_directories().is_empty(),
            survey: Survey::new(&suffixes, makefile.dialect().inference.tilde_is_sccs),
            endings: Endings::new(suffixes.iter().map(Vec::as_slice)),
            suffixes,
            ways,
            bare_ways,
            links,
            readings,
            candidates,
            proposed: Suffixes::default(),
            later: HashSet::default(),
            spelling,
            effort: 0,
        }
    }

    pub fn index_of(&self, suffix: &[u8]) -> Option<usize> {
        let mut found = None;
        self.endings.of(suffix, |known| found = found.or((self.suffixes[known] == suffix).then_some(known)));
        found
    }

    /// The first that the name ends with, from the position `start` in `.SUFFIXES`.
    pub fn suffix_of(&self, name: &[u8], start: usize) -> Option<usize> {
        let mut first = None;
        self.endings.of(name, |suffix| {
            if suffix >= start && first.is_none_or(|first| suffix < first) {
                first = Some(suffix);
            }
        });
        first
    }

    /// The files from which one rule would make `name`.
    pub fn direct_sources<'a>(&'a self, name: &'a [u8]) -> impl Iterator<Item = Vec<u8>> + 'a {
        let suffix = self.suffix_of(name, 0);
        let stem = &name[..name.len() - suffix.map_or(0, |suffix| self.suffixes[suffix].len())];
        self.ways_to(suffix).iter().map(move |way| [stem, &self.suffixes[way.from]].concat())
    }

    pub fn ways_to(&self, suffix: Option<usize>) -> &[Way] {
        suffix.map_or(&self.bare_ways, |suffix| &self.ways[suffix])
    }

    pub fn origins_of(&self, suffix: Option<usize>) -> Suffixes {
        suffix.map_or(self.bare_origins, |suffix| self.origins[suffix])
    }

    /// The suffixes that the name ends with, in the order of `.SUFFIXES`, from the `first`.
    pub fn suffixes_of(&self, name: &[u8], first: usize) -> impl Iterator<Item = usize> {
        let overlaps = self.endings.may_overlap(first);
        std::iter::successors(Some(first), move |&last| overlaps.then(|| self.suffix_of(name, last + 1))?)
    }

    pub fn start_search(&mut self) {
        if self.candidates.len() > FEW_CANDIDATES {
            self.later.clear();
        }
        self.candidates.clear();
        self.proposed = Suffixes::default();
    }

    pub fn propose(&mut self, stem: usize, suffix: Option<usize>, serves: Option<usize>) {
        for &way in suffix.map_or(&self.bare_ways, |suffix| &self.ways[suffix]) {
            let is_same = |known: &Candidate| known.stem == stem && known.way.from == way.from;
            let is_known =
                self.proposed.may_hold(way.from) && self.candidates.iter().take(FEW_CANDIDATES).any(is_same);
            let is_many = self.candidates.len() >= FEW_CANDIDATES;
            self.effort += 4 * usize::from(is_many);
            if !is_known && (!is_many || self.later.insert((stem, way.from))) {
                self.proposed.add(way.from);
                self.candidates.push(Candidate { stem, way, serves });
            }
        }
    }

    /// Writes a candidate's name into `spelling`. A suffix such as `.c~` stands for the SCCS file `s.NAME.c`.
    pub fn spell(&mut self, name: &[u8], candidate: Candidate, dialect: &Dialect) {
        let (stem, suffix) = (&name[..candidate.stem], &self.suffixes[candidate.way.from]);
        self.spelling.clear();
        let parts = match suffix.strip_suffix(b"~").filter(|_| dialect.inference.tilde_is_sccs) {
            Some(suffix) => {
                let (directory, base) = split_directory(stem);
                &[directory, b"s.", base, suffix][..]
            }
            None => &[stem, suffix],
        };
        parts.iter().for_each(|part| self.spelling.extend_from_slice(part));
    }
}

fn origins_by(first: &[Way], ways: &[Vec<Way>]) -> Suffixes {
    let mut origins = Suffixes::default();
    let mut seen = HashSet::default();
    let mut followed = 0;
    let mut open = Vec::from_iter(first.iter().map(|way| way.from));
    while let Some(next) = open.pop() {
        if seen.insert(next) {
            // The set only spares searches, so it may hold too much rather than take long to find.
            followed += ways[next].len();
            if followed > 4 * FEW_CANDIDATES {
                return Suffixes::ALL;
            }
            origins.add(next);
            open.extend(ways[next].iter().map(|way| way.from));
        }
    }
    origins
}
