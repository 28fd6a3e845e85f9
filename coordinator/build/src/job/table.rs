//! The targets whose scripts are to run, and the jobs that are under way.

use std::collections::{BTreeMap, VecDeque};

use ferry_exec::{Stream, Ticket};
use ferry_makefile::{NodeId, archive_member};
use ferry_report::Console;

use super::state::Job;
use crate::plan::{Context, Role};
use crate::times::Mtime;

#[derive(Default)]
pub(crate) struct Jobs {
    /// Out of date, with the times of their files, and waiting for a token.
    pub due: VecDeque<(NodeId, Mtime)>,
    /// Due, but another member of the same archive is being replaced.
    parked: Vec<(NodeId, Mtime)>,
    /// Each has a process running here, or is with the executor.
    pub active: BTreeMap<Ticket, Job>,
    /// How many there have been.
    pub started: u64,
}

impl Jobs {
    pub fn next_ticket(&mut self) -> Ticket {
        self.started += 1;
        Ticket(self.started)
    }

    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.active.values().map(|job| job.script.node)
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

    /// The output of a serial make's job goes to its own `stream`, as it comes. Any other goes under its heading.
    pub fn relay(&mut self, ticket: Ticket, stream: Option<Stream>, bytes: &[u8], console: &mut Console) {
        if let Some(stream) = stream {
            console.copy(stream, bytes);
        }
        if let Some(job) = self.active.get_mut(&ticket) {
            job.keep_output(bytes);
            if stream.is_none() {
                console.relay(&mut job.output, bytes);
            }
        }
    }
}
