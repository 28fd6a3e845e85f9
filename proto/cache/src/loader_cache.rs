//! Reading glibc's `ld.so.cache`.

use std::collections::HashMap;
use std::io::Read;

use bstr::ByteSlice;
use sha2::{Digest as _, Sha256};

use crate::{Digest, digest_of};

pub(crate) const LOADER_CACHE: &[u8] = b"/etc/ld.so.cache";
const MAGIC: &[u8] = b"glibc-ld.so.cache1.1";
const HEADER_BYTES: usize = 48;
const ENTRY_BYTES: usize = 24;

/// For each name: the flags, the needs and the path of each of its entries, in their order.
pub(crate) struct Table(HashMap<Vec<u8>, Vec<u8>>);

impl Table {
    /// None for another format, or other bytes than the digest's.
    pub fn read(digest: &Digest, mut file: impl Read) -> Option<Self> {
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes).ok()?;
        let number =
            |from: &[u8], at: usize| Some(u32::from_ne_bytes(*from.get(at..)?.first_chunk()?) as usize);
        let string = |at: usize| Some(bytes.get(at..)?.split_once_str("\0")?.0);
        let count = number(bytes.strip_prefix(MAGIC)?, 0)?;
        let mut table = HashMap::<_, Vec<u8>>::new();
        for entry in bytes.get(HEADER_BYTES..)?.get(..count.checked_mul(ENTRY_BYTES)?)?.chunks(ENTRY_BYTES) {
            let said = [&entry[..4], &entry[12..], string(number(entry, 8)?)?, b"\0"].concat();
            table.entry(string(number(entry, 4)?)?.to_vec()).or_default().extend(said);
        }
        (Sha256::digest(&bytes).as_slice() == digest).then_some(Self(table))
    }

    pub fn digest_for(&self, names: &[Vec<u8>]) -> Digest {
        digest_of(names.iter().map(|name| self.0.get(name).map_or(&[][..], Vec::as_slice)))
    }
}
