//! The tree, as memos are checked against it and distilled from it.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use ferry_memo::{Blobs, Depth, Memo, Need, World};
use ferry_model::{Content, Fact, Kind, Reads, State, is_clean, path_of};
use foldhash::HashMap;

use crate::commit::Delivery;
use crate::files::{Digests, Tree, likely_status, state_of, status_of};
use crate::spool::Spool;

/// The tree as one memo is checked against it. What the build may change is looked at by way of facts, so that
/// the commit can validate it; the system's files are looked at directly, which is several times faster.
pub struct Present<'t> {
    tree: &'t Tree,
    facts: [HashMap<Arc<Path>, Arc<Fact>>; 2],
    pub reads: Reads,
}

fn is_by_fact(need: &Need) -> bool {
    need.is_own || need.depth() == Depth::Listing
}

impl<'t> Present<'t> {
    pub fn new(tree: &'t Tree, memo: &Memo) -> Self {
        let wanted = memo.needs.iter().filter(|need| is_by_fact(need) && is_clean(path_of(&need.path)));
        let wanted: Vec<_> = wanted.map(|need| (path_of(&need.path).to_owned(), need.want())).collect();
        let mut facts: [HashMap<_, _>; 2] = Default::default();
        for fact in tree.describe(&wanted) {
            facts[usize::from(fact.is_listing())].insert(fact.path.clone(), fact);
        }
        Self { tree, facts, reads: Reads::default() }
    }
}

impl World for Present<'_> {
    fn state(&mut self, need: &Need) -> Option<State> {
        let path = path_of(&need.path);
        if !is_by_fact(need) {
            return state_of(path, need.aspects(), &self.tree.digests).ok();
        }
        if need.depth() == Depth::Ensured {
            self.reads.ensured_directories.insert(path.to_owned());
        }
        let Some(fact) = self.facts[usize::from(need.depth() == Depth::Listing)].get(path) else {
            // Its directory is not there, or is yet to be made.
            self.reads.assumed_absent.push(path.to_owned());
            return status_of(path).ok()?.is_none().then(State::default);
        };
        let state = &self.reads.add(fact.clone(), need.how()).fact.state;
        let is_whole =
            !matches!(state.kind, Kind::Withheld(_)) && state.listing().is_none_or(|it| !it.is_partial);
        is_whole.then(|| state.clone())
    }

    fn bytes(&mut self, need: &Need) -> Option<Box<dyn Read>> {
        open(path_of(&need.path))
    }
}

fn open(path: &Path) -> Option<Box<dyn Read>> {
    let file: File = Digests::open(path, &likely_status(path).filter(|status| status.is_file())?).ok()?;
    Some(Box::new(file))
}

/// What a result's job read, from the tree, and what it wrote.
pub struct HomeBlobs<'a>(pub &'a Delivery);

impl Blobs for HomeBlobs<'_> {
    fn input(&self, fact: &Fact) -> Option<Box<dyn Read + '_>> {
        open(&fact.path)
    }

    fn output(&self, content: Content) -> Option<Box<dyn Read + '_>> {
        Some(Box::new(Unread { spool: &self.0.data, offset: content.offset, left: content.size }))
    }
}

struct Unread<'a> {
    spool: &'a Spool,
    offset: u64,
    left: u64,
}

impl Read for Unread<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.left.min(buffer.len() as u64) as usize;
        buffer[..length].copy_from_slice(&self.spool.read(self.offset, length)?);
        self.offset += length as u64;
        self.left -= length as u64;
        Ok(length)
    }
}
