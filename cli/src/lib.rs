//! Arguments and wiring of `ferry`, `ferry-worker` and `ferryctl`.
//!
//! This interface is internal to ferry and changes without notice.

pub mod ctl;
pub mod make;
pub mod pool;
mod records;
pub mod settings;
mod size;
#[cfg(target_os = "linux")]
pub mod worker;
