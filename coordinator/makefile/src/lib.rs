//! Makefile text to dependency graph, for ferry.
//!
//! This interface is internal to ferry and changes without notice.
