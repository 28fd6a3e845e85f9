//! One of home's directories as a job reads it: its names in home's order, and then those that the job has added.

use std::collections::HashSet;

use ferry_model::{Name, Use, base_name};

use super::owned::{OWN_INODE, Owned};
use crate::origin::Origin;
use crate::outcome::Stop;
use crate::root::{NodeId, Root};

/// How often a sleeping job lists a directory before it counts as waiting for a change.
const WATCHING: u32 = 4;

pub struct Listing {
    /// The id of home's snapshot.
    id: u64,
    /// Only ever appended to, since a name's index is its position for `getdents`.
    pub names: Vec<Name>,
    rounds: u32,
}

impl Listing {
    pub fn of(path: &[u8], origin: &mut dyn Origin) -> Result<Self, Stop> {
        let snapshot = origin.listing(path)?;
        origin.used(snapshot.id, Use::Listed);
        let names = snapshot.state.listing().map(|listing| listing.names.clone()).unwrap_or_default();
        Ok(Self { id: snapshot.id, names, rounds: 0 })
    }

    /// Counts a reading from the start, by a job that has slept so often.
    pub fn count_round(&mut self, sleeps: u32, origin: &mut dyn Origin) {
        self.rounds += u32::from(sleeps >= WATCHING);
        if self.rounds == WATCHING {
            origin.used(self.id, Use::Watched);
        }
    }

    pub fn add_own_names(&mut self, directory: NodeId, root: &Root, owned: &Owned) {
        let known: HashSet<&[u8]> = self.names.iter().map(|name| &*name.name).collect();
        let mut added = Vec::new();
        for path in owned.taken_in(root, directory).map(|node| root.path(node)) {
            let name = base_name(path);
            if !known.contains(name)
                && let Ok(Some(status)) = root.disk.status(path)
            {
                added.push(Name { name: name.into(), inode: status.inode | OWN_INODE, file_type: 0 });
            }
        }
        self.names.extend(added);
    }
}
