//! Runs one traced script in a private root, for ferry.
//!
//! This interface is internal to ferry and changes without notice.
