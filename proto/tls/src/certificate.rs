//! What ferry reads from a certificate: its role, its name and its dates. Trust is decided elsewhere.

use std::fmt;
use std::time::{Duration, SystemTime};

use sha2::{Digest, Sha256};
use time::OffsetDateTime;
use x509_parser::prelude::{FromDer, GeneralName, X509Certificate, X509Version};

/// A certificate is a client's if its extended key usage has `clientAuth` and not `serverAuth`. With
/// `serverAuth`, with both or with no such extension it is a worker's. So none can play both parts, and the
/// right to run jobs is never granted by default.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Client,
    Worker,
}

/// A client that a worker has accepted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    /// Free of control characters.
    pub name: String,
    /// A hash of issuer and subject, which renewal leaves alone.
    pub scope: [u8; 32],
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Description {
    pub name: String,
    pub expires: SystemTime,
}

pub(crate) struct Details {
    pub peer: Peer,
    /// `None` if the certificate is meant only for something else, such as signing code.
    pub role: Option<Role>,
    pub serial: Vec<u8>,
    pub starts: OffsetDateTime,
    pub expires: OffsetDateTime,
}

impl Role {
    pub(crate) fn other(self) -> Self {
        match self {
            Self::Client => Self::Worker,
            Self::Worker => Self::Client,
        }
    }

    pub(crate) fn usage(self) -> &'static str {
        match self {
            Self::Client => "clientAuth without serverAuth",
            Self::Worker => "serverAuth",
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Client => "client",
            Self::Worker => "worker",
        })
    }
}

impl Description {
    /// `None` once it has expired.
    pub fn time_left(&self) -> Option<Duration> {
        self.expires.duration_since(SystemTime::now()).ok()
    }
}

impl fmt::Display for Description {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, valid until {}", self.name, OffsetDateTime::from(self.expires).date())
    }
}

impl Details {
    pub fn read(der: &[u8]) -> Result<Self, &'static str> {
        let (_, certificate) =
            X509Certificate::from_der(der).map_err(|_| "it is not an X.509 certificate")?;
        if certificate.version() != X509Version::V3 {
            return Err("it is an X.509 version 1 certificate; sign it with an extendedKeyUsage extension");
        }
        if certificate.is_ca() {
            return Err("it is an authority's certificate; use one that the authority has signed");
        }
        let role =
            match certificate.extended_key_usage().map_err(|_| "its extended key usage is malformed")? {
                None => Some(Role::Worker),
                Some(usage) if usage.value.server_auth => Some(Role::Worker),
                Some(usage) => usage.value.client_auth.then_some(Role::Client),
            };
        Ok(Self {
            peer: Peer { name: name_of(&certificate), scope: scope_of(&certificate) },
            role,
            serial: certificate.raw_serial().to_vec(),
            starts: certificate.validity().not_before.to_datetime(),
            expires: certificate.validity().not_after.to_datetime(),
        })
    }

    pub fn describe(&self) -> Description {
        Description { name: self.peer.name.clone(), expires: self.expires.into() }
    }
}

fn name_of(certificate: &X509Certificate<'_>) -> String {
    let common = certificate.subject().iter_common_name().find_map(|name| name.as_str().ok());
    let alternative = || {
        let names = &certificate.subject_alternative_name().ok()??.value.general_names;
        names.iter().find_map(|name| match name {
            GeneralName::DNSName(text) | GeneralName::RFC822Name(text) | GeneralName::URI(text) => {
                Some(*text)
            }
            _ => None,
        })
    };
    let name = common.or_else(alternative).map_or_else(|| certificate.subject().to_string(), str::to_owned);
    name.chars().take(128).map(|letter| if letter.is_control() { '?' } else { letter }).collect()
}

/// cert-manager often gives no common name. The alternative names then tell clients apart.
fn scope_of(certificate: &X509Certificate<'_>) -> [u8; 32] {
    let mut hasher = Sha256::new();
    hasher.update(certificate.issuer().as_raw());
    hasher.update(certificate.subject().as_raw());
    if certificate.subject().iter_common_name().next().is_none() {
        let names =
            certificate.get_extension_unique(&x509_parser::oid_registry::OID_X509_EXT_SUBJECT_ALT_NAME);
        hasher.update(names.ok().flatten().map_or(&[][..], |extension| extension.value));
    }
    hasher.finalize().into()
}
