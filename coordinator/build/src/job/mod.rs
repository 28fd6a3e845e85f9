//! A target's script, from its commands to its end: here, or with the executor.

mod launcher;
mod outline;
mod script;
mod state;
mod stopping;
mod submitter;
mod table;

pub(crate) use launcher::{Launch, Launcher};
pub(crate) use script::Script;
pub(crate) use state::{Job, Stage};
pub(crate) use stopping::Stopping;
pub(crate) use submitter::Submitter;
pub(crate) use table::Jobs;
