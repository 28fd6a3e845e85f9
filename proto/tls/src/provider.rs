//! The cryptography that identities and the authority use.

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but is small and builds with a C compiler alone"
)]
pub fn provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// A server picks P-384 whenever it is offered, in whatever order, and that is three quarters of a handshake.
pub fn client_provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::CryptoProvider { kx_groups: vec![rustls::crypto::ring::kx_group::X25519], ..provider() }
}
