//! The suffix rules in force, indexed by what they make, and the candidates of the search that is under way.

use ferry_makefile::{Makefile, NodeId};
use foldhash::HashSet;

use super::endings::Endings;
use super::survey::Suffixes;

/// More than any search with the usual rules thinks of.
const FEW_CANDIDATES: usize = 64;

/// A way to make a file: from the one with the suffix `from`, by the commands of `rule`.
#[derive(Clone, Copy)]
pub(super) struct Way {
    pub from: usize,
    pub rule: NodeId,
}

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
    /// By the suffix of the target, each in the order of `.SUFFIXES`. The last is for a target without a known suffix.
    ways: Vec<Vec<Way>>,
    /// Likewise, all that such a target could be made from, in any number of steps.
    origins: Vec<Suffixes>,
}

impl Rules {
    pub fn new(makefile: &Makefile) -> Rules {
        let suffixes: Vec<_> = makefile.suffixes.list.iter().map(|suffix| suffix.name.clone()).collect();
        let mut ways = vec![Vec::new(); suffixes.len() + 1];
        for transform in makefile.suffixes.transforms(&makefile.graph) {
            ways[transform.to.unwrap_or(suffixes.len())]
                .push(Way { from: transform.from, rule: transform.rule });
        }
        if let Some(null) = makefile.suffixes.null {
            let borrowed = ways[null].clone();
            ways[suffixes.len()].extend(borrowed);
        }
        Rules {
            origins: ways.iter().map(|first| origins_by(first, &ways)).collect(),
            endings: Endings::new(suffixes.iter().map(Vec::as_slice)),
            suffixes,
            ways,
        }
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
        &self.ways[suffix.unwrap_or(self.suffixes.len())]
    }

    pub fn origins_of(&self, suffix: Option<usize>) -> Suffixes {
        self.origins[suffix.unwrap_or(self.suffixes.len())]
    }

    /// The suffixes that the name ends with, in the order of `.SUFFIXES`, from the `first`.
    pub fn suffixes_of(&self, name: &[u8], first: usize) -> impl Iterator<Item = usize> {
        let overlaps = self.endings.may_overlap(first);
        std::iter::successors(Some(first), move |&last| overlaps.then(|| self.suffix_of(name, last + 1))?)
    }
}

/// The files that one search has thought of.
#[derive(Default)]
pub(super) struct Candidates {
    pub list: Vec<Candidate>,
    suffixes: Suffixes,
    /// The stems and suffixes of those beyond the first few, which are quicker to go through.
    later: HashSet<(usize, usize)>,
}

impl Candidates {
    pub fn clear(&mut self) {
        if self.list.len() > FEW_CANDIDATES {
            self.later.clear();
        }
        self.list.clear();
        self.suffixes = Suffixes::default();
    }

    /// Returns the steps of work that the makefile's budget is to hear of.
    pub fn propose(&mut self, stem: usize, ways: &[Way], serves: Option<usize>) -> usize {
        let mut effort = 0;
        for &way in ways {
            let is_same = |known: &Candidate| known.stem == stem && known.way.from == way.from;
            let is_known =
                self.suffixes.may_hold(way.from) && self.list.iter().take(FEW_CANDIDATES).any(is_same);
            let is_many = self.list.len() >= FEW_CANDIDATES;
            effort += 4 * usize::from(is_many);
            if !is_known && (!is_many || self.later.insert((stem, way.from))) {
                self.suffixes.add(way.from);
                self.list.push(Candidate { stem, way, serves });
            }
        }
        effort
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
