//! The pool: what happens next to each job of a build, over all its makes and workers.
//!
//! [`Pool::step`] takes an [`Event`] and gives [`Action`]s. It does no I/O and reads no clock, so the program and the
//! simulation drive the same code. Files, results and connections stay outside, and are named here only by ids.
//!
//! This interface is internal to ferry and changes without notice.

mod action;
mod ahead;
mod config;
mod event;
mod first_runs;
mod ids;
mod job;
mod likeness;
mod members;
mod outcomes;
mod outlay;
pub mod place;
mod pool;
mod reachability;
mod shared;
mod targets;

pub use action::{Action, Order, Site, Source};
pub use config::{Config, Remote};
pub use event::{
    Ending, Event, Familiarity, Guessed, Lookup, Objection, Report, Run, Submission, WorkerEvent,
};
pub use ids::{AttemptId, JobId, MakeId, WorkerId};
pub use likeness::{Likeness, key_of};
pub use members::{FAR, Member};
pub use outlay::{EarlyRun, Outlay};
pub use pool::{Pool, TICK};
pub use reachability::Refusal;
pub use shared::Totals;
