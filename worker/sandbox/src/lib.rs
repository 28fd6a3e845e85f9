//! Runs one script in a private root, traces what it reads and captures what it changes.
//!
//! The root shows another machine's files at their own paths. An [`Origin`] says what they are and supplies
//! their bytes; how it gets them is not known here, and this crate has no network code.
//!
//! This interface is internal to ferry and changes without notice.
#![cfg(target_os = "linux")]

mod attic;
mod calls;
mod conduct;
mod confinement;
mod control;
mod disk;
mod input;
mod job;
mod origin;
mod outcome;
mod pseudo;
mod shortcut;
mod slot;
mod sys;
mod tracer;
mod view;
pub mod watch;

pub use conduct::{Conduct, Program};
pub use confinement::{Confinement, Mode};
pub use control::Control;
pub use job::{Account, Limits, Script};
pub use origin::{Digest, Entry, Kind, Listing, Meta, Name, Origin, Rights, Time, Use};
pub use outcome::{Change, Content, Exit, FileChange, Outcome, Stamp, Stop};
pub use slot::Slot;
