//! Digests, and the blobs that this side can send.

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::sync::Arc;

use bytes::Bytes;
use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use sha2::{Digest as _, Sha256};

use crate::api;

/// Nearly as fast as copying, and still halves a toolchain.
pub(crate) const ZSTD_LEVEL: i32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Digest {
    /// SHA-256.
    pub hash: [u8; 32],
    pub size: u64,
}

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        Self { hash: Sha256::digest(bytes).into(), size: bytes.len() as u64 }
    }

    pub fn hex(&self) -> String {
        HEXLOWER.encode(&self.hash)
    }

    /// None if it is malformed.
    pub fn from_api(digest: &api::Digest) -> Option<Self> {
        Some(Self {
            hash: HEXLOWER_PERMISSIVE.decode(digest.hash.as_bytes()).ok()?.try_into().ok()?,
            size: digest.size_bytes.try_into().ok()?,
        })
    }
}

impl From<Digest> for api::Digest {
    fn from(digest: Digest) -> Self {
        Self { hash: digest.hex(), size_bytes: digest.size as i64 }
    }
}

/// As resource names end.
impl std::fmt::Display for Digest {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}/{}", self.hex(), self.size)
    }
}

#[derive(Clone)]
enum Content {
    Bytes(Bytes),
    File(Arc<dyn Fn() -> io::Result<File> + Send + Sync>),
}

#[derive(Clone)]
pub struct Blob {
    pub digest: Digest,
    content: Content,
}

impl Blob {
    pub fn bytes(bytes: impl Into<Bytes>) -> Self {
        let bytes = bytes.into();
        Self { digest: Digest::of(&bytes), content: Content::Bytes(bytes) }
    }

    pub fn message(message: &impl prost::Message) -> Self {
        Self::bytes(message.encode_to_vec())
    }

    /// The file is opened only if the server lacks it, and is held to `digest` as it is read.
    pub fn file(digest: Digest, open: impl Fn() -> io::Result<File> + Send + Sync + 'static) -> Self {
        Self { digest, content: Content::File(Arc::new(open)) }
    }

    pub(crate) fn reader(&self) -> Option<Reader> {
        let source: Box<dyn Read + Send> = match &self.content {
            Content::Bytes(bytes) => Box::new(Cursor::new(bytes.clone())),
            Content::File(open) => Box::new(open().ok()?),
        };
        Some(Reader { source, digest: self.digest, hash: Sha256::new(), left: self.digest.size })
    }
}

pub(crate) struct Reader {
    source: Box<dyn Read + Send>,
    digest: Digest,
    hash: Sha256,
    pub left: u64,
}

impl Reader {
    /// None if the file has changed. The last piece is given only if all of them were right.
    pub fn piece(&mut self, most: u64) -> Option<Vec<u8>> {
        let mut piece = vec![0; self.left.min(most) as usize];
        self.source.read_exact(&mut piece).ok()?;
        self.hash.update(&piece);
        self.left -= piece.len() as u64;
        (self.left > 0 || self.hash.finalize_reset().as_slice() == self.digest.hash).then_some(piece)
    }
}
