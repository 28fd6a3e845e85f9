//! What all the local jobs of a make share.

use ferry_exec::Exit;

use crate::local::children::Children;
use crate::local::jobserver::Jobserver;

/// How far a job has come.
pub(crate) enum Launch {
    /// A process is running for it, or the executor has it.
    Running,
    /// It has no line left, or one has failed.
    Ended(Exit),
}

pub(crate) struct Processes<'a> {
    pub children: Children,
    pub jobserver: Option<&'a mut Jobserver>,
}
