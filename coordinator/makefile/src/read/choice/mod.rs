//! What a makefile's text says of its dialect, before any of it is evaluated. `scan` gathers the signs. Weighing them
//! against flags and the parent make is the caller's business.

mod declared;
mod findings;
mod references;
mod rules;
mod scan;
mod values;

pub use self::declared::declared_dialect;
pub use self::findings::{Evidence, Findings, Sign};
pub use self::rules::called_make;
pub use self::scan::Scan;
