//! What a job does to directories themselves. Nothing here is carried out on disk, where the sandbox's own work keeps
//! changing their times.

use std::collections::{HashMap, HashSet};

use ferry_model::{Status, Time};

use super::NodeId;

#[derive(Clone, Copy, Default)]
pub struct Dressing {
    pub mode: Option<u32>,
    pub modified: Option<Time>,
    /// Whether the job set the time at some point, and did not just move it by changing names.
    pub is_time_set: bool,
    /// How often names came or went.
    pub touches: u32,
}

#[derive(Default)]
pub struct Directories {
    pub dressings: HashMap<NodeId, Dressing>,
    /// Those in which the call in hand changes a name, if it succeeds.
    pub pending: Vec<NodeId>,
    /// The job made these, and so far would have gone on in the same way had they been there.
    pub ensured: HashSet<NodeId>,
}

impl Directories {
    pub fn touched(&mut self, directory: NodeId, time: Time) {
        let dressing = self.dressings.entry(directory).or_default();
        dressing.modified = Some(time);
        dressing.touches = dressing.touches.saturating_add(1);
    }

    /// The job has done something to it that would have had another effect on one that was there before.
    pub fn doubt(&mut self, directory: NodeId) {
        self.ensured.remove(&directory);
    }

    pub fn has_new_time(&self, directory: NodeId) -> bool {
        self.dressings.get(&directory).is_some_and(|dressing| dressing.modified.is_some())
    }

    pub fn dress(&self, directory: NodeId, status: &mut Status) {
        let Some(dressing) = self.dressings.get(&directory) else { return };
        status.mode = dressing.mode.map_or(status.mode, |mode| Status::DIRECTORY | mode);
        status.modified = dressing.modified.unwrap_or(status.modified);
    }
}
