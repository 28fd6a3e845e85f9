//! Runs one script in a private root, traces what it reads and captures what it changes.
//!
//! The root shows another machine's files at their own paths. An [`Origin`] says what they are and supplies
//! their bytes; how it gets them is not known here, and this crate has no network code.
//!
//! This interface is internal to ferry and changes without notice.
#![cfg(target_os = "linux")]

mod calls;
mod confinement;
mod control;
mod disk;
mod elf;
mod file_cache;
mod gauge;
mod input;
mod job;
mod origin;
mod outcome;
mod probes;
mod pseudo;
mod root;
pub mod scout;
mod slot;
mod stand_ins;
mod sys;
mod syscall_cache;
mod trace;
mod tracer;
mod trial;
mod view;
pub mod watch;

pub use confinement::{Confinement, Mode};
pub use control::Control;
pub use gauge::Gauge;
pub use job::{Account, Limits, Script};
pub use origin::Origin;
pub use outcome::{Exit, Outcome, Stop};
pub use slot::Slot;
pub use sys::LEAST_OPEN_FILES;
pub use trial::{probe, probe_nested};
