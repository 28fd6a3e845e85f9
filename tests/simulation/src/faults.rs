//! The kinds of fault, and the count of each.

use std::fmt;

macro_rules! faults {
    ($($name:ident $odds:literal $words:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Fault {
            $($name,)*
        }

        /// Each with its odds, as one in so many chances, and its words.
        pub const FAULTS: &[(Fault, u32, &str)] = &[$((Fault::$name, $odds, $words),)*];
    };
}

faults! {
    WorkerDies 10 "a worker dies",
    WorkerStalls 12 "a worker falls silent",
    WorkerDrains 12 "a worker drains",
    WorkerReturns 1 "a worker returns",
    ShareChanges 6 "a worker's share changes",
    AttemptHangs 16 "an attempt hangs",
    AttemptFails 6 "a worker fails a job or gives it back",
    ComesHome 10 "a job needs its home",
    LateResult 6 "a result is late",
    DoubledResult 3 "a result comes twice",
    CutOffResult 8 "a result is cut off",
    DamagedResult 8 "a result's bytes are damaged",
    Edit 8 "a source is edited in mid-job",
    ToolReplaced 10 "the compiler is replaced in mid-job",
    WriterHeldUp 3 "a local job stops in mid-file beside a remote one",
    Intrusion 1 "a local job writes in mid-commit",
    DamagedBlob 4 "a cached blob is damaged or gone",
    DamagedEntry 4 "a cache entry is damaged or misfiled",
    NoRoomForResult 30 "the disk is full when a result comes",
    FullDisk 8 "the disk is full in a commit",
    DiskError 4 "the disk fails an operation",
    WrongGuess 4 "a scout has a wrong script for a job",
    NeedlessGuess 2 "a scout guesses a job that never comes",
    ScoutDies 16 "a scout dies",
    ScoutHangs 16 "a scout falls silent",
    Interrupt 20 "a make is interrupted",
    Crash 6 "ferry is killed in a commit",
    CrashInRecovery 1 "ferry is killed in the recovery",
}

/// A fault is injected when it is set to happen, and strikes if it then finds something to spoil.
#[derive(Clone, Default)]
pub struct Tally {
    pub injected: [u64; FAULTS.len()],
    pub struck: [u64; FAULTS.len()],
    pub seeds: u64,
    pub builds: u64,
    /// The builds whose trees were compared with a serial build's.
    pub compared: u64,
    pub commits: u64,
    pub hits: u64,
    pub guessed_commits: u64,
}

impl Tally {
    pub fn add(&mut self, other: &Self) {
        for kind in 0..FAULTS.len() {
            self.injected[kind] += other.injected[kind];
            self.struck[kind] += other.struck[kind];
        }
        self.seeds += other.seeds;
        self.builds += other.builds;
        self.compared += other.compared;
        self.commits += other.commits;
        self.hits += other.hits;
        self.guessed_commits += other.guessed_commits;
    }

    pub fn all_struck(&self) -> u64 {
        self.struck.iter().sum()
    }

    pub fn never_struck(&self) -> Vec<&'static str> {
        FAULTS
            .iter()
            .filter(|(fault, ..)| self.struck[*fault as usize] == 0)
            .map(|(.., words)| *words)
            .collect()
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "{:<50} {:>9} {:>9}", "fault", "injected", "struck")?;
        for (kind, (.., words)) in FAULTS.iter().enumerate() {
            writeln!(out, "{words:<50} {:>9} {:>9}", self.injected[kind], self.struck[kind])?;
        }
        writeln!(out, "{:<50} {:>9} {:>9}", "all", self.injected.iter().sum::<u64>(), self.all_struck())?;
        writeln!(
            out,
            "{} seeds, {} builds, {} compared with a serial one",
            self.seeds, self.builds, self.compared
        )?;
        write!(out, "{} commits: {} of hits, {} of guesses", self.commits, self.hits, self.guessed_commits)
    }
}
