//! How far the build has come with each target, and through which others it came to it.

use ferry_makefile::NodeId;
use foldhash::HashMap;

use crate::table::Table;
use crate::times::Mtime;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Phase {
    #[default]
    Unplanned,
    /// Its sources are being made, but for the intermediate ones.
    Sources,
    /// It is out of date, so those are being made too.
    Intermediates,
    /// The search path has led to another target of the makefile, which stands for this one.
    SameAs(NodeId),
    /// Another target's recipe makes this one too.
    Follows(NodeId),
}

#[derive(Clone, Copy, Default)]
pub(super) struct Visit {
    pub phase: Phase,
    /// Its file's time when the build came to it.
    pub before: Mtime,
    /// The time by which it is judged. Its group or a coarse clock may make that another.
    pub judged_by: Mtime,
    /// The position of the goal through which it was reached.
    pub goal: u32,
    /// Only an optional makefile needs it, so nothing is said if it cannot be made.
    pub is_quiet: bool,
    /// It is a makefile that must be there, whatever else needs it.
    pub is_required: bool,
    /// A missing intermediate file has a probe.
    pub is_probe: bool,
}

#[derive(Default)]
pub(super) struct Visits {
    pub of: Table<Visit>,
    /// A missing intermediate file is made only if what needs it is out of date. To find that out, a probe stands in
    /// for it: a node with its sources and no recipe, whose time is that of the newest.
    pub probes: HashMap<NodeId, NodeId>,
    probed: HashMap<NodeId, NodeId>,
    /// For each target that another's recipe makes, that other.
    pub leaders: HashMap<NodeId, NodeId>,
    /// The new files whose recipes have started, and which are intermediate or may yet turn out to be.
    pub made_intermediates: Vec<NodeId>,
}

impl Visits {
    pub fn add_probe(&mut self, file: NodeId, probe: NodeId) {
        self.probes.insert(file, probe);
        self.probed.insert(probe, file);
        self.of[probe].is_probe = true;
    }

    /// The file that a node is about: itself, unless it is a probe.
    #[inline]
    pub fn subject(&self, node: NodeId) -> NodeId {
        if self.of[node].is_probe { self.probed.get(&node).copied().unwrap_or(node) } else { node }
    }
}
