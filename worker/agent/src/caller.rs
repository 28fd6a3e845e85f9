//! Who is at the other end of a connection.

use ferry_store::Scope;
use ferry_tls::{Chain, Identity};

#[derive(Clone)]
pub struct Caller {
    pub name: String,
    pub scope: Scope,
    pub certificate: Option<(Identity, Chain)>,
}

impl Caller {
    /// Fails once the caller's certificate has expired or been revoked.
    pub fn recheck(&self) -> Result<(), String> {
        let Some((identity, chain)) = &self.certificate else { return Ok(()) };
        identity.recheck(chain).map_err(|error| error.to_string())
    }
}
