//! What a job asks of the placer, and what it gets.

use std::time::Duration;

use crate::ids::{MakeId, WorkerId};

/// What a job asks of its next slot.
#[derive(Clone, Debug, Default)]
pub struct Request {
    pub make: MakeId,
    /// Whether it must travel if it can, where its make differs in that from the top one.
    pub require: Option<bool>,
    /// It must run here.
    pub home: bool,
    /// It has clashed with other jobs over a file, and should have this machine to itself.
    pub alone: bool,
    /// If it runs here, it does so in the local sandbox.
    pub traced: bool,
    /// It has the result of a guess, and needs only its turn.
    pub has_result: bool,
    /// It takes less time than the trip would.
    pub trivial: bool,
    pub labels: Vec<String>,
    /// Workers that have failed it.
    pub avoid: Vec<WorkerId>,
    /// The worker that holds its inputs.
    pub near: Option<WorkerId>,
    pub outlook: Option<Outlook>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Slot {
    Worker(WorkerId),
    Home(WhyHome),
    /// The turn of a job that has a result already.
    Turn,
    /// It must travel, and no worker has taken it in time.
    Nowhere,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WhyHome {
    Asked,
    Trivial,
    WorkersBusy,
    NoWorker,
}

/// What earlier builds say of a job.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Outlook {
    /// The same for this job in every build.
    pub key: u64,
    /// Its own time, and that of the longest chain of jobs that needed its files.
    pub path: Duration,
    /// The jobs whose files it read.
    pub after: Vec<u64>,
}
