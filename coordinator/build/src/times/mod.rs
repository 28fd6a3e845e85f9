//! When files were modified.

mod known;
mod mtime;
mod prefetch;

pub(crate) use known::Times;
pub use mtime::Mtime;
pub use prefetch::Prefetch;
