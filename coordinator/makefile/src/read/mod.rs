//! Reading makefiles. `reader` goes through the lines and the includes; the other modules each know one kind of line.

mod choice;
mod conditional;
mod decode;
mod directive;
mod driver;
mod lines;
mod loops;
mod mach;
mod reader;
mod rule;
mod special;
mod split;

pub use self::choice::{Evidence, Findings, Scan, Sign, called_make, declared_dialect};
pub(crate) use self::decode::from_unicode;
pub use self::driver::{Driver, Include};
pub use self::reader::Reader;
