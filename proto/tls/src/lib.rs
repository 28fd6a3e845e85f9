//! Identities, mutual TLS 1.3 and a small certificate authority for a ferry cluster. Knows nothing of gRPC.
//!
//! Every certificate has exactly one [`Role`]. Host names are not checked: a worker is whoever the authority
//! says is one, at any address.
//!
//! This interface is internal to ferry and changes without notice.

mod authority;
mod certificate;
mod error;
mod files;
mod identity;
#[cfg(test)]
mod tests;
mod trust;

pub use authority::{Authority, AuthorityError, DEFAULT_DAYS, Revocation};
pub use certificate::{Description, Peer, Role};
pub use error::{Error, explain};
pub use identity::{Chain, Identity};
