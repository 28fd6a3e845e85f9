//! All that the pool can be told.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ferry_exec::{Exit, Question, Ticket};
use ferry_model::Rejection;

use crate::config::Remote;
use crate::ids::{AttemptId, JobId, MakeId, WorkerId};
use crate::likeness::Likeness;
use crate::members::Member;
use crate::place::Outlook;
use crate::reachability::Refusal;

#[derive(Debug)]
pub enum Event {
    /// The time of the events that follow. It must come by `Pool::alarm`, which is at most a `TICK` away.
    Time(Instant),
    /// A sub-make names the local job that started it. `call` stands for its arguments and its directory.
    MakeJoined {
        make: MakeId,
        parent: Option<JobId>,
        call: u64,
    },
    /// The same for a make of the scout. It waits for `Action::Admit`.
    ScoutJoined {
        make: MakeId,
        parent: Option<JobId>,
        call: u64,
    },
    Guessed(JobId, Box<Guessed>),
    /// Files have changed that these guesses have read.
    Doubted(Vec<JobId>),
    /// The scout's process is gone, unasked. An error says why no scout can run here.
    ScoutEnded(Result<(), String>),
    Submitted(JobId, Box<Submission>),
    /// The make takes back its jobs that have not begun.
    Withdrew(MakeId),
    /// The make expects to submit this many more jobs.
    Foresaw(MakeId, usize),
    Asked(MakeId, Question),
    /// The make wants no more results. It waits for `Action::Release`.
    MakeClosed(MakeId),
    Job(JobId, Report),
    Worker(WorkerEvent),
    /// The answer to `Action::LookAtScripts`.
    Scripts {
        only_wait: bool,
    },
    /// The build is over.
    End,
}

/// A job, as far as its placing goes.
#[derive(Clone, Debug)]
pub struct Submission {
    pub make: MakeId,
    pub ticket: Ticket,
    pub target: OsString,
    /// The absolute name of the file that it is to make.
    pub file: Option<PathBuf>,
    pub like: Arc<Likeness>,
    pub labels: Vec<String>,
    /// Why it may not leave this machine, nor enter the local sandbox.
    pub stays_home: Option<String>,
    /// Where its make differs in this from the top one.
    pub remote: Option<Remote>,
    pub is_cached: bool,
    /// Whether all that it does must be known, wherever it runs.
    pub is_observed: bool,
    /// Whether its results must be searched for signs of a private variable.
    pub has_secrets: bool,
    /// Whether its file does not exist yet.
    pub is_new: bool,
    /// If `Pool::guesses_at` has any: one that is this very job, or else in what the first differs.
    pub same_guess: Option<Result<JobId, String>>,
    /// The worker that holds its inputs.
    pub near: Option<WorkerId>,
    pub outlook: Option<Outlook>,
}

/// A job that a scout expects. The first three fields are as in `ferry_exec::Guess`.
#[derive(Clone, Debug)]
pub struct Guessed {
    pub after: Vec<Ticket>,
    pub barrier: Option<Ticket>,
    pub runs_make: bool,
    /// The guesses of other makes whose targets are among its sources.
    pub makers: Vec<JobId>,
    pub job: Submission,
}

/// News of one job or guess. A report that does not fit the job's state is late or doubled, and is ignored.
#[derive(Debug)]
pub enum Report {
    /// The make's child has ended, after `RunHere`.
    FinishedHere,
    Echoed,
    LookedUp(Lookup),
    Classified(Familiarity),
    /// More output has come.
    Printed(AttemptId),
    /// A farm has started the job again within one attempt, for want of a file.
    Reran,
    Ended(AttemptId, Ending),
    /// The answer to any of the three orders that check reads: the path that no longer stands, if there is one.
    Checked(AttemptId, Option<PathBuf>),
    /// A guess's result has been taken in, and it read the files of these guesses. Or it is spoilt at this path.
    Held(AttemptId, Result<Vec<JobId>, PathBuf>),
    Inspected(Result<(), Objection>),
    Committed(Result<(), Rejection>),
}

#[derive(Debug)]
pub enum Lookup {
    /// `inputs` are the project's files that the stored run read.
    Hit { inputs: Vec<PathBuf> },
    /// With how the last entry differs, if the key has any.
    Miss(Option<String>),
}

/// Whether a farm can be told a job's inputs in advance.
#[derive(Debug)]
pub enum Familiarity {
    Known,
    /// No job of this kind has been seen yet.
    NewKind(u64),
    /// The farm has given it up, for this reason.
    Unforeseeable(String),
}

/// How an attempt ended.
#[derive(Clone, Debug)]
pub enum Ending {
    Exited(Run),
    /// The job needs something that only its home has.
    Home(String),
    /// So does a process that outlives its script.
    LeftProcess,
    /// It failed after it had asked for this, and got an answer that home might not give.
    Misled(String),
    /// The worker found that a file is not as it had been told.
    Stale(PathBuf),
    /// The worker failed the job.
    Fault(String),
    /// The worker sent what no honest one would.
    Refused(String),
    /// The worker gave the job back, through no fault of either.
    Returned,
    Lost,
    /// This machine cannot hold the result.
    Unstorable(String),
    /// A guess has come upon the target of this one, which has no result yet.
    Awaits(JobId),
    /// The local sandbox cannot be started.
    NoSandbox,
}

/// A script that ran to its end.
#[derive(Clone, Copy, Debug)]
pub struct Run {
    pub exit: Exit,
    pub took: Duration,
    /// The part of that in which it waited for this machine.
    pub waited: Duration,
    /// Of its files and its output.
    pub bytes: u64,
    /// Whether the worker had kept the result of an earlier run.
    pub is_kept: bool,
}

impl Run {
    pub fn succeeded(&self) -> bool {
        self.exit == Exit::Code(0)
    }
}

/// Why a result is not even offered to the commit.
#[derive(Debug)]
pub enum Objection {
    Stale(PathBuf),
    /// It shows this use of a private variable.
    Private(String),
}

/// `address` is always a place in `--workers`.
#[derive(Debug)]
pub enum WorkerEvent {
    Joined {
        worker: WorkerId,
        member: Member,
        labels: Vec<String>,
        slots: usize,
    },
    /// It gives this build another number of slots.
    Resized {
        worker: WorkerId,
        slots: usize,
    },
    /// A shorter round trip has been seen.
    Nearer {
        worker: WorkerId,
        round_trip: Duration,
    },
    /// `lost` says why, unless it left in good order. Its attempts are ended apart from this.
    Left {
        worker: WorkerId,
        address: usize,
        lost: Option<String>,
    },
    Answered {
        address: usize,
        answer: Result<(), Refusal>,
    },
}
