//! What becomes of a target once its sources are done: nothing, a touch, or a job.

mod aliases;
mod archives;
mod check_outs;
mod examiner;
mod freshness;
mod groups;
mod locals;
mod meta;

pub(crate) use examiner::{Examiner, after_script};
pub(crate) use locals::locals;
pub(crate) use meta::Recording;
