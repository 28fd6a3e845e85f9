//! Sending blobs: small ones in batches, and a large one by ByteStream, which goes on after a break.

use std::collections::{HashMap, HashSet};
use std::io::Write;

use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Code;

use crate::api::{self, Compressor, batch_update_blobs_request::Request};
use crate::backoff::Backoff;
use crate::blob::ZSTD_LEVEL;
use crate::error::Failure;
use crate::rpc::{Rpc, TRANSFER_TIME, silence, uuid, within};
use crate::{Blob, Digest, Error, blocking};

const DIGESTS_AT_ONCE: usize = 10_000;

const PIECE_BYTES: u64 = 256 << 10;
/// Pieces that have been read and not yet sent.
const PIECES_AHEAD: usize = 4;

/// Those of `digests` that the server lacks.
pub async fn find_missing(rpc: &Rpc, digests: &[Digest]) -> Result<HashSet<Digest>, Error> {
    let mut missing = HashSet::new();
    for digests in digests.chunks(DIGESTS_AT_ONCE) {
        let blob_digests = digests.iter().map(|&digest| digest.into()).collect();
        let request = api::FindMissingBlobsRequest {
            instance_name: rpc.instance(),
            blob_digests,
            digest_function: api::SHA256,
        };
        let reply: api::FindMissingBlobsResponse =
            rpc.call(api::FIND_MISSING, request).await.map_err(|failure| rpc.explain(failure))?;
        missing.extend(reply.missing_blob_digests.iter().filter_map(Digest::from_api));
    }
    missing.retain(|digest| digest.size > 0);
    Ok(missing)
}

/// Gives the digests of the files that have changed.
pub async fn write_batch(rpc: &Rpc, blobs: Vec<Blob>) -> Result<Vec<Digest>, Failure> {
    let zstd = rpc.server.can.zstd_batches;
    let (mut requests, changed) = blocking(move || {
        let mut changed = Vec::new();
        let pack = |blob: &Blob| request(blob, zstd).ok_or_else(|| changed.push(blob.digest)).ok();
        (Vec::from_iter(blobs.iter().filter_map(pack)), changed)
    })
    .await;
    let mut backoff = Backoff::default();
    while !requests.is_empty() {
        let request = api::BatchUpdateBlobsRequest {
            instance_name: rpc.instance(),
            requests: requests.clone(),
            digest_function: api::SHA256,
        };
        let reply: api::BatchUpdateBlobsResponse = rpc.call(api::BATCH_UPDATE, request).await?;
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

/// False if the file has changed.
pub async fn write_stream(rpc: &Rpc, blob: &Blob) -> Result<bool, Failure> {
    let zstd = rpc.server.can.zstd_streams;
    let form = if zstd { "compressed-blobs/zstd" } else { "blobs" };
    let fresh_name = || rpc.server.url.resource(&format!("uploads/{}/{form}/{}", uuid(), blob.digest));
    let mut name = fresh_name();
    let mut offset = 0;
    let mut backoff = Backoff::default();
    loop {
        match write_from(rpc, blob, &name, offset).await {
            Ok(unchanged) => return Ok(unchanged),
            Err(failure) => backoff.after(failure).await?,
        }
        let query = api::QueryWriteStatusRequest { resource_name: name.clone() };
        let status = within(TRANSFER_TIME, rpc.once(rpc.channel(), api::QUERY_WRITE, query)).await;
        match status {
            Ok(api::QueryWriteStatusResponse { complete: true, .. }) => return Ok(true),
            // Servers differ on whether they count a compressed upload's bytes as sent or as stored.
            Ok(status)
                if !zstd && (offset as i64 + 1..blob.digest.size as i64).contains(&status.committed_size) =>
            {
                offset = status.committed_size as u64;
                backoff = Backoff::default();
            }
            _ => {
                name = fresh_name();
                offset = 0;
            }
        }
    }
}

async fn write_from(rpc: &Rpc, blob: &Blob, name: &str, offset: u64) -> Result<bool, Failure> {
    let zstd = rpc.server.can.zstd_streams;
    let (read, mut pieces) = mpsc::channel(PIECES_AHEAD);
    let (outgoing, requests) = mpsc::channel(1);
    let source = blob.clone();
    let reader = tokio::spawn(blocking(move || cut(&source, offset, zstd, &read)));
    let mut write_offset = offset as i64;
    let feed = async {
        let mut resource_name = name.to_owned();
        while let Some((data, finish_write)) = pieces.recv().await {
            let resource_name = std::mem::take(&mut resource_name);
            let length = data.len() as i64;
            let request = api::WriteRequest { resource_name, write_offset, finish_write, data: data.into() };
            rpc.count_sent(&request);
            match tokio::time::timeout(TRANSFER_TIME, outgoing.send(request)).await {
                Ok(Ok(())) => write_offset += length,
                Ok(Err(_answered)) => break,
                Err(_) => return Err(silence(TRANSFER_TIME)),
            }
        }
        drop(pieces);
        if let Ok(None) = reader.await {
            return Ok(false);
        }
        drop(outgoing);
        tokio::time::sleep(TRANSFER_TIME).await;
        Err(silence(TRANSFER_TIME))
    };
    let reply: api::WriteResponse = tokio::select! {
        reply = rpc.send_all(rpc.channel(), api::WRITE, ReceiverStream::new(requests)) => reply?,
        ended = feed => return ended,
    };
    // The server answers early, with the full size or with -1, if another client has sent the blob meanwhile.
    match reply.committed_size {
        size if size == blob.digest.size as i64 || (zstd && (size == -1 || size == write_offset)) => Ok(true),
        size => Err(Failure::new(Code::Aborted, format!("it took only {size} bytes of {}", blob.digest))),
    }
}

/// Gives `pieces` the blob from `offset` on, and marks the last. None if the file has changed.
fn cut(blob: &Blob, offset: u64, zstd: bool, pieces: &mpsc::Sender<(Vec<u8>, bool)>) -> Option<()> {
    let mut reader = blob.reader()?;
    while let skip @ 1.. = offset - (blob.digest.size - reader.left) {
        reader.piece(skip.min(PIECE_BYTES))?;
    }
    let mut packer = zstd.then(|| zstd::Encoder::new(Vec::new(), ZSTD_LEVEL)).transpose().ok()?;
    while reader.left > 0 {
        let mut piece = reader.piece(PIECE_BYTES)?;
        let last = reader.left == 0;
        if let Some(packer) = &mut packer {
            packer.write_all(&piece).and_then(|()| if last { packer.do_finish() } else { Ok(()) }).ok()?;
            piece = std::mem::take(packer.get_mut());
        }
        if (last || !piece.is_empty()) && pieces.blocking_send((piece, last)).is_err() {
            break;
        }
    }
    Some(())
}
