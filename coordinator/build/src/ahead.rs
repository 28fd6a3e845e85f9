//! Going beyond the job limit, to give the executor jobs to choose from and to send ahead. There is no I/O here.
//!
//! A make that kept to its limit would come to these targets later, when an earlier job may have made or
//! rewritten their sources without saying so. So only verdicts that such a change cannot alter are reached
//! early. Any other target is put off, and a source that was looked at early is looked at again.

use std::collections::{BTreeSet, VecDeque};

use ferry_exec::{READY_AHEAD, Ticket};
use ferry_makefile::NodeId;

use crate::schedule::{Edges, Scheduler};

pub enum Turn {
    /// A make that kept to its limit would examine the target now.
    Due(NodeId),
    /// The caller examines the target only if no unfinished job can change the verdict, and else puts it off.
    Early(NodeId),
}

#[derive(Default)]
pub struct Ahead {
    /// How many jobs the executor runs at once.
    pub capacity: usize,
    /// The jobs that were submitted and have not ended.
    unfinished: BTreeSet<Ticket>,
    /// Those of them that are phony or run here, and so may make files that no rule names.
    opaque: BTreeSet<Ticket>,
    /// Each target with the last job that was submitted before it.
    put_off: VecDeque<(NodeId, Option<Ticket>)>,
}

impl Ahead {
    pub fn with_capacity(capacity: usize) -> Ahead {
        Ahead { capacity, ..Ahead::default() }
    }

    /// How many jobs may be unfinished. The make goes beyond its limit only if the executor holds that limit, and
    /// no job is out that is likely to make files which no rule names.
    pub fn room(&self, limit: usize) -> usize {
        if self.capacity > 1 && limit >= self.capacity && self.opaque.is_empty() {
            self.capacity.saturating_add(READY_AHEAD)
        } else {
            limit.min(self.capacity.max(1))
        }
    }

    pub fn submitted(&mut self, ticket: Ticket) {
        self.unfinished.insert(ticket);
    }

    pub fn mark_opaque(&mut self, ticket: Ticket) {
        self.opaque.insert(ticket);
    }

    pub fn ended(&mut self, ticket: Ticket) {
        self.unfinished.remove(&ticket);
        self.opaque.remove(&ticket);
    }

    /// A target that was put off comes first, once the make is back within its limit or all earlier jobs have ended.
    pub fn next(&mut self, scheduler: &mut Scheduler, edges: &impl Edges) -> Option<Turn> {
        let is_early = self.unfinished.len() >= self.capacity.max(1);
        let has_waited =
            |(_, last): &mut (NodeId, Option<Ticket>)| !is_early || self.unfinished.first() > last.as_ref();
        match self.put_off.pop_front_if(has_waited) {
            Some((node, _)) => Some(Turn::Due(node)),
            None if is_early => scheduler.next_ready(edges).map(Turn::Early),
            None => scheduler.next_ready(edges).map(Turn::Due),
        }
    }

    pub fn put_off(&mut self, node: NodeId) {
        self.put_off.push_back((node, self.unfinished.last().copied()));
    }

    pub fn forget_put_off(&mut self) {
        self.put_off.clear();
    }
}
