//! Meta mode: a `.meta` file for each target tells how it was made, so that a change to a command or to an
//! undeclared input makes it out of date. `examine::meta` judges and writes the files with these parts.

pub(crate) mod file;
mod mode;
pub(crate) mod scope;

pub use mode::{Mode, set_defaults};
