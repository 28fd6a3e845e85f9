//! What lookups in the cache have lately found in the tree. Like jobs depend on the same few hundred paths, and in a run
//! of hits nothing but the hits themselves changes any.
//!
//! So all is forgotten when anything else happens that a later job could be waiting for: a job that ran has ended, or a
//! make has started or run a command. The project's files are still validated at each commit.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ferry_model::{Aspects, Snapshot, State};
use parking_lot::{Mutex, MutexGuard};

use crate::by_path::ByPath;

/// How soon a change from outside the build is seen.
const LONGEST_MEMORY: Duration = Duration::from_secs(1);

/// A count of forgettings. What was found is kept only if its path has not been forgotten since the looking began.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(crate) struct Turn(u64);

#[derive(Default)]
struct Own {
    /// Its entry, and its listing.
    snapshots: [Option<Arc<Snapshot>>; 2],
    forgotten: Turn,
}

#[derive(Default)]
pub(crate) struct Memory {
    pub turn: Turn,
    all_forgotten: Turn,
    /// Since when, and under which generation of the policy.
    since: Option<(Instant, u64)>,
    own: ByPath<Own>,
    system: ByPath<(Aspects, State)>,
}

#[derive(Default)]
pub struct Recent(Mutex<Memory>);

impl Recent {
    pub fn forget_all(&self) {
        self.0.lock().clear();
    }

    /// The names and their directories have changed, and nothing else has.
    pub(crate) fn forget<'p>(&self, names: impl Iterator<Item = &'p Path>) {
        let mut memory = self.0.lock();
        memory.turn.0 += 1;
        let forgotten = memory.turn;
        for path in names.flat_map(|name| name.ancestors().take(2)) {
            memory.own.insert(path.into(), Own { forgotten, ..Own::default() });
        }
    }

    pub(crate) fn as_of(&self, now: Instant, policy: u64) -> MutexGuard<'_, Memory> {
        let mut memory = self.0.lock();
        if memory.since.is_none_or(|(since, then)| then != policy || now > since + LONGEST_MEMORY) {
            memory.clear();
            memory.since = Some((now, policy));
        }
        memory
    }
}

impl Memory {
    fn clear(&mut self) {
        let turn = Turn(self.turn.0 + 1);
        *self = Memory { turn, all_forgotten: turn, ..Memory::default() };
    }

    pub fn snapshot(&self, path: &Path, is_listing: bool) -> Option<Arc<Snapshot>> {
        self.own.get(path)?.snapshots[usize::from(is_listing)].clone()
    }

    pub fn keep_snapshot(&mut self, snapshot: &Arc<Snapshot>, began: Turn) {
        let own = self.own.get_or_insert(snapshot.path.clone(), Own::default());
        if own.forgotten <= began && self.all_forgotten <= began {
            own.snapshots[usize::from(snapshot.is_listing())] = Some(snapshot.clone());
        }
    }

    pub fn state(&self, path: &Path, aspects: Aspects) -> Option<State> {
        self.system.get(path).filter(|(known, _)| known.contains(aspects)).map(|(_, state)| state.clone())
    }

    /// For one of the system's paths, which no commit changes.
    pub fn keep_state(&mut self, path: &Path, aspects: Aspects, state: State, began: Turn) {
        if self.all_forgotten <= began {
            self.system.insert(path.into(), (aspects, state));
        }
    }
}
