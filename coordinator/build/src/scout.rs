//! What a make does differently in a scout. It is confined, so nothing here reaches the user's tree.
//!
//! Each job goes to the executor as a guess, and counts as done at once. An empty file takes the place of its target,
//! so that later makes of the scout judge their own targets as the real ones will.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use ferry_exec::{Guess, Job, Ticket};
use ferry_makefile::NodeId;

use crate::plan::Context;
use crate::schedule::Scheduler;
use crate::table::Table;
use crate::times::Mtime;
use crate::waits::Waits;

/// Touching a file makes the overlay copy it, so a larger one is replaced instead.
const MOST_COPIED_BYTES: u64 = 256 << 10;

#[derive(Default)]
pub(crate) struct Scout {
    /// For each finished target, the number of the last job before its end.
    ends: Table<u64>,
    /// That of the last job for earlier goals.
    earlier: u64,
}

impl Scout {
    pub fn begin_goals(&mut self, jobs: u64) {
        self.earlier = jobs;
    }

    pub fn note_end(&mut self, node: NodeId, jobs: u64) {
        self.ends[node] = jobs;
    }

    /// The guess at a target's job, but for whether it runs a make.
    pub fn guess(
        &self,
        (node, ticket): (NodeId, Ticket),
        job: Job,
        waits: &mut Waits,
        scheduler: &Scheduler,
        context: &Context,
    ) -> Guess {
        let plan = &context.plan;
        let is_serial = context.options.jobs.is_none_or(|jobs| jobs == 1) || context.switches().not_parallel;
        let barrier = match is_serial {
            true => ticket.0 - 1,
            false => waits.gates_of(node, plan).map(|gate| self.ends[gate]).fold(self.earlier, u64::max),
        };
        let file = context.absolute_file(node).map(|file| real_name(&file).unwrap_or(file));
        let directories = [Some(job.dir.as_path()), file.as_deref().and_then(Path::parent)];
        Guess {
            after: waits.finished_after(node, ticket, plan.awaited_sources(node).collect(), plan, scheduler),
            barrier: (barrier > 0).then_some(Ticket(barrier)),
            runs_make: false,
            directories: directories
                .into_iter()
                .flatten()
                .filter_map(|dir| dir.canonicalize().ok())
                .collect(),
            file,
            job,
        }
    }
}

fn real_name(file: &Path) -> Option<PathBuf> {
    Some(file.parent()?.canonicalize().ok()?.join(file.file_name()?))
}

/// Makes the target look as if its job had run. If that fails, later guesses are only worse.
///
/// A script that runs though no source is newer, as `stamp: FORCE` does, is taken to leave its file alone.
pub(crate) fn pretend_made(node: NodeId, context: &Context) -> Option<()> {
    let file = context.absolute_file(node)?;
    if let Ok(old) = file.metadata() {
        let time = Mtime::of(context.file(node));
        let is_newer = |source| !context.step(source).is_phony() && Mtime::of(context.file(source)) > time;
        if !old.is_file() || !context.plan.written_sources(node).any(is_newer) {
            return None;
        }
        if old.len() <= MOST_COPIED_BYTES {
            return File::open(&file).ok()?.set_modified(SystemTime::now()).ok();
        }
        fs::remove_file(&file).ok()?;
    }
    // A shell runs an empty program with success.
    let empty = File::options().write(true).create_new(true).mode(0o777).open(&file).ok()?;
    empty.set_modified(SystemTime::now()).ok()
}
