//! What like jobs did before: what they read, how long they took, and whether they had to come home.
//! Everything here is a guess, and a wrong one costs only time.

mod durations;
mod likeness;
mod outcomes;
mod reads;

use std::path::Path;

use self::durations::Durations;
pub use self::likeness::{Likeness, key_of};
pub use self::outcomes::Outcomes;
use self::reads::ReadHistory;
pub use self::reads::Wanted;
use crate::state::{self, StateFile};

/// The part that is kept for the project's later builds.
pub struct History {
    pub reads: ReadHistory,
    pub durations: Durations,
}

impl History {
    pub fn load(state: Option<&Path>, project: Option<&Path>) -> Self {
        let [reads, durations] =
            [state::READS, state::DURATIONS].map(|kind| StateFile::of_project(state, kind, project));
        if let Some(state) = state.filter(|_| reads.is_new()) {
            state::forget_old_projects(state);
        }
        Self { reads: ReadHistory::load(reads), durations: Durations::load(durations) }
    }

    pub fn save(&self) {
        self.reads.save();
        self.durations.save();
    }
}
