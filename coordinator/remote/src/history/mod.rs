//! What like jobs did before: what they read, and how long they took.
//! Everything here is a guess, and a wrong one costs only time.

mod durations;
mod reads;
mod undeclared;

use std::path::Path;

use ferry_tree::state::{self, StateFile};

use self::durations::Durations;
use self::reads::ReadHistory;
pub use self::reads::Wanted;
use self::undeclared::Undeclared;

/// It is kept for the project's later builds.
pub struct History {
    pub reads: ReadHistory,
    pub durations: Durations,
    pub undeclared: Undeclared,
}

impl History {
    pub fn load(state: Option<&Path>, project: Option<&Path>) -> Self {
        let [reads, durations] =
            [state::READS, state::DURATIONS].map(|kind| StateFile::of_project(state, kind, project));
        if let Some(state) = state.filter(|_| reads.is_new()) {
            state::forget_old_projects(state);
        }
        Self {
            reads: ReadHistory::load(reads),
            durations: Durations::load(durations),
            undeclared: Undeclared::default(),
        }
    }

    pub fn save(&self) {
        self.reads.save();
        self.durations.save();
    }
}

#[cfg(test)]
mod tests {
    use std::fs::{self, File};
    use std::time::SystemTime;

    use ferry_model::Want;
    use ferry_pool::Likeness;

    use super::*;
    use crate::fixtures;

    #[test]
    fn the_recorded_history_knows_the_recorded_jobs() {
        let history = History::load(Some(&fixtures::path("state")), Some(fixtures::PROJECT.as_ref()));
        let [first, second] = fixtures::jobs().map(|(job, _)| Likeness::of(&job));
        assert!(history.reads.stable(&first, 0).contains(&("/srv/bin/job".into(), Want::Digest)));
        for wanted in [("/srv/project/link", Want::Entry), ("/srv/project/listed", Want::Listing)] {
            assert!(history.reads.changing(&first).contains(&(wanted.0.into(), wanted.1)), "{wanted:?}");
        }
        let [first, second] = [first, second].map(|like| history.durations.outlook(&like).unwrap());
        assert!(second.after == [first.key] && first.path > second.path && !second.path.is_zero());
    }

    #[test]
    fn a_new_project_makes_old_ones_be_forgotten() {
        let state = tempfile::tempdir().unwrap();
        let [old, recent] = ["old", "recent"].map(|name| state.path().join(state::FARM).join(name));
        fs::create_dir(old.parent().unwrap()).unwrap();
        File::create(&old).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
        File::create(&recent).unwrap();
        History::load(Some(state.path()), Some("/project".as_ref()));
        assert!(!old.exists() && recent.exists());
    }
}
