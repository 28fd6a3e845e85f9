//! What a server says that it can do.

use crate::api::{self, Compressor};

/// Well within the 4 MiB that gRPC allows a message by default, whatever limit the server names.
const MOST_BATCH_BYTES: u64 = 2 << 20;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Capabilities {
    batch_bytes: u64,
    /// The size of the largest blob that it takes, if it has a limit.
    pub blob_bytes: Option<u64>,
    pub zstd_streams: bool,
    pub zstd_batches: bool,
    pub takes_results: bool,
    pub executes: bool,
    /// Whether it is of version 2.1 or later.
    pub output_paths: bool,
}

impl Capabilities {
    pub fn read(said: api::ServerCapabilities) -> Result<Self, String> {
        let oldest = said.deprecated_api_version.filter(|version| version.major > 0).or(said.low_api_version);
        if let Some(api::SemVer { major: major @ 3.., .. }) = oldest {
            return Err(format!("it speaks version {major} of the API, and ferry speaks version 2"));
        }
        let sha256 = api::SHA256;
        let zstd = Compressor::Zstd as i32;
        let cache = said.cache_capabilities.unwrap_or_default();
        if !cache.digest_functions.is_empty() && !cache.digest_functions.contains(&sha256) {
            return Err("it does not take SHA-256 digests, the only ones that ferry makes".to_owned());
        }
        let execution = said.execution_capabilities.unwrap_or_default();
        let limit = u64::try_from(cache.max_batch_total_size_bytes).ok().filter(|&limit| limit > 0);
        Ok(Self {
            batch_bytes: limit.unwrap_or(u64::MAX).min(MOST_BATCH_BYTES),
            blob_bytes: u64::try_from(cache.max_cas_blob_size_bytes).ok().filter(|&limit| limit > 0),
            zstd_streams: cache.supported_compressors.contains(&zstd),
            zstd_batches: cache.supported_batch_update_compressors.contains(&zstd),
            takes_results: cache.action_cache_update_capabilities.is_some_and(|update| update.update_enabled),
            executes: execution.exec_enabled
                && (execution.digest_function == sha256 || execution.digest_functions.contains(&sha256)),
            output_paths: said.high_api_version.is_some_and(|high| (high.major, high.minor) >= (2, 1)),
        })
    }

    /// Cuts `items` into batches, in order. One that is too large for any stands alone, marked `false`.
    pub fn batches<'a, T>(&self, mut items: &'a [T], size: impl Fn(&T) -> u64) -> Vec<(&'a [T], bool)> {
        /// An item's digest and framing, which some servers count against the limit.
        const OVERHEAD: u64 = 128;
        let mut batches = Vec::new();
        while !items.is_empty() {
            let mut total = 0u64;
            let fits = |item: &&T| {
                total = total.saturating_add(size(item)).saturating_add(OVERHEAD);
                total <= self.batch_bytes
            };
            let count = items.iter().take_while(fits).count();
            let (batch, rest) = items.split_at(count.max(1));
            batches.push((batch, count > 0));
            items = rest;
        }
        batches
    }
}
