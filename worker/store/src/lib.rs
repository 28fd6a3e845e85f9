//! Blobs by SHA-256, bounded on disk, for ferry.
//!
//! This interface is internal to ferry and changes without notice.
