//! What one job's compilers may look up by themselves about the project, and what each answer rests on.

use foldhash::HashSet;

use crate::root::NodeId;
use crate::syscall_cache::{Context, SyscallCache};

/// The names that a path leads through, links too, and the one at which it ends or fails.
#[derive(Clone)]
pub struct Trail {
    pub through: Vec<NodeId>,
    pub end: NodeId,
    /// Whether no job can change any of them.
    pub is_fixed: bool,
}

/// The grounds of one record.
pub struct Grounds {
    pub trail: Trail,
    /// Whether it gives the `stat` of what is at the end.
    pub tells_status: bool,
    /// If it leads to the slot's copy of a file: how often the end had been put in place.
    pub placings: Option<u32>,
}

#[derive(Default)]
pub struct Forecast {
    /// Where relative paths start: the working directory of the job's first compiler.
    pub directory: Option<Vec<u8>>,
    /// The recorder's number for the program of each context.
    pub programs: Vec<(Context, usize)>,
    /// In the order of the records.
    pub grounds: Vec<Grounds>,
    /// The directories whose time or mode the job has set out to change.
    pub restamped: HashSet<NodeId>,
}

impl Forecast {
    /// Comes before the job may change the name `node`, or what it names.
    pub fn withdraw_name(&self, node: NodeId, cache: Option<&SyscallCache>) {
        self.withdraw(cache, |grounds| grounds.trail.end == node || grounds.trail.through.contains(&node))
    }

    /// Comes before the job may change what `stat` says of a directory.
    pub fn withdraw_status(&mut self, directory: NodeId, cache: Option<&SyscallCache>) {
        if !self.restamped.insert(directory) {
            return;
        }
        self.withdraw(cache, |grounds| grounds.tells_status && grounds.trail.end == directory)
    }

    fn withdraw(&self, cache: Option<&SyscallCache>, is_hit: impl Fn(&Grounds) -> bool) {
        let Some(cache) = cache else { return };
        for (index, _) in self.grounds.iter().enumerate().filter(|(_, grounds)| is_hit(grounds)) {
            cache.withdraw(index);
        }
    }
}
