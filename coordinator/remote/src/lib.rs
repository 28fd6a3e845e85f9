//! The pool of workers and the commit of their results, for ferry.
//!
//! This interface is internal to ferry and changes without notice.
