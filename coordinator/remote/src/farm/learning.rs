//! Learning what to send a farm, from what jobs of each kind have read, wherever they ran.

use std::collections::HashSet;
use std::sync::{Arc, OnceLock};

use ferry_exec::Job;
use ferry_model::Reads;
use ferry_pool::{Familiarity, key_of};
use ferry_reapi::Client;
use ferry_tree::state::{self, StateFile};
use parking_lot::Mutex;

use super::kind::Programs;
use super::reads::KindReads;
use crate::address::Address;
use crate::history::Wanted;
use crate::workspace::Workspace;

/// How often a farm starts one attempt, each time with more files, before it gives the job up.
pub const MOST_ROUNDS: u32 = 8;

/// What the pool's farms share. A method that takes a job looks at files, and so may block.
pub struct Learning {
    pub(super) programs: Programs,
    workspace: Arc<Workspace>,
    farms: Mutex<Vec<Client>>,
    /// Loaded for the first job, when the project is known.
    reads: OnceLock<Mutex<KindReads>>,
    /// Targets that a farm has given up on, for all that they lacked.
    unforeseen: Mutex<HashSet<u64>>,
}

fn target(job: &Job) -> u64 {
    key_of(["target".as_ref(), job.dir.as_os_str(), &job.target])
}

impl Learning {
    pub fn new(workspace: Arc<Workspace>) -> Self {
        Self {
            programs: Programs::default(),
            workspace,
            farms: Mutex::default(),
            reads: OnceLock::new(),
            unforeseen: Mutex::default(),
        }
    }

    fn reads(&self) -> &Mutex<KindReads> {
        let workspace = &self.workspace;
        let file = || StateFile::of_project(workspace.state.as_deref(), state::FARM, workspace.project());
        self.reads.get_or_init(|| KindReads::load(file()).into())
    }

    pub fn save(&self) {
        if let Some(reads) = self.reads.get() {
            reads.lock().save();
        }
    }

    pub(super) fn add_farm(&self, client: Client) {
        self.farms.lock().push(client);
    }

    /// Cancels the actions that are still running.
    pub async fn close(&self) {
        let farms = std::mem::take(&mut *self.farms.lock());
        for client in farms {
            client.cancel_all().await;
        }
    }

    pub fn classify(&self, job: &Job) -> Familiarity {
        if self.unforeseen.lock().remove(&target(job)) {
            return Familiarity::Unforeseeable(format!(
                "it still lacked files on the farm after {MOST_ROUNDS} tries"
            ));
        }
        let kind = self.programs.kind(job);
        if self.reads().lock().knows(kind) { Familiarity::Known } else { Familiarity::NewKind(kind.0) }
    }

    /// The job runs at home, traced, if it is next offered to a farm.
    pub(super) fn give_up(&self, job: &Job) {
        self.unforeseen.lock().insert(target(job));
    }

    pub(super) fn expected(&self, job: &Job) -> Vec<Wanted> {
        let kind = self.programs.kind(job);
        self.reads().lock().expected(kind, target(job))
    }

    pub(super) fn hint(&self, job: &Job, lacked: &[Wanted]) {
        let kind = self.programs.kind(job);
        self.reads().lock().hint(kind, lacked.iter().cloned());
    }

    /// Takes in a committed job's reads, in a build that has a farm.
    pub fn learn(&self, job: &Job, reads: &Reads) {
        if self.workspace.options.addresses.iter().any(|address| matches!(address, Address::Farm(_))) {
            let read = reads.snapshots.values();
            let read =
                read.map(|read| ((read.snapshot.path.to_path_buf(), read.want()), read.snapshot.is_stable()));
            let kind = self.programs.kind(job);
            self.reads().lock().learn(kind, target(job), read.collect());
        }
    }
}

#[cfg(test)]
mod tests {
    use ferry_model::Want;

    use super::*;
    use crate::fixtures;

    #[test]
    fn the_recorded_reads_foresee_a_recorded_jobs_inputs() {
        let file = StateFile::of_project(
            Some(&fixtures::path("state")),
            state::FARM,
            Some(fixtures::PROJECT.as_ref()),
        );
        let workspace = Workspace::new(Default::default(), None, None, crate::notices::Notices::new(drop));
        let learning =
            Learning { reads: Mutex::new(KindReads::load(file)).into(), ..Learning::new(workspace.into()) };
        let [(first, _), _] = fixtures::jobs();
        let count = |job: &Job, path: &str| {
            learning.expected(job).iter().filter(|it| **it == (path.into(), Want::Digest)).count()
        };
        let like = Job { target: "third.out".into(), ..first.clone() };
        assert_eq!(count(&like, "/srv/bin/job"), 1, "by its kind");
        assert!(count(&first, "/srv/project/in.txt") > count(&like, "/srv/project/in.txt"), "by its target");
    }
}
