//! The times of nodes' files, each asked for once until a script has run.

use ferry_makefile::NodeId;

use super::mtime::Mtime;
use super::prefetch::Prefetch;
use crate::table::Table;

#[derive(Default)]
pub(crate) struct Times {
    known: Table<Option<Mtime>>,
    pub ahead: Prefetch,
    /// A script has run, so nothing is remembered any more: each target is examined only once anyway.
    stale: bool,
}

impl Times {
    pub fn get(&mut self, node: NodeId, file: &[u8]) -> Mtime {
        if self.stale {
            return Mtime::of(file);
        }
        *self.known[node].get_or_insert_with(|| Mtime::of(file))
    }

    /// Takes in what was looked at ahead, helping with the files of `wanted` nodes that are left.
    pub fn collect(&mut self, wanted: impl Fn(NodeId) -> bool) {
        let Times { known, ahead, stale } = self;
        match stale {
            true => ahead.discard(),
            false => ahead.collect(wanted, |node, time| known[node] = Some(time)),
        }
    }

    pub fn remember(&mut self, node: NodeId, time: Mtime) {
        self.known[node] = Some(time);
    }

    /// The node's file has turned out to be another one.
    pub fn forget(&mut self, node: NodeId) {
        self.known[node] = None;
    }

    pub fn forget_all(&mut self) {
        self.stale = true;
        self.known.clear();
    }

    pub fn is_stale(&self) -> bool {
        self.stale
    }
}
