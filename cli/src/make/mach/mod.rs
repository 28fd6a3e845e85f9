//! Where Mach makefiles come from: the trees of `Makeconf`, `VPATH` and RCS.

mod search;
mod trees;

pub use self::search::Search;
pub use self::trees::enter_trees;
