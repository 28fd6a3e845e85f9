//! What the report, the timeline and the live line are told of a build. `ferry-report` writes and draws them.

mod live_line;
mod recorder;
mod waits;

pub(crate) use live_line::LiveLine;
pub(crate) use recorder::Recorder;
