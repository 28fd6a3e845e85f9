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
    /// The time of the events that follow. It must come at least once in each `TICK`.
    Time(Instant),
    /// A sub-make names the local job that started it.
    MakeJoined {
        make: MakeId,
        parent: Option<JobId>,
    },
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
    /// Whether its make has yet to come to it.
    pub is_speculative: bool,
    /// The worker that holds its inputs.
    pub near: Option<WorkerId>,
    pub outlook: Option<Outlook>,
}

/// News of one job. A report that does not fit the job's state is late or doubled, and is ignored.
#[derive(Debug)]
pub enum Report {
    /// The make has come to a speculative job.
    Confirmed,
    /// The make will never come to it.
    Discarded,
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
    /// A speculative run has come upon something that the held results beneath it cannot show.
    Unspeculable,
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
