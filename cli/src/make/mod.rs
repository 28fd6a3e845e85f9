//! The `ferry` command: from its arguments to its exit status.
//!
//! `dispatch` has `choice` settle the dialect, and leaves the rest to `gnu`, or else to `run`. There `invocation` sorts
//! the words, `startup` sets the first variables, and `reading` finds the makefiles. Both kinds of make have a `session`.

mod arguments;
mod choice;
mod dispatch;
mod early;
mod fetch;
mod flags;
mod gnu;
mod handover;
mod help;
mod host;
mod invocation;
mod mach;
mod reading;
mod run;
mod session;
mod startup;
mod survey;

pub use self::dispatch::{check_arguments, main};
pub(crate) use self::help::FLAGS;
