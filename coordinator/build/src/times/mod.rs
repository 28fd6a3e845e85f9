//! When files were modified.

mod known;
mod mtime;
mod prefetch;

pub(crate) use known::Times;
pub use mtime::Mtime;
pub(crate) use mtime::touch_file;
pub use prefetch::Prefetch;
