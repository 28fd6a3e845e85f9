//! A job as its make submitted it, with what its tasks leave for one another.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use ferry_cache::Question;
use ferry_exec::{Job, Ticket};
use ferry_pool::{JobId, Likeness, Submission};
use parking_lot::Mutex;

use crate::cache::{Hit, Miss};
use crate::private::{Privacy, Withheld};
use crate::socket::{Make, is_invitation};
use crate::terminal;
use crate::workspace::{Traffic, Workspace};

/// They lead a make's own records to the right place, and differ between a scout and the real build.
const OF_RECORDS: [&str; 2] = ["FERRY_PROGRESS_SHOWN", "FERRY_TIMELINE_JOB"];

pub struct Work {
    pub id: JobId,
    pub make: Arc<Make>,
    pub ticket: Ticket,
    /// Without the variables in `withheld`.
    pub job: Job,
    pub withheld: Option<Withheld>,
    pub like: Arc<Likeness>,
    /// For a guess: the directories that it is to find, though the tree may lack them.
    pub presumed: Option<Vec<PathBuf>>,
    /// Set by its first lookup.
    pub question: OnceLock<Arc<Question>>,
    /// What the last lookup found.
    pub hit: Mutex<Option<Hit>>,
    pub miss: Mutex<Option<Miss>>,
    pub traffic: Traffic,
}

impl Work {
    pub fn is_guess(&self) -> bool {
        self.presumed.is_some()
    }

    pub fn new(
        workspace: &Workspace,
        id: JobId,
        make: Arc<Make>,
        ticket: Ticket,
        mut job: Job,
        presumed: Option<Vec<PathBuf>>,
    ) -> (Self, Submission) {
        job.env.retain(|(name, _)| !is_invitation(name));
        // A scout's streams stand for those of the top make, which is this process.
        job.has_terminal &= !make.is_scout || terminal::is_for(&job, rustix::termios::isatty);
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
            is_new: job.is_new,
            same_guess: None,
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
            presumed,
            question: OnceLock::new(),
            hit: Mutex::default(),
            miss: Mutex::default(),
            traffic: Traffic::default(),
        };
        (work, submission)
    }

    /// None if the two would start the same process in the same way.
    pub fn difference(&self, other: &Self) -> Option<String> {
        let [ours, theirs] =
            [self, other].map(|work| work.withheld.as_ref().map_or(&work.job, |it| &it.whole));
        let what = if (&ours.target, &ours.dir, &ours.argv, &ours.plain)
            != (&theirs.target, &theirs.dir, &theirs.argv, &theirs.plain)
        {
            "script"
        } else if (ours.join_stderr, ours.has_terminal, &ours.descriptors)
            != (theirs.join_stderr, theirs.has_terminal, &theirs.descriptors)
        {
            "input or output"
        } else if (ours.umask, &ours.labels) != (theirs.umask, &theirs.labels) {
            "umask or label"
        } else {
            let name = other_variable(ours, theirs).or_else(|| other_variable(&self.job, &other.job))?;
            return Some(format!("${}", name.display()));
        };
        Some(what.to_owned())
    }

    pub fn warn(&self, line: &str) {
        self.make.outbox.tell(ferry_exec::Event::Notice(ferry_exec::printable(line)));
    }
}

/// The first in which they differ. Each has its variables in the order of their names.
fn other_variable<'a>(one: &'a Job, other: &'a Job) -> Option<&'a OsString> {
    let counts = |(name, _): &&(OsString, OsString)| !OF_RECORDS.iter().any(|known| name == known);
    let [mut one, mut other] = [one, other].map(|job| job.env.iter().filter(counts));
    let mut pairs = std::iter::repeat_with(|| (one.next(), other.next()));
    let (ours, theirs) = pairs.find(|(ours, theirs)| ours != theirs || ours.is_none())?;
    ours.into_iter().chain(theirs).map(|(name, _)| name).min()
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
