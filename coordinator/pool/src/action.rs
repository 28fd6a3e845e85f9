//! All that the pool can ask for. Actions are to be begun in the order given.

use std::path::PathBuf;

use crate::ids::{AttemptId, JobId, MakeId, WorkerId};

#[derive(Debug)]
pub enum Action {
    Job(JobId, Order),
    Tell(MakeId, ferry_exec::Event),
    /// None of a closed make's jobs is left, so it may end.
    Release(MakeId),
    /// Find out whether the scripts that have started sub-makes do nothing but wait for them. Answer with
    /// `Event::Scripts`.
    LookAtScripts,
    /// Run the top make again, confined. Its makes join with `Event::ScoutJoined`.
    StartScout,
    /// End all its processes. Its makes close as any do.
    StopScout,
    /// A make of the scout may go on, unless the real build has been through it already.
    Admit {
        make: MakeId,
        is_passed: bool,
    },
    /// A line for the top make's standard error.
    Say(String),
    /// The same, unless it has been said before.
    SayOnce(String),
}

/// Where an order names a report, the job waits for exactly one.
#[derive(Debug)]
pub enum Order {
    /// Pass this on to the job's make.
    Tell(ferry_exec::Event),
    /// Send the make a message that it sends back. `Report::Echoed`.
    Echo,
    /// `Report::LookedUp`. Keep a hit until the next lookup.
    LookUp,
    /// Tell the make why the cache missed. Without a reason, the key has no entry.
    ExplainMiss(Option<String>),
    /// `Report::Classified`.
    Classify,
    /// `Report::Ended`, unless the attempt is dropped first. A `staged` attempt waits on its worker until another job
    /// succeeds there. That of a guess sees the held results of earlier guesses. `stale` are the paths that
    /// spoilt earlier attempts.
    Start { attempt: AttemptId, site: Site, staged: bool, is_guess: bool, stale: Vec<PathBuf> },
    /// The attempt of this guess is the job's from now on. Its reports still name the guess.
    Inherit { guess: JobId, attempt: AttemptId },
    /// A staged attempt has its slot.
    Begin(AttemptId),
    /// Check what a running attempt has read so far. `Report::Checked`. Here and below, `untraced` says that a local
    /// job has run since the attempt began.
    CheckSoFar { attempt: AttemptId, untraced: bool },
    /// Check the reads of an attempt that its worker found stale, so that a stable snapshot among them is not used
    /// again. `Report::Checked`.
    Refresh(AttemptId),
    /// Check a guess's result, and show it to later guesses. `Report::Held`.
    Hold(AttemptId),
    /// Check a held result against what has changed in the tree. `Report::Checked`.
    CheckHeld(AttemptId),
    /// Do what must come before the commit, which may remove what the job read. `Report::Inspected`.
    Inspect { attempt: AttemptId, untraced: bool },
    /// Validate, commit, and store in the cache. `Report::Committed`. `quiet` says that no local job is running, and
    /// that none starts before the report.
    Commit { source: Source, untraced: bool, quiet: bool },
    /// Pass on the output that has come since the last such order.
    Print(Source),
    /// End the line that the attempt's output has left open, if any.
    EndLine(AttemptId),
    /// Tell the user that this path was changed in mid-job, unless a commit changed it.
    ExplainEdit(PathBuf),
    /// Cancel the attempt if it still runs, and let go of all that it brought or holds.
    Drop(AttemptId),
    /// The job's last order.
    Forget,
}

/// Where an attempt runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Site {
    Worker(WorkerId),
    LocalSandbox,
}

/// Where a result came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Attempt(AttemptId),
    Hit,
}
