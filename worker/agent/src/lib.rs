//! The gRPC service of a ferry worker: it shares its slots among coordinators, and stands between the
//! sandbox and each job's home. It knows nothing of make.
//!
//! This interface is internal to ferry and changes without notice.
#![cfg(target_os = "linux")]

mod account;
mod attempt;
mod conversation;
mod fair;
mod fetch;
#[doc(hidden)]
pub mod fuzzing;
mod home;
mod idle;
mod kept;
mod listener;
mod lobby;
pub mod machine;
mod metrics;
mod pages;
mod result;
pub mod runner;
mod service;
mod session;
mod slots;
mod volume;
mod worker;

pub use ferry_sandbox::{Limits, Mode};
pub use idle::Idleness;
pub use listener::{serve, serve_standard_streams};
pub use pages::serve_metrics;
pub use worker::{Config, StartError, Worker};
