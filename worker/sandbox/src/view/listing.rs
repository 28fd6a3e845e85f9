//! Reading one of home's directories: its names in home's order, with the job's changes among them.

use std::collections::HashSet;

use super::{Listed, NodeId, Refusal, State, View};
use ferry_model::{Name, Use};

/// How often a sleeping job lists a directory before it counts as waiting for a change.
const WATCHING: u32 = 4;

impl View<'_> {
    /// Gives `each` the names from `position` on, with the position after each, until it returns false.
    pub fn list(
        &mut self,
        directory: NodeId,
        position: usize,
        mut each: impl FnMut(&Name, usize) -> bool,
    ) -> Result<(), Refusal> {
        if position == 0 || !self.listings.contains_key(&directory) {
            self.start_listing(directory)?;
        }
        let names = self.listings.get(&directory).map_or(&[][..], |listed| &listed.names);
        for (index, name) in names.iter().enumerate().skip(position) {
            let state =
                self.root.seen_child(directory, &name.name).map(|child| self.state(child)).transpose()?;
            let go_on = match state {
                Some(State::Absent) => true,
                Some(State::Own(status)) => {
                    each(&Name { file_type: (status.mode >> 12) as u8, ..name.clone() }, index + 1)
                }
                _ => each(name, index + 1),
            };
            if !go_on {
                break;
            }
        }
        Ok(())
    }

    /// The names now in one of home's directories, without `.` and `..`.
    pub fn names(&mut self, directory: NodeId) -> Result<Vec<Vec<u8>>, Refusal> {
        let mut names = Vec::new();
        self.list(directory, 0, |name, _| {
            names.push(name.name.to_vec());
            true
        })?;
        names.retain(|name| name != b"." && name != b"..");
        Ok(names)
    }

    fn start_listing(&mut self, directory: NodeId) -> Result<(), Refusal> {
        let mut listed = match self.listings.remove(&directory) {
            Some(listed) => listed,
            None => {
                let listing = self.origin.listing(&self.root[directory].path)?;
                self.origin.used(listing.id, Use::Listed);
                let names = listing.state.listing().map(|listing| listing.names.clone()).unwrap_or_default();
                Listed { id: listing.id, names, rounds: 0 }
            }
        };
        listed.rounds += u32::from(self.sleeps >= WATCHING);
        if listed.rounds == WATCHING {
            self.origin.used(listed.id, Use::Watched);
        }
        let known: HashSet<&[u8]> = listed.names.iter().map(|name| &*name.name).collect();
        let mut added = Vec::new();
        for &node in self.taken.iter().filter(|&&node| self.root[node].parent == directory) {
            let name = self.path(node).rsplit(|&byte| byte == b'/').next().unwrap_or_default();
            if !known.contains(name)
                && let Ok(Some(status)) = self.root.disk.status(self.path(node))
            {
                added.push(Name { name: name.into(), inode: status.inode | super::OWN_INODE, file_type: 0 });
            }
        }
        listed.names.extend(added);
        self.listings.insert(directory, listed);
        Ok(())
    }
}
