//! The `ferry` command: from its arguments to its exit status.
//!
//! `invocation` sorts the words, and `startup` sets the first variables. `run` then leads the make through `reading`
//! to an answer or a build.

mod arguments;
mod fetch;
mod flags;
mod gnu;
mod help;
mod host;
mod invocation;
mod mach;
mod reading;
mod run;
mod session;
mod startup;
mod survey;

pub(crate) use self::help::FLAGS;
pub use self::invocation::{Invocation, Request};
pub use self::run::main;
