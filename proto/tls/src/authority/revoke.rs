//! Revoking certificates. The signed list `ca.crl` is the only record.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use data_encoding::HEXLOWER;
use rcgen::{CertificateRevocationListParams, KeyIdMethod, RevokedCertParams};
use rustls::pki_types::CertificateRevocationListDer;
use rustls::pki_types::pem::PemObject;
use time::{Duration, OffsetDateTime};
use x509_parser::prelude::{CertificateRevocationList, FromDer};

use super::disk::{at, read, replace};
use super::{AUTHORITY_DAYS, Authority, AuthorityError, Result};
use crate::certificate::Details;
use crate::files::{AUTHORITY, REVOKED};

pub struct Revocation {
    /// How many certificates matched, those revoked before included.
    pub certificates: usize,
    /// The list, which identities on other machines need a copy of.
    pub list: PathBuf,
    /// The identities beside the authority, which have their copy.
    pub updated: Vec<PathBuf>,
}

#[derive(Default)]
pub(super) struct Revoked(Vec<RevokedCertParams>);

impl Revoked {
    pub fn contains(&self, serial: &[u8]) -> bool {
        self.0.iter().any(|entry| entry.serial_number.as_ref() == serial)
    }

    fn add(&mut self, serial: &[u8], revocation_time: OffsetDateTime) {
        if !self.contains(serial) {
            let serial_number = serial.to_vec().into();
            self.0.push(RevokedCertParams {
                serial_number,
                revocation_time,
                reason_code: None,
                invalidity_date: None,
            });
        }
    }
}

impl Authority {
    /// Revokes every certificate issued under the name `wanted`, or the one with that serial number.
    pub fn revoke(&self, wanted: &str) -> Result<Revocation> {
        let issued = self.issued()?;
        let serial = wanted.replace(':', "").to_ascii_lowercase();
        let matches =
            |known: &&Details| known.peer.name == wanted || HEXLOWER.encode(&known.serial) == serial;
        let chosen: Vec<_> = issued.iter().filter(matches).collect();
        if chosen.is_empty() {
            let names: BTreeSet<_> = issued.iter().map(|known| known.peer.name.as_str()).collect();
            return Err(AuthorityError::NotIssued {
                wanted: wanted.to_owned(),
                known: Vec::from_iter(names).join(", "),
            });
        }
        let mut revoked = self.revoked()?;
        for certificate in &chosen {
            revoked.add(&certificate.serial, OffsetDateTime::now_utc());
        }
        let list = self.dir().join(REVOKED);
        let text = self.sign_list(revoked)?;
        replace(&list, &text)?;
        fs::File::open(&list).and_then(|file| file.sync_all()).map_err(at(&list))?;
        let updated = self.identities_beside()?;
        for dir in &updated {
            replace(&dir.join(REVOKED), &text)?;
        }
        Ok(Revocation { certificates: chosen.len(), list, updated })
    }

    pub(super) fn revoked(&self) -> Result<Revoked> {
        let path = self.dir().join(REVOKED);
        let mut revoked = Revoked::default();
        if path.exists() {
            let damaged = || AuthorityError::Damaged(path.clone());
            let der = CertificateRevocationListDer::from_pem_slice(read(&path)?.as_bytes())
                .map_err(|_| damaged())?;
            let (_, list) = CertificateRevocationList::from_der(&der).map_err(|_| damaged())?;
            for entry in list.iter_revoked_certificates() {
                revoked.add(entry.raw_serial(), entry.revocation_date.to_datetime());
            }
        }
        Ok(revoked)
    }

    /// The list only grows, so its length serves as its number.
    fn sign_list(&self, revoked: Revoked) -> Result<String> {
        let now = OffsetDateTime::now_utc();
        let params = CertificateRevocationListParams {
            this_update: now,
            next_update: now + Duration::days(AUTHORITY_DAYS),
            crl_number: (revoked.0.len() as u64).into(),
            issuing_distribution_point: None,
            revoked_certs: revoked.0,
            key_identifier_method: KeyIdMethod::Sha256,
        };
        Ok(params.signed_by(&self.issuer)?.pem()?)
    }

    fn identities_beside(&self) -> Result<Vec<PathBuf>> {
        let dirs = fs::read_dir(&self.top).map_err(at(&self.top))?.flatten().map(|entry| entry.path());
        let ours = |dir: &PathBuf| read(&dir.join(AUTHORITY)).is_ok_and(|text| text == self.certificate);
        let mut found: Vec<_> = dirs.filter(|dir| *dir != self.dir()).filter(ours).collect();
        found.sort();
        Ok(found)
    }
}
