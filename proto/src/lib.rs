//! The wire protocol between ferry and its workers.
//!
//! This interface is internal to ferry and changes without notice.
