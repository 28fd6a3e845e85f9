//! Why an identity cannot be used or a handshake failed, in words that give the way out.

use std::io;
use std::path::PathBuf;

use rustls::{AlertDescription, CertificateError};

use crate::Role;

/// Messages about a handshake leave out the other side's address, which the caller knows.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "cannot read {}: {source}; --tls names a directory with tls.crt, tls.key and ca.crt, \
         such as `ferryctl init DIR` writes to DIR/{role}", path.display()
    )]
    Unreadable { path: PathBuf, role: Role, source: io::Error },
    #[error(
        "the Secret that is mounted at {} lacks {lacking}; make it from a whole identity, with \
         `kubectl create secret generic NAME --from-file=DIR/{role}` after `ferryctl init DIR`", dir.display()
    )]
    SecretLacks { dir: PathBuf, role: Role, lacking: String },
    #[error("cannot use {}: {cause}", path.display())]
    Malformed { path: PathBuf, cause: String },
    #[error(
        "{} is not a {role}'s certificate (that needs the extended key usage {}); \
         give --tls a {role}'s identity, such as DIR/{role} after `ferryctl init DIR`", path.display(), role.usage()
    )]
    OwnRole { path: PathBuf, role: Role },
    #[error("{} expired on {date}; renew it with `ferryctl issue --renew`", path.display())]
    OwnExpired { path: PathBuf, date: time::Date },
    #[error("{} is not valid before {date}; check this machine's clock", path.display())]
    OwnNotYetValid { path: PathBuf, date: time::Date },

    #[error(
        "its certificate is from another authority than this side's ca.crt; \
         give both sides identities from one `ferryctl init`"
    )]
    OtherAuthority,
    #[error("its certificate is of the wrong role; a worker needs DIR/worker, and a client DIR/client")]
    WrongRole,
    #[error("its certificate has expired; renew it with `ferryctl issue --renew`")]
    Expired,
    #[error("its certificate is not valid yet; check the clocks of both machines")]
    NotYetValid,
    #[error("its certificate has been revoked; make it a new identity with `ferryctl issue`")]
    Revoked,
    #[error("it showed no certificate; give it an identity with --tls")]
    NoCertificate,
    #[error("its certificate cannot be used ({0}); make it a new identity with `ferryctl issue`")]
    BadCertificate(String),
    #[error("this side's ca.crl cannot be used ({0}); copy it again from the authority")]
    BadRevocationList(String),

    #[error(
        "it refused this side's certificate as from another authority; \
         give both sides identities from one `ferryctl init`"
    )]
    RefusedOtherAuthority,
    #[error(
        "it refused this side's certificate as of the wrong role; a worker needs DIR/worker, and a client DIR/client"
    )]
    RefusedRole,
    #[error(
        "it refused this side's certificate as expired; check both clocks, or use `ferryctl issue --renew`"
    )]
    RefusedExpired,
    #[error("it refused this side's certificate as revoked; make a new identity with `ferryctl issue`")]
    RefusedRevoked,
    #[error("it refused the handshake ({0}); its log says why")]
    Refused(String),

    #[error("it does not speak ferry's TLS 1.3 with HTTP/2 ({0}); check the address and the port")]
    NotFerry(String),
    #[error("the TLS handshake failed: {0}")]
    Io(io::Error),
}

impl Error {
    /// Whether trying again cannot help until someone changes an identity or an address.
    pub fn is_refusal(&self) -> bool {
        !matches!(self, Self::Io(_))
    }

    pub(crate) fn of_handshake(error: io::Error) -> Self {
        explain(&error).unwrap_or(Self::Io(error))
    }

    /// `None` for damage on the way, which the next connection may not meet.
    pub(crate) fn of_tls(error: &rustls::Error) -> Option<Self> {
        use rustls::Error as Tls;
        match error {
            Tls::InvalidCertificate(fault) => Some(Self::of_certificate(fault)),
            Tls::AlertReceived(alert) => Self::of_alert(*alert),
            Tls::NoCertificatesPresented => Some(Self::NoCertificate),
            Tls::InvalidCertRevocationList(fault) => Some(Self::BadRevocationList(format!("{fault:?}"))),
            Tls::InvalidMessage(_) | Tls::PeerIncompatible(_) | Tls::NoApplicationProtocol => {
                Some(Self::NotFerry(error.to_string()))
            }
            _ => None,
        }
    }

    fn of_certificate(fault: &CertificateError) -> Self {
        match fault {
            // Two authorities of one name differ only in their signatures.
            CertificateError::UnknownIssuer | CertificateError::BadSignature => Self::OtherAuthority,
            CertificateError::InvalidPurpose => Self::WrongRole,
            CertificateError::Expired => Self::Expired,
            CertificateError::NotValidYet => Self::NotYetValid,
            CertificateError::Revoked => Self::Revoked,
            CertificateError::Other(cause) => Self::BadCertificate(cause.to_string()),
            other => Self::BadCertificate(other.to_string()),
        }
    }

    fn of_alert(alert: AlertDescription) -> Option<Self> {
        use AlertDescription as Alert;
        match alert {
            Alert::UnknownCA => Some(Self::RefusedOtherAuthority),
            Alert::UnsupportedCertificate => Some(Self::RefusedRole),
            Alert::CertificateExpired => Some(Self::RefusedExpired),
            Alert::CertificateRevoked => Some(Self::RefusedRevoked),
            Alert::ProtocolVersion | Alert::NoApplicationProtocol => {
                Some(Self::NotFerry(format!("{alert:?}")))
            }
            Alert::BadRecordMac | Alert::InternalError | Alert::UserCanceled | Alert::CloseNotify => None,
            other => Some(Self::Refused(format!("{other:?}"))),
        }
    }
}

/// The refusal behind a failed read or write, if it is one.
///
/// In TLS 1.3 a client's handshake ends before the worker has judged its certificate, so the verdict comes
/// as the error of the first read.
pub fn explain(error: &io::Error) -> Option<Error> {
    let inner = error.get_ref()?;
    match inner.downcast_ref::<io::Error>() {
        Some(wrapped) => explain(wrapped),
        None => Error::of_tls(inner.downcast_ref()?),
    }
}
