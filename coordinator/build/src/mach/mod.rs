//! What only the Mach dialect has: its search for files, `%` patterns and RCS.

pub(crate) mod pattern;
pub(crate) mod rcs;
mod setup;

pub use rcs::check_out;
pub use setup::Setup;
