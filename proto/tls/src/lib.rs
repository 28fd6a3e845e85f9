//! Identities, mutual TLS 1.3 and a small certificate authority for a ferry cluster. Knows nothing of gRPC.
//!
//! Every certificate has exactly one [`Role`]. Host names are not checked: a worker is whoever the authority
//! says is one, at any address.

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

/// The order of the groups is set here, since a key exchange by P-384 would be three quarters of a handshake.
#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but is small and builds with a C compiler alone"
)]
fn provider() -> rustls::crypto::CryptoProvider {
    use rustls::crypto::ring::{default_provider, kx_group};
    let kx_groups = vec![kx_group::X25519, kx_group::SECP256R1, kx_group::SECP384R1];
    rustls::crypto::CryptoProvider { kx_groups, ..default_provider() }
}
