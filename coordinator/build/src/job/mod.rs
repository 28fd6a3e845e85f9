//! A target's script, from its commands to its end: here, or with the executor.

mod describer;
mod launcher;
mod outline;
mod processes;
mod script;
mod state;
mod stopping;
mod submitter;
mod table;

pub(crate) use describer::Describer;
pub(crate) use launcher::Launcher;
pub(crate) use outline::{CMAKE_SOURCES, layout};
pub(crate) use processes::{Launch, Processes};
pub(crate) use script::Script;
pub(crate) use state::{Job, Stage};
pub(crate) use stopping::Stopping;
pub(crate) use submitter::{LONGEST_SCRIPT, Submitter, TOO_LONG, guards_of};
pub(crate) use table::Jobs;
