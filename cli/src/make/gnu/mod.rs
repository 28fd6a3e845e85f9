//! A make of the GNU dialect: from the arguments that `invocation` has left it to its exit status.

mod help;
mod jobs;
mod run;

pub use self::run::{Start, main};
