//! What guesses that were stopped say of those that have yet to start.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::OsString;
use std::path::PathBuf;

use crate::ids::JobId;
use crate::likeness::Likeness;

#[derive(Default)]
pub struct Hunches {
    /// By a target's suffix: the guesses whose files such jobs have needed, and in which directory. None once that has
    /// happened in two.
    needed: HashMap<OsString, BTreeMap<JobId, Option<PathBuf>>>,
    /// The shapes of jobs that have needed their home.
    homebound: HashSet<u64>,
}

impl Hunches {
    pub fn needed(&mut self, like: &Likeness, maker: JobId) {
        // Programs have no suffix, and each needs libraries of its own.
        if !like.suffix.is_empty() {
            let makers = self.needed.entry(like.suffix.clone()).or_default();
            makers.entry(maker).or_insert_with(|| Some(like.dir.clone())).take_if(|dir| *dir != like.dir);
        }
    }

    pub fn likely_needs(&self, like: &Likeness) -> impl Iterator<Item = JobId> {
        let makers = self.needed.get(&like.suffix).into_iter().flatten();
        makers.filter(|(_, dir)| dir.as_ref().is_none_or(|dir| *dir == like.dir)).map(|(&maker, _)| maker)
    }

    pub fn came_home(&mut self, like: &Likeness) {
        self.homebound.insert(like.shape);
    }

    pub fn is_homebound(&self, like: &Likeness) -> bool {
        self.homebound.contains(&like.shape)
    }
}
