//! What becomes of a target once its sources are done. The build loop carries it out.

use super::dates::Settled;
use crate::times::Mtime;

pub(crate) enum Decision {
    /// Nothing more is to be done for it.
    Settled(Settled),
    /// Its script is to run. Its file has this time.
    Run(Mtime),
    /// `-t`, likewise.
    Touch(Mtime),
    /// `-q` has its answer.
    OutOfDate,
    /// It is examined again when another target is done.
    Wait,
    /// It has gained sources, and is examined again when they are done.
    Replanned,
    /// It has neither a file nor a rule.
    Missing,
    /// The reason has been reported.
    Failed,
    /// The script that was to make it with another target has failed.
    FailedWithGroup,
}
