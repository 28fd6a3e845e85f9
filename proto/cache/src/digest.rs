//! The digest from which keys and stamps are made.

use ferry_model::Digest;
use sha2::{Digest as _, Sha256};

/// The digest of a list of byte strings, which no other list shares.
pub fn digest_of<T: AsRef<[u8]>>(parts: impl IntoIterator<Item = T>) -> Digest {
    let mut digest = Sha256::new();
    for part in parts {
        digest.update((part.as_ref().len() as u64).to_le_bytes());
        digest.update(part);
    }
    digest.finalize().into()
}
