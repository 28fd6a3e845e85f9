//! The one interface through which a make hands its jobs to anything but its own children.
//!
//! With an executor, every job is submitted to it, those that must stay at home too: it holds the job
//! limit for this make and all its sub-makes, and it has to know when untraced jobs are running.

use std::ffi::OsString;
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use ferry_model::observed::{Access, Observed};

/// How many ready jobs a make may submit beyond the executor's capacity.
pub const READY_AHEAD: usize = 64;

/// Names a submitted job. The make chooses it, and never uses it twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Ticket(pub u64);

/// A target's whole script, as one process to start.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Job {
    /// The target's name, as the makefile writes it.
    pub target: OsString,
    /// The absolute name of the file that the script is to make; none for a phony target.
    pub file: Option<PathBuf>,
    /// The absolute working directory.
    pub dir: PathBuf,
    /// The program, by its absolute name, and its arguments. The process echoes its own commands.
    pub argv: Vec<OsString>,
    /// The same without a shell, if a local run would have none.
    pub plain: Option<Plain>,
    /// The whole environment, less the words that name descriptors of this machine.
    pub env: Vec<(OsString, OsString)>,
    pub umask: u32,
    /// Whether standard error goes to the same pipe as standard output.
    pub join_stderr: bool,
    /// Whether standard error will reach a terminal. The executor fills it in.
    pub has_terminal: bool,
    /// The descriptors that a local run would inherit and no other can have: 0 unless standard input is empty, and
    /// any above 2 that the make's caller left open. A job that uses one comes home.
    pub descriptors: Vec<u32>,
    /// The absolute names of the declared sources, where the search found them.
    pub sources: Vec<PathBuf>,
    /// Labels that a worker must carry to take this job.
    pub labels: Vec<String>,
    /// Why the job may not leave, if it may not. Only `target` and `dir` then need to be filled in.
    pub stays_home: Option<String>,
    /// Whether its result may never come from a cache, nor go into one.
    pub uncached: bool,
    /// Where a cache is in use, and the lines do the same in a serial make as under `-j`.
    pub twin: Option<Twin>,
    /// Whether the make wants [`Event::Accessed`].
    pub wants_accesses: bool,
    /// Whether the make itself may have changed files since its last job, as by `$(shell)`.
    pub follows_command: bool,
    /// Whether its file does not exist yet, which is a sign that much more is to be built.
    pub is_new: bool,
}

/// A job that a scout's make expects the real one to come to.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Guess {
    pub job: Job,
    /// The nearest jobs among its sources.
    pub after: Vec<Ticket>,
    /// It may not overlap this job, nor any before it: `.WAIT`, `.ORDER` or a serial make says so.
    pub barrier: Option<Ticket>,
    /// The scout is to run it, to find the jobs of its sub-makes.
    pub runs_make: bool,
    /// The real name of the job's file.
    pub file: Option<PathBuf>,
    /// Those of its directory and of its file's, which the scout has and the tree may still lack.
    pub directories: Vec<PathBuf>,
}

/// An attempt that began before its make had come to the job.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct EarlyRun {
    pub target: OsString,
    pub dir: PathBuf,
    /// None for the local sandbox.
    pub worker: Option<String>,
    /// Microseconds since 1970. One that was still running when its make came to it ends there.
    pub start: u64,
    pub end: u64,
    /// Why it was thrown away, if it was.
    pub waste: Option<String>,
}

/// A job that is one command, with no shell syntax in it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Plain {
    /// The first is found as `execvp` would find it.
    pub words: Vec<OsString>,
    /// What the job's shell would print first.
    pub echo: Vec<u8>,
}

impl Plain {
    pub fn new(words: Vec<Vec<u8>>, echo: Vec<u8>) -> Plain {
        Plain { words: words.into_iter().map(OsString::from_vec).collect(), echo }
    }
}

/// A job as the other kind of make starts it: one with `-j` for a serial one's, and the reverse.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Twin {
    pub argv: Vec<OsString>,
    /// What both print if the commands themselves print nothing.
    pub echo: Vec<u8>,
    /// Whether a failed line would be noted, which the two do in different words.
    pub notes_failures: bool,
}

/// Where a job's result came from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ran {
    Local {
        reason: String,
    },
    Remote {
        worker: String,
    },
    /// `worker` had kept it, or else the build's own cache had.
    Cache {
        worker: Option<String>,
    },
}

impl Ran {
    /// The report's `ran`, `worker` and `reason`.
    pub fn describe(&self) -> (&'static str, Option<&str>, Option<&str>) {
        match self {
            Ran::Local { reason } => ("local", None, Some(reason)),
            Ran::Remote { worker } => ("remote", Some(worker), None),
            Ran::Cache { worker } => ("cache", worker.as_deref(), None),
        }
    }
}

/// The directories that a make works in, all absolute. What workers may see follows from them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Layout {
    /// `.CURDIR`.
    pub start: PathBuf,
    /// `.OBJDIR`.
    pub objects: PathBuf,
    /// `.PATH`, `.PATH.suffix`, `VPATH` and `CMAKE_SOURCE_DIR`.
    pub search: Vec<PathBuf>,
    /// Each directory that holds a source named in the makefile, once.
    pub sources: Vec<PathBuf>,
}

/// The targets that some goals need, each after its sources. They are named by their places in `steps`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Outline {
    pub dir: PathBuf,
    pub steps: Vec<Step>,
    pub goals: Vec<usize>,
    /// Whether no two of its jobs ever run at once.
    pub is_serial: bool,
    /// Whether its makefile asks for an order with `|`, and not with `.ORDER`.
    pub has_order_only: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Step {
    pub name: OsString,
    pub file: Option<PathBuf>,
    pub has_script: bool,
    /// Whether it is remade even for a change in a file that it does not name.
    pub is_always_made: bool,
    /// Where a line about the target belongs; line 0 is the end of the file.
    pub makefile: PathBuf,
    pub line: u32,
    /// None stands for `.WAIT`.
    pub sources: Vec<Option<usize>>,
    /// What `.ORDER` puts before it.
    pub predecessors: Vec<usize>,
    pub job: Option<Ticket>,
}

/// The end of a make's dealings with its executor.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Closing {
    /// A line for standard error, to be left out under `-s`.
    pub summary: Option<String>,
    /// One more such line, on what would have let more of the build travel.
    pub advice: Option<String>,
    /// The executor has reported something for which the build is to fail.
    pub failed: bool,
    pub early_runs: Vec<EarlyRun>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    Stdout,
    Stderr,
}

/// How a script ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Code(i32),
    Signal(i32),
}

/// What a job cost away from home, over all its attempts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Travel {
    /// Attempts on workers, and dropped ones anywhere.
    pub attempts: u32,
    pub bytes_sent: u64,
    pub bytes_received: u64,
    /// How long the script itself ran, in the attempt that counted.
    pub run_micros: u64,
    /// Whether the attempt that counted began as a guess, and how many guesses at the job were thrown away.
    pub ran_ahead: bool,
    pub wasted: u32,
}

/// How the whole build stands, over all its makes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub done: usize,
    /// The jobs submitted, and those foreseen.
    pub total: usize,
    pub here: usize,
    /// None without workers.
    pub away: Option<usize>,
    /// None without a cache.
    pub hits: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Question {
    /// Answered by [`Event::Progress`].
    Progress,
    /// Answered by [`Event::Lent`].
    Loan,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// How many jobs this make may have submitted and unfinished. It is 1 until the first such event.
    Capacity(usize),
    /// The job has left the queue for a worker, and can no longer be withdrawn.
    Started(Ticket),
    /// Start the job as a child now, with `env` added, and call [`Executor::finished_here`] when it ends.
    /// This may follow `Started` and `Output`.
    RunHere { ticket: Ticket, reason: String, env: Vec<(OsString, OsString)>, travel: Travel },
    /// Bytes that the job printed, cut anywhere.
    Output { ticket: Ticket, stream: Stream, bytes: Vec<u8> },
    /// All that the job read and changed. It comes before `Finished`, for a job that wants it.
    Accessed { ticket: Ticket, accesses: Vec<Access> },
    /// The job's changes are in the tree.
    Finished { ticket: Ticket, exit: Exit, from: Ran, travel: Travel },
    /// The scout is to go on as if the job had succeeded.
    Guessed(Ticket),
    /// The job never started: the answer to [`Executor::withdraw_queued`].
    Withdrawn(Ticket),
    /// The job could not be run or committed, and left the tree alone. Its target has failed.
    Failed { ticket: Ticket, message: String },
    /// The answer to [`Question::Progress`].
    Progress(Progress),
    /// What another build tool needs: how many jobs to have under way, and the variables that lead them here.
    Lent { jobs: usize, env: Vec<(OsString, OsString)> },
    /// One line for the user's standard error, without the program's name.
    Notice(String),
}

/// Each submitted job ends in exactly one of `RunHere`, `Finished`, `Withdrawn` and `Failed`.
pub trait Executor {
    /// Called once, after the makefiles are read and before the first job.
    fn announce(&mut self, layout: &Layout);

    /// Queues a job. Jobs start as there is room for them, in that order unless earlier builds show a better one.
    fn submit(&mut self, ticket: Ticket, job: Job);

    /// Reports the end of a job that `RunHere` handed back, or that the make chose not to start after it.
    fn finished_here(&mut self, ticket: Ticket);

    /// Takes back every job that has not started. After a failure, this is how new jobs are stopped.
    fn withdraw_queued(&mut self);

    /// What a scout's make calls in the place of `submit`. The answer is `Guessed`, or `RunHere` if it runs a make.
    fn guess(&mut self, ticket: Ticket, guess: Guess);

    /// Says what a job that was handed back did, before [`Executor::finished_here`].
    fn observed(&mut self, _ticket: Ticket, _exit: Exit, _observed: Observed) {}

    /// Gives the graph of all the jobs since the last outline, once they have ended.
    fn outline(&mut self, _outline: Outline) {}

    /// Says how many jobs this make expects to submit beyond those that it has.
    fn foresee(&mut self, _jobs: usize) {}

    fn ask(&mut self, _question: Question) {}

    /// Readable when [`Executor::take_events`] has something to give.
    fn wake_fd(&self) -> BorrowedFd<'_>;

    /// Appends some of the waiting events, and never blocks.
    fn take_events(&mut self, events: &mut Vec<Event>);

    /// Stops every job and all else that the executor started. Nothing is committed after it returns.
    /// The make calls it on every way out, before it ends itself by a signal too.
    fn close(&mut self) -> Closing;
}
