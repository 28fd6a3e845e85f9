//! An identity's directory, with the file names of a `kubernetes.io/tls` Secret.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};

use crate::{Error, Role};

pub(crate) const CERTIFICATE: &str = "tls.crt";
pub(crate) const KEY: &str = ferry_model::IDENTITY_KEY;
pub(crate) const AUTHORITY: &str = "ca.crt";
pub(crate) const REVOKED: &str = "ca.crl";
/// The link by which a kubelet swaps all of a Secret's files at once.
const SECRET_LINK: &str = "..data";
const LARGEST: u64 = 16 << 20;

/// The files' bytes. Comparing these finds every change, whatever the links and times say.
#[derive(PartialEq, Eq)]
pub(crate) struct Files {
    dir: PathBuf,
    certificate: Vec<u8>,
    key: Vec<u8>,
    authority: Vec<u8>,
    revoked: Option<Vec<u8>>,
}

impl Files {
    pub fn read(dir: &Path, role: Role) -> Result<Self, Error> {
        let read = |name: &str| {
            let path = dir.join(name);
            let mut bytes = Vec::new();
            match File::open(&path).and_then(|file| file.take(LARGEST).read_to_end(&mut bytes)) {
                Ok(_) => Ok(bytes),
                Err(source) if name == REVOKED => Err(Error::Unreadable { path, role, source }),
                Err(source) => {
                    Err(lacking_in_secret(dir, role).unwrap_or(Error::Unreadable { path, role, source }))
                }
            }
        };
        let certificate = read(CERTIFICATE)?;
        let key = read(KEY)?;
        let authority = read(AUTHORITY)?;
        let revoked = match read(REVOKED) {
            Err(Error::Unreadable { source, .. }) if source.kind() == io::ErrorKind::NotFound => None,
            result => Some(result?),
        };
        Ok(Self { dir: dir.to_owned(), certificate, key, authority, revoked })
    }

    pub fn malformed(&self, name: &str, cause: impl ToString) -> Error {
        Error::Malformed { path: self.dir.join(name), cause: cause.to_string() }
    }

    /// This side's certificate, then any intermediate ones. Never empty.
    pub fn chain(&self) -> Result<Vec<CertificateDer<'static>>, Error> {
        sections(&self.certificate)
            .ok_or_else(|| self.malformed(CERTIFICATE, "it must hold a PEM certificate"))
    }

    pub fn key(&self) -> Result<PrivateKeyDer<'static>, Error> {
        PrivateKeyDer::from_pem_slice(text(&self.key))
            .map_err(|_| self.malformed(KEY, "it must hold a PEM private key without a passphrase"))
    }

    pub fn authorities(&self) -> Result<Vec<CertificateDer<'static>>, Error> {
        sections(&self.authority).ok_or_else(|| self.malformed(AUTHORITY, "it must hold a PEM certificate"))
    }

    /// An empty file is an error: a copy cut short must not readmit anyone.
    pub fn revocation_lists(&self) -> Result<Vec<CertificateRevocationListDer<'static>>, Error> {
        let Some(bytes) = &self.revoked else { return Ok(Vec::new()) };
        sections(bytes)
            .ok_or_else(|| self.malformed(REVOKED, "it must hold a PEM revocation list, or be absent"))
    }
}

fn lacking_in_secret(dir: &Path, role: Role) -> Option<Error> {
    let is_absent = |name: &&str| matches!(dir.join(name).try_exists(), Ok(false));
    let lacking: Vec<_> = [CERTIFICATE, KEY, AUTHORITY].into_iter().filter(is_absent).collect();
    let is_lacking = !lacking.is_empty() && dir.join(SECRET_LINK).is_symlink();
    is_lacking.then(|| Error::SecretLacks { dir: dir.to_owned(), role, lacking: lacking.join(", ") })
}

/// Without the byte-order mark that some editors add.
fn text(bytes: &[u8]) -> &[u8] {
    bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes)
}

fn sections<T: PemObject>(bytes: &[u8]) -> Option<Vec<T>> {
    T::pem_slice_iter(text(bytes)).collect::<Result<Vec<_>, _>>().ok().filter(|found| !found.is_empty())
}
