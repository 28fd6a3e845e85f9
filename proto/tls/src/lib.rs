//! Identities and mutual TLS for a ferry cluster.
//!
//! This interface is internal to ferry and changes without notice.
