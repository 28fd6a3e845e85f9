//! Packing and unpacking pieces of files.

use std::io;

use bytes::Bytes;
use parking_lot::Mutex;
use zstd::bulk::Compressor;

use crate::Chunk;

pub const CHUNK_BYTES: usize = 256 << 10;

/// Nearly as fast as copying, and still halves a toolchain.
const ZSTD_LEVEL: i32 = 1;

/// Setting a compressor up costs as much as packing a source file, so they are kept for the next chunk.
static IDLE_COMPRESSORS: Mutex<Vec<Compressor<'static>>> = Mutex::new(Vec::new());
const MOST_IDLE_COMPRESSORS: usize = 8;

fn compressed(data: &[u8]) -> Option<Vec<u8>> {
    let idle = IDLE_COMPRESSORS.lock().pop();
    let mut compressor = idle.or_else(|| Compressor::new(ZSTD_LEVEL).ok())?;
    let packed = compressor.compress(data).ok()?;
    let mut idle = IDLE_COMPRESSORS.lock();
    if idle.len() < MOST_IDLE_COMPRESSORS {
        idle.push(compressor);
    }
    Some(packed)
}

impl Chunk {
    /// `data` is at most [`CHUNK_BYTES`] long.
    pub fn pack(id: u64, data: Vec<u8>, compress: bool) -> Self {
        let packed = compress.then(|| compressed(&data)).flatten();
        let packed = packed.filter(|packed| packed.len() < data.len());
        Self { id, zstd: packed.is_some(), data: packed.unwrap_or(data).into(), last: false }
    }

    /// Never gives more than [`CHUNK_BYTES`], whatever the sender claims.
    pub fn unpack(self) -> io::Result<Bytes> {
        match self.zstd {
            true => zstd::bulk::decompress(&self.data, CHUNK_BYTES).map(Bytes::from),
            false if self.data.len() <= CHUNK_BYTES => Ok(self.data),
            false => Err(io::Error::new(io::ErrorKind::InvalidData, "a chunk is too long")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packed_chunk_is_smaller_and_unpacks_whole() {
        let chunk = Chunk::pack(1, vec![7; CHUNK_BYTES], true);
        assert!(chunk.zstd && chunk.data.len() < 1000);
        assert_eq!(chunk.unpack().unwrap(), vec![7; CHUNK_BYTES]);
    }

    #[test]
    fn a_chunk_that_unpacks_past_the_limit_is_refused() {
        for compress in [false, true] {
            assert!(Chunk::pack(1, vec![7; CHUNK_BYTES + 1], compress).unpack().is_err());
        }
    }
}
