//! Seeing to it that the server has blobs. Jobs that start together send the compiler once between them.

use std::collections::{HashMap, HashSet};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::api::{self, Compressor, batch_update_blobs_request::Request};
use crate::backoff::Backoff;
use crate::blob::ZSTD_LEVEL;
use crate::error::Failure;
use crate::{Blob, Client, Digest, Error, blocking, joined, lock};

/// Asking about a blob lengthens its life on the server, so it is asked about again after this.
const TRUSTED_FOR: Duration = Duration::from_secs(300);
const DIGESTS_AT_ONCE: usize = 10_000;

enum Presence {
    Seen(Instant),
    /// Until the channel closes, another call is seeing to it.
    Claimed(watch::Receiver<()>),
}

#[derive(Default)]
pub(crate) struct Ledger(Mutex<HashMap<Digest, Presence>>);

impl Ledger {
    /// Sorts the blobs that are not known to be there into the caller's to send, and those of other calls.
    fn claim(
        &self,
        blobs: Vec<Blob>,
        claim: &watch::Sender<()>,
    ) -> (Vec<Blob>, Vec<(Blob, watch::Receiver<()>)>) {
        let (mut ledger, mut ours, mut theirs) = (lock(&self.0), Vec::new(), Vec::new());
        let now = Instant::now();
        for blob in blobs {
            match ledger.get(&blob.digest) {
                Some(Presence::Seen(at)) if now < *at + TRUSTED_FOR => {}
                Some(Presence::Claimed(other)) if other.has_changed().is_ok() => {
                    theirs.push((blob, other.clone()))
                }
                _ => {
                    ledger.insert(blob.digest, Presence::Claimed(claim.subscribe()));
                    ours.push(blob);
                }
            }
        }
        (ours, theirs)
    }

    fn seen(&self, digests: impl Iterator<Item = Digest>) {
        let now = Instant::now();
        lock(&self.0).extend(digests.map(|digest| (digest, Presence::Seen(now))));
    }

    /// For when the server turns out to have lost something.
    pub fn doubt(&self) {
        lock(&self.0).retain(|_, presence| matches!(presence, Presence::Claimed(_)));
    }
}

impl Client {
    /// Sends those of `blobs` that the server lacks.
    pub async fn upload(&self, blobs: &[Blob]) -> Result<(), Error> {
        let size = blobs.iter().map(|blob| blob.digest.size).max().unwrap_or(0);
        if let Some(limit) = self.server.can.blob_bytes.filter(|&limit| size > limit) {
            return Err(Error::TooLarge { size, limit });
        }
        let mut distinct = HashSet::new();
        let wanted = |blob: &&Blob| blob.digest.size > 0 && distinct.insert(blob.digest);
        let (mut left, mut changed) = (Vec::from_iter(blobs.iter().filter(wanted).cloned()), Vec::new());
        while !left.is_empty() {
            let claim = watch::Sender::new(());
            let (ours, theirs) = self.server.ledger.claim(std::mem::take(&mut left), &claim);
            changed.extend(self.send_missing(ours).await?);
            drop(claim);
            for (blob, mut other) in theirs {
                let _closed = other.changed().await;
                left.push(blob);
            }
        }
        if changed.is_empty() { Ok(()) } else { Err(Error::Changed(changed)) }
    }

    /// Those of `digests` that the server lacks.
    pub(crate) async fn find_missing(&self, digests: &[Digest]) -> Result<HashSet<Digest>, Error> {
        let mut missing = HashSet::new();
        for digests in digests.chunks(DIGESTS_AT_ONCE) {
            let blob_digests = digests.iter().map(|&digest| digest.into()).collect();
            let request = api::FindMissingBlobsRequest {
                instance_name: self.instance(),
                blob_digests,
                digest_function: api::SHA256,
            };
            let reply: api::FindMissingBlobsResponse =
                self.call(api::FIND_MISSING, request).await.map_err(|failure| self.explain(failure))?;
            missing.extend(reply.missing_blob_digests.iter().filter_map(Digest::from_api));
        }
        missing.retain(|digest| digest.size > 0);
        Ok(missing)
    }

    /// Gives the digests of the files that have changed.
    async fn send_missing(&self, mut blobs: Vec<Blob>) -> Result<Vec<Digest>, Error> {
        let digests: Vec<Digest> = blobs.iter().map(|blob| blob.digest).collect();
        let missing = self.find_missing(&digests).await?;
        blobs.retain(|blob| missing.contains(&blob.digest));
        blobs.sort_by_key(|blob| std::cmp::Reverse(blob.digest.size));
        let mut transfers = JoinSet::new();
        for (batch, fits) in self.server.can.batches(&blobs, |blob| blob.digest.size) {
            let (client, batch) = (self.clone(), batch.to_vec());
            transfers.spawn(async move {
                let _turn = client.server.uploads.enter(batch.iter().map(|blob| blob.digest.size)).await;
                match fits {
                    true => client.send_batch(batch).await,
                    false => Ok(Vec::from_iter((!client.write(&batch[0]).await?).then_some(batch[0].digest))),
                }
            });
        }
        let mut changed = Vec::new();
        while let Some(transfer) = transfers.join_next().await {
            changed.extend(joined(transfer).await.map_err(|failure| self.explain(failure))?);
        }
        self.server.ledger.seen(digests.into_iter().filter(|digest| !changed.contains(digest)));
        Ok(changed)
    }

    async fn send_batch(&self, blobs: Vec<Blob>) -> Result<Vec<Digest>, Failure> {
        let zstd = self.server.can.zstd_batches;
        let (mut requests, changed) = blocking(move || {
            let mut changed = Vec::new();
            let pack = |blob: &Blob| request(blob, zstd).ok_or_else(|| changed.push(blob.digest)).ok();
            (Vec::from_iter(blobs.iter().filter_map(pack)), changed)
        })
        .await;
        let mut backoff = Backoff::default();
        while !requests.is_empty() {
            let request = api::BatchUpdateBlobsRequest {
                instance_name: self.instance(),
                requests: requests.clone(),
                digest_function: api::SHA256,
            };
            let reply: api::BatchUpdateBlobsResponse = self.call(api::BATCH_UPDATE, request).await?;
            let failed =
                reply.responses.into_iter().filter_map(|each| Some((each.digest, Failure::of(each.status)?)));
            let failed: HashMap<_, _> = failed.collect();
            requests.retain(|request| failed.contains_key(&request.digest));
            if let Some(failure) = failed.into_values().next() {
                backoff.after(failure).await?;
            }
        }
        Ok(changed)
    }
}

/// None if the file has changed.
fn request(blob: &Blob, zstd: bool) -> Option<Request> {
    let data = blob.reader()?.piece(u64::MAX)?;
    let packed = zstd.then(|| zstd::bulk::compress(&data, ZSTD_LEVEL).ok()).flatten();
    let (data, compressor) = match packed.filter(|packed| packed.len() < data.len()) {
        Some(packed) => (packed, Compressor::Zstd),
        None => (data, Compressor::Identity),
    };
    Some(Request { digest: Some(blob.digest.into()), data: data.into(), compressor: compressor.into() })
}
