//! A cluster's own certificate authority: making it, and issuing identities.
//!
//! ```text
//! DIR/ca/ca.crt, ca.key, ca.crl   the authority, and what it has revoked
//! DIR/ca/issued/SERIAL.crt        every certificate that it has signed
//! DIR/NAME/                       an identity
//! ```

mod disk;
mod error;
mod revoke;

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use data_encoding::HEXLOWER;
use ferry_model::AUTHORITY_KEY;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer,
    KeyPair, KeyUsagePurpose, SanType,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, DnsName};
use time::{Duration, OffsetDateTime};

use crate::certificate::Details;
use crate::files::{AUTHORITY, CERTIFICATE, KEY, REVOKED};
use crate::{Description, Role};
use disk::{PUBLIC, SECRET, at, create, create_dir, read, replace};
pub use error::AuthorityError;
use error::Result;
pub use revoke::Revocation;

/// How long an identity lasts, unless its issuer says otherwise.
pub const DEFAULT_DAYS: u16 = 730;
const AUTHORITY_DAYS: i64 = 20 * 365;

pub struct Authority {
    top: PathBuf,
    certificate: String,
    issuer: Issuer<'static, KeyPair>,
    /// Two revocations at once would lose one.
    _lock: File,
}

impl Authority {
    /// Makes an authority in `top/ca`, and the identities `top/worker` and `top/client`.
    pub fn init(top: &Path, days: u16) -> Result<Self> {
        let parts = ["ca", "worker", "client"].map(|name| top.join(name));
        if let Some(path) = parts.iter().find(|part| disk::is_taken(part)) {
            let way_out = "name a new directory, or add an identity with `ferryctl issue`";
            return Err(AuthorityError::Exists { path: path.clone(), way_out });
        }
        let [dir, worker, client] = parts;
        create_dir(top, 0o755)?;
        create_dir(&dir.join("issued"), 0o700)?;
        let key = new_key()?;
        let mut params =
            parameters(&format!("ferry authority {}", HEXLOWER.encode(&serial()?[..6])), AUTHORITY_DAYS)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        create(&dir.join(AUTHORITY_KEY), &key.serialize_pem(), SECRET)?;
        create(&dir.join(AUTHORITY), &params.self_signed(&key)?.pem(), PUBLIC)?;

        let authority = Self::open(top)?;
        authority.issue("worker", Role::Worker, days, &worker)?;
        authority.issue("client", Role::Client, days, &client)?;
        Ok(authority)
    }

    /// Opens the authority in `top/ca`, and waits until nothing else has it open.
    pub fn open(top: &Path) -> Result<Self> {
        let key_path = top.join("ca").join(AUTHORITY_KEY);
        let certificate_path = top.join("ca").join(AUTHORITY);
        let lock = File::open(&key_path).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => {
                AuthorityError::NoAuthority(top.to_owned())
            }
            _ => at(&key_path)(error),
        })?;
        lock.lock().map_err(at(&key_path))?;
        let certificate = read(&certificate_path)?;
        let issuer = Issuer::from_ca_cert_pem(&certificate, read_key(&key_path)?)
            .map_err(|_| AuthorityError::Damaged(certificate_path))?;
        Ok(Self { top: top.to_owned(), certificate, issuer, _lock: lock })
    }

    /// Writes a new identity to `out`, which must be absent or empty.
    pub fn issue(&self, name: &str, role: Role, days: u16, out: &Path) -> Result<Description> {
        check_name(name)?;
        if disk::is_taken(out) {
            let way_out = "choose another name or --out, or extend the identity with --renew";
            return Err(AuthorityError::Exists { path: out.to_owned(), way_out });
        }
        create_dir(out, 0o755)?;
        let key = new_key()?;
        create(&out.join(KEY), &key.serialize_pem(), SECRET)?;
        self.certify(&key, name, role, days, out)
    }

    /// Gives the identity in `dir` a new certificate for the key that it has.
    pub fn renew(&self, name: &str, days: u16, dir: &Path) -> Result<Description> {
        let refuse = |cause| AuthorityError::NotRenewable { path: dir.to_owned(), cause };
        let old = read_certificate(&dir.join(CERTIFICATE))?;
        let issued = self.issued()?.iter().any(|known| known.serial == old.serial && known.peer == old.peer);
        let role = old.role.filter(|_| issued).ok_or_else(|| refuse("this authority did not issue it"))?;
        if old.peer.name != name {
            return Err(refuse("it was issued under another name"));
        }
        if self.revoked()?.contains(&old.serial) {
            return Err(refuse("it has been revoked"));
        }
        self.certify(&read_key(&dir.join(KEY))?, name, role, days, dir)
    }

    /// The record comes first, so that no certificate exists that cannot be revoked.
    fn certify(&self, key: &KeyPair, name: &str, role: Role, days: u16, out: &Path) -> Result<Description> {
        let mut params = parameters(name, days.into())?;
        params.is_ca = IsCa::ExplicitNoCa;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![match role {
            Role::Client => ExtendedKeyUsagePurpose::ClientAuth,
            Role::Worker => ExtendedKeyUsagePurpose::ServerAuth,
        }];
        // For other programs, such as grpcurl, which insist on a host name.
        if role == Role::Worker && DnsName::try_from(name).is_ok() {
            params.subject_alt_names = vec![SanType::DnsName(name.try_into()?)];
        }
        let serial =
            params.serial_number.as_ref().map(|serial| HEXLOWER.encode(serial.as_ref())).unwrap_or_default();
        let certificate = params.signed_by(key, &self.issuer)?.pem();
        create(&self.dir().join(format!("issued/{serial}.crt")), &certificate, PUBLIC)?;
        replace(&out.join(AUTHORITY), &self.certificate)?;
        if self.dir().join(REVOKED).exists() {
            replace(&out.join(REVOKED), &read(&self.dir().join(REVOKED))?)?;
        }
        replace(&out.join(CERTIFICATE), &certificate)?;
        Ok(Description { name: name.to_owned(), expires: params.not_after.into() })
    }

    fn dir(&self) -> PathBuf {
        self.top.join("ca")
    }

    fn issued(&self) -> Result<Vec<Details>> {
        let dir = self.dir().join("issued");
        let paths = fs::read_dir(&dir).map_err(at(&dir))?.flatten().map(|entry| entry.path());
        let certificates = paths.filter(|path| path.extension().is_some_and(|extension| extension == "crt"));
        certificates.map(|path| read_certificate(&path)).collect()
    }
}

fn check_name(name: &str) -> Result<()> {
    let good = name.len() <= 64
        && name.starts_with(|letter: char| letter.is_ascii_alphanumeric())
        && name.chars().all(|letter| letter.is_ascii_alphanumeric() || ".-_@".contains(letter));
    if good { Ok(()) } else { Err(AuthorityError::BadName(name.to_owned())) }
}

/// Valid from yesterday, for machines whose clocks are behind.
fn parameters(name: &str, days: i64) -> Result<CertificateParams> {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    params.serial_number = Some(serial()?.to_vec().into());
    params.not_before = OffsetDateTime::now_utc() - Duration::DAY;
    params.not_after = OffsetDateTime::now_utc() + Duration::days(days);
    Ok(params)
}

/// Positive and without a leading zero, so that DER writes these very bytes.
fn serial() -> Result<[u8; 16]> {
    let mut bytes = [0; 16];
    let random = crate::trust::provider().secure_random;
    random.fill(&mut bytes).map_err(|_| rcgen::Error::RingUnspecified)?;
    bytes[0] = bytes[0] & 0x3f | 0x40;
    Ok(bytes)
}

fn read_key(path: &Path) -> Result<KeyPair> {
    KeyPair::from_pem(&read(path)?).map_err(|_| AuthorityError::Damaged(path.to_owned()))
}

fn read_certificate(path: &Path) -> Result<Details> {
    let der = CertificateDer::from_pem_slice(read(path)?.as_bytes()).ok();
    der.and_then(|der| Details::read(&der).ok()).ok_or_else(|| AuthorityError::Damaged(path.to_owned()))
}

/// ring verifies P-256 many times faster than P-384, and every build begins with several handshakes.
fn new_key() -> std::result::Result<KeyPair, rcgen::Error> {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
}
