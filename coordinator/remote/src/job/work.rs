//! A job as its make submitted it, with what its tasks leave for one another.

use std::sync::{Arc, OnceLock};

use ferry_cache::Question;
use ferry_exec::{Job, Ticket};
use ferry_pool::{JobId, Likeness, Submission};
use parking_lot::Mutex;

use crate::cache::Hit;
use crate::private::{Privacy, Withheld};
use crate::socket::{Make, is_invitation};
use crate::workspace::{Traffic, Workspace};

pub struct Work {
    pub id: JobId,
    pub make: Arc<Make>,
    pub ticket: Ticket,
    /// Without the variables in `withheld`.
    pub job: Job,
    pub withheld: Option<Withheld>,
    pub like: Arc<Likeness>,
    /// The speculative jobs whose held results it is to see.
    pub upon: Vec<u64>,
    /// Set by its first lookup.
    pub question: OnceLock<Arc<Question>>,
    /// What the last lookup found.
    pub hit: Mutex<Option<Hit>>,
    pub traffic: Traffic,
}

impl Work {
    /// `upon` is given for a speculative job.
    pub fn new(
        workspace: &Workspace,
        id: JobId,
        make: Arc<Make>,
        ticket: Ticket,
        mut job: Job,
        upon: Option<Vec<JobId>>,
    ) -> (Self, Submission) {
        job.env.retain(|(name, _)| !is_invitation(name));
        job.uncached |= make.overrides.uncached;
        let like = Arc::new(Likeness::of(&job));
        let (withheld, private) = match withhold(workspace, &mut job) {
            Ok(withheld) => (withheld, None),
            Err(reason) => (None, Some(reason)),
        };
        let submission = Submission {
            make: make.id,
            ticket,
            target: job.target.clone(),
            file: job.file.clone(),
            like: like.clone(),
            labels: job.labels.clone(),
            stays_home: job.stays_home.take().or(private),
            remote: make.overrides.remote,
            is_cached: workspace.options.caches(&job),
            is_observed: workspace.options.observes(&job),
            has_secrets: withheld.is_some(),
            is_speculative: upon.is_some(),
            near: None,
            outlook: workspace.with_history(|history| history.durations.outlook(&like)).flatten(),
        };
        let work = Self {
            id,
            make,
            ticket,
            job,
            withheld,
            like,
            upon: upon.iter().flatten().map(|job| job.0).collect(),
            question: OnceLock::new(),
            hit: Mutex::default(),
            traffic: Traffic::default(),
        };
        (work, submission)
    }

    pub fn warn(&self, line: &str) {
        self.make.outbox.tell(ferry_exec::Event::Notice(ferry_exec::printable(line)));
    }
}

/// Takes the private variables out of a job that may travel. Fails with the reason why it may not.
fn withhold(workspace: &Workspace, job: &mut Job) -> Result<Option<Withheld>, String> {
    let Workspace { tree, private, options, .. } = workspace;
    if let Some(path) = job.file.iter().chain([&job.dir]).find(|path| tree.policy().names_as_private(path)) {
        return Err(format!("needs {}, which is private", path.display()));
    }
    let variables = match private.privacy_of(job) {
        Privacy::Uses(name) => return Err(format!("uses the private variable {}", name.display())),
        Privacy::Without(variables) => variables,
    };
    if variables.is_empty() || !(options.reaches_out() || options.caches(job)) {
        return Ok(None);
    }
    let whole = job.clone();
    // Where nothing leaves the machine they stay in the cache's key, which covers even a use that shows no sign.
    if options.reaches_out() {
        job.env.retain(|variable| !variables.contains(variable));
    }
    Ok(Some(Withheld { variables, whole }))
}
