//! Arguments and wiring of `ferry`, `ferry-worker`, `ferryctl` and `ferry-runner`. `ferry-kube` uses none of it.
//!
//! This interface is internal to ferry and changes without notice.

pub mod ctl;
mod identity;
pub mod make;
pub mod options;
mod pool;
mod process;
mod records;
pub mod roles;
#[cfg(target_os = "linux")]
mod scout;
pub mod settings;
#[cfg(target_os = "linux")]
mod watcher;
#[cfg(target_os = "linux")]
pub mod worker;

use self::process::{Variable, complain};
