//! What is out of date, the scheduler and local jobs, for ferry.
//!
//! This interface is internal to ferry and changes without notice.

pub mod executor;
