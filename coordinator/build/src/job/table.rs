//! The targets whose scripts are to run, and the jobs that are under way.

use std::collections::{BTreeMap, VecDeque};

use ferry_exec::Ticket;
use ferry_makefile::{NodeId, archive_member};

use super::state::Job;
use crate::plan::{Context, Role};
use crate::times::Mtime;

pub(crate) struct Jobs<S> {
    /// Out of date, with the times of their files, and waiting for a token.
    pub due: VecDeque<(NodeId, Mtime)>,
    /// Due, but another member of the same archive is being replaced.
    parked: Vec<(NodeId, Mtime)>,
    /// Each has a process running here, or is with the executor.
    pub active: BTreeMap<Ticket, Job<S>>,
    /// How many there have been.
    pub started: u64,
}

impl<S> Jobs<S> {
    /// `started` is how many jobs this make has had before.
    pub fn new(started: u64) -> Self {
        Jobs { due: VecDeque::new(), parked: Vec::new(), active: BTreeMap::new(), started }
    }

    pub fn next_ticket(&mut self) -> Ticket {
        self.started += 1;
        Ticket(self.started)
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.active.values().map(|job| job.node)
    }

    /// Two `ar` commands on one archive would lose a member, so such jobs take turns. True if this one waits.
    pub fn park_behind_sibling(&mut self, node: NodeId, time: Mtime, context: &Context) -> bool {
        let archive_of = |node| match context.step(node).role {
            Role::Member => archive_member(context.name(node)).map(|(archive, _)| archive),
            _ => None,
        };
        let waits =
            archive_of(node).is_some() && self.nodes().any(|other| archive_of(other) == archive_of(node));
        if waits {
            self.parked.push((node, time));
        }
        waits
    }

    pub fn release_parked(&mut self) {
        self.due.extend(self.parked.drain(..));
    }
}
