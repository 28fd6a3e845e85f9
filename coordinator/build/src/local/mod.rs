//! Processes on this machine: starting them, hearing from them and stopping them.

pub mod children;
pub mod descendants;
pub mod inherited;
pub mod jobserver;
pub(crate) mod listing;
pub mod output;
pub mod signals;
pub mod spawn;
pub mod system;
