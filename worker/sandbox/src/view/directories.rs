//! What a job does to directories themselves. Nothing here is carried out on disk, where the sandbox's own work keeps
//! changing their times.

use std::collections::{HashMap, HashSet};

use ferry_model::{Status, Time};

use crate::root::NodeId;

#[derive(Clone, Copy, Default)]
pub struct Overrides {
    pub mode: Option<u32>,
    pub modified: Option<Time>,
    /// Whether the job set the time at some point, and did not just move it by changing names.
    pub is_time_set: bool,
    /// How often names came or went.
    pub touches: u32,
}

#[derive(Default)]
pub struct Directories {
    pub overrides: HashMap<NodeId, Overrides>,
    /// Those in which the call in hand changes a name, if it succeeds.
    pub pending: Vec<NodeId>,
    /// The job made these, and so far would have gone on in the same way had they been there.
    pub ensured: HashSet<NodeId>,
}

impl Directories {
    pub fn touched(&mut self, directory: NodeId, time: Time) {
        let overrides = self.overrides.entry(directory).or_default();
        overrides.modified = Some(time);
        overrides.touches = overrides.touches.saturating_add(1);
    }

    /// The job has done something to it that would have had another effect on one that was there before.
    pub fn doubt(&mut self, directory: NodeId) {
        self.ensured.remove(&directory);
    }

    pub fn has_new_time(&self, directory: NodeId) -> bool {
        self.overrides.get(&directory).is_some_and(|overrides| overrides.modified.is_some())
    }

    pub fn apply(&self, directory: NodeId, status: &mut Status) {
        let Some(overrides) = self.overrides.get(&directory) else { return };
        status.mode = overrides.mode.map_or(status.mode, |mode| Status::DIRECTORY | mode);
        status.modified = overrides.modified.unwrap_or(status.modified);
    }
}
