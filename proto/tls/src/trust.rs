//! Judging the other side's certificate, and the cryptography for it. One rule serves both directions, and no host name
//! enters it.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
};
use rustls::pki_types::{CertificateDer, ServerName, TrustAnchor, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{
    CertRevocationListError, CertificateError, DigitallySignedStruct, DistinguishedName, OtherError,
    SignatureScheme,
};
use webpki::{
    CertRevocationList, KeyUsage, OwnedCertRevocationList, RevocationOptionsBuilder, UnknownStatusPolicy,
};

use crate::certificate::Details;
use crate::files::{AUTHORITY, Files, REVOKED};
use crate::{Error, Role};

#[derive(Debug)]
pub(crate) struct Trust {
    anchors: Vec<TrustAnchor<'static>>,
    revoked: Vec<CertRevocationList<'static>>,
    expected: Role,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Trust {
    pub fn new(files: &Files, expected: Role, algorithms: WebPkiSupportedAlgorithms) -> Result<Self, Error> {
        let anchor = |der| webpki::anchor_from_trusted_cert(&der).map(|anchor| anchor.to_owned());
        let anchors = files.authorities()?.into_iter().map(anchor).collect::<Result<_, _>>();
        let lists = files.revocation_lists()?;
        let revoked = lists.iter().map(|der| OwnedCertRevocationList::from_der(der).map(Into::into));
        let revoked = revoked.collect::<Result<_, _>>().map_err(|error| {
            files.malformed(REVOKED, format!("{error}; it must be a version 2 list with a CRL number"))
        })?;
        let anchors = anchors.map_err(|error| files.malformed(AUTHORITY, error))?;
        Ok(Self { anchors, revoked, expected, algorithms })
    }

    pub fn judge(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), rustls::Error> {
        let usage = match self.expected {
            Role::Client => KeyUsage::client_auth(),
            Role::Worker => KeyUsage::server_auth(),
        };
        // A list past its next update still counts, and an authority without a list has revoked nothing.
        let lists: Vec<_> = self.revoked.iter().collect();
        let revocation = RevocationOptionsBuilder::new(&lists)
            .ok()
            .map(|options| options.with_status_policy(UnknownStatusPolicy::Allow).build());
        webpki::EndEntityCert::try_from(leaf)
            .map_err(verdict)?
            .verify_for_usage(self.algorithms.all, &self.anchors, intermediates, now, usage, revocation, None)
            .map_err(verdict)?;
        let details = Details::read(leaf).map_err(|_| CertificateError::BadEncoding)?;
        if details.role == Some(self.expected) {
            Ok(())
        } else {
            Err(CertificateError::InvalidPurpose.into())
        }
    }
}

/// The variant decides which alert the other side gets, and so what its user is told.
fn verdict(error: webpki::Error) -> rustls::Error {
    use webpki::Error as Pki;
    rustls::Error::InvalidCertificate(match error {
        Pki::UnknownIssuer | Pki::InvalidSignatureForPublicKey => CertificateError::UnknownIssuer,
        Pki::CertExpired { .. } => CertificateError::Expired,
        Pki::CertNotValidYet { .. } => CertificateError::NotValidYet,
        Pki::CertRevoked => CertificateError::Revoked,
        Pki::RequiredEkuNotFoundContext(_) => CertificateError::InvalidPurpose,
        Pki::InvalidCrlSignatureForPublicKey => return CertRevocationListError::BadSignature.into(),
        other => CertificateError::Other(OtherError(Arc::new(other))),
    })
}

/// The methods that both of rustls's verifier traits ask for.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            verify_tls12_signature(message, certificate, signature, &self.algorithms)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            verify_tls13_signature(message, certificate, signature, &self.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.algorithms.supported_schemes()
        }
    };
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        self.judge(leaf, intermediates, now).map(|()| ServerCertVerified::assertion())
    }

    signature_checks!();
}

impl ClientCertVerifier for Trust {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        self.judge(leaf, intermediates, now).map(|()| ClientCertVerified::assertion())
    }

    signature_checks!();
}

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but is small and needs only a C compiler"
)]
pub fn provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// A server picks P-384 whenever it is offered, in whatever order, and that is three quarters of a handshake.
pub fn client_provider() -> CryptoProvider {
    CryptoProvider { kx_groups: vec![rustls::crypto::ring::kx_group::X25519], ..provider() }
}
