//! What a job did beyond reading and changing files: which programs it ran, and what each of them asked.

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Trace {
    /// In the order of their starts. The first stands for the sandbox itself, and for any process whose program is
    /// not known.
    pub programs: Vec<Program>,
    /// The names that the job added to the project's directories, whether or not it left them there.
    pub created: Vec<Vec<u8>>,
    /// It opened a device other than the null and random ones.
    pub opened_device: bool,
    pub asked_processor: bool,
    /// It listed a directory that it had made, or may have gone by its time.
    pub listed_own: bool,
    /// The revision of the sandbox that watched it. One of revision 0 gave answers of which it took no note.
    pub revision: u32,
    /// Whether the programs have their lists of snapshots. If not, each may have used any.
    pub names_snapshots: bool,
    /// The directories that a path left by `..`, but for the system's. They are known only if `notes_climbs`.
    pub climbed: Vec<Vec<u8>>,
    pub notes_climbs: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Program {
    /// The real name of the file that was run, and of its interpreter if it is a script.
    pub path: Vec<u8>,
    pub engine: Vec<u8>,
    /// The job's own shell has none once it has left the sandbox, since they are the job's.
    pub argv: Vec<Vec<u8>>,
    pub dir: Vec<u8>,
    /// The engine is the system's or a shared toolchain's, and no other code was preloaded into it.
    pub is_installed: bool,
    /// It has no way to learn what `stat` says: only the C library calls that, to choose the size of a buffer.
    pub is_blind: bool,
    /// It asked for the user's ids, for `uname`, or for the number of cores or a setting of the kernel.
    pub asked_user: bool,
    pub asked_host: bool,
    pub asked_machine: bool,
    /// Of the names that the job changed, those whose earlier state this program could tell.
    pub probed: Vec<Vec<u8>>,
    /// The ids of the snapshots that it opened, and of those whose `stat` it saw. Stable snapshots are left out.
    pub opened: Vec<u64>,
    pub inspected: Vec<u64>,
    /// Directories whose `stat` it saw only when the job had changed them, so that their times were the present.
    pub inspected_late: Vec<u64>,
}
