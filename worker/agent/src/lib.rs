//! The gRPC service of a ferry worker.
//!
//! This interface is internal to ferry and changes without notice.
