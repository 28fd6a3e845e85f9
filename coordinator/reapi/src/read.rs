//! Reading blobs, in batches or by ByteStream. Each is held to its digest.

use std::collections::{BTreeSet, HashMap};
use std::io;

use bytes::Bytes;
use sha2::{Digest as _, Sha256};
use tonic::Code;
use zstd::stream::raw::{Decoder, Operation};

use crate::api::{self, Compressor, batch_read_blobs_response::Response};
use crate::backoff::Backoff;
use crate::error::Failure;
use crate::rpc::{Rpc, TRANSFER_TIME, within};
use crate::{Digest, Error};

const UNPACKED_BYTES: usize = 128 << 10;

type Sink<'a> = dyn FnMut(&[u8]) -> io::Result<()> + Send + 'a;

/// A blob on its way in.
struct Intake<'a> {
    digest: Digest,
    hash: Sha256,
    taken: u64,
    /// How many bytes of a stream that has started again are still to be passed over.
    repeated: u64,
    sink: &'a mut Sink<'a>,
}

impl Intake<'_> {
    fn take(&mut self, bytes: &[u8]) -> Result<(), Error> {
        let (repeated, bytes) = bytes.split_at(self.repeated.min(bytes.len() as u64) as usize);
        self.repeated -= repeated.len() as u64;
        self.taken += bytes.len() as u64;
        if self.taken > self.digest.size {
            return Err(Error::Corrupt(self.digest));
        }
        self.hash.update(bytes);
        (self.sink)(bytes).map_err(Error::Unstorable)
    }

    fn unpack(&mut self, decoder: &mut Decoder<'_>, mut packed: &[u8]) -> Result<(), Error> {
        let mut buffer = vec![0; UNPACKED_BYTES];
        loop {
            let step =
                decoder.run_on_buffers(packed, &mut buffer).map_err(|_| Error::Corrupt(self.digest))?;
            self.take(&buffer[..step.bytes_written])?;
            packed = &packed[step.bytes_read..];
            if packed.is_empty() && step.bytes_written < buffer.len() {
                return Ok(());
            }
        }
    }
}

/// A blob that fails for a passing reason is left out, to be read by itself.
pub async fn read_batch(rpc: &Rpc, digests: &[Digest]) -> Result<HashMap<Digest, Bytes>, Error> {
    let wanted: BTreeSet<Digest> = digests.iter().copied().filter(|digest| digest.size > 0).collect();
    let mut blobs = HashMap::from([(Digest::of(b""), Bytes::new())]);
    if wanted.is_empty() {
        return Ok(blobs);
    }
    let request = api::BatchReadBlobsRequest {
        instance_name: rpc.instance(),
        digests: wanted.iter().map(|&digest| digest.into()).collect(),
        acceptable_compressors: Vec::from_iter(
            rpc.server.can.zstd_streams.then_some(Compressor::Zstd.into()),
        ),
        digest_function: api::SHA256,
    };
    let reply: api::BatchReadBlobsResponse =
        rpc.call(api::BATCH_READ, request).await.map_err(|failure| rpc.explain(failure))?;
    for response in reply.responses {
        let digest = response.digest.as_ref().and_then(Digest::from_api);
        let Some(digest) = digest.filter(|digest| wanted.contains(digest)) else { continue };
        match Failure::of(response.status.clone()) {
            None => {
                blobs.insert(digest, verified(digest, response).ok_or(Error::Corrupt(digest))?);
            }
            Some(Failure { code: Code::NotFound, .. }) => return Err(Error::Missing(digest)),
            Some(_) => {}
        }
    }
    Ok(blobs)
}

pub async fn read_stream<'a>(rpc: &Rpc, digest: Digest, sink: &'a mut Sink<'a>) -> Result<(), Error> {
    let mut intake = Intake { digest, hash: Sha256::new(), taken: 0, repeated: 0, sink };
    let mut backoff = Backoff::default();
    let mut before = 0;
    let mut is_compressed = rpc.server.can.zstd_streams;
    while let Some(failure) = read_rest(rpc, &mut intake, is_compressed).await? {
        if std::mem::replace(&mut before, intake.taken) < intake.taken {
            backoff = Backoff::default();
        } else if intake.repeated < intake.taken {
            // The stream broke again with nothing new, and only a plain read can go on from the middle.
            is_compressed = false;
        }
        backoff.after(failure).await.map_err(|failure| match failure.code {
            Code::NotFound => Error::Missing(digest),
            Code::DataLoss => Error::Corrupt(digest),
            _ => rpc.explain(failure),
        })?;
    }
    let found = Digest { hash: intake.hash.finalize().into(), size: intake.taken };
    if found == digest { Ok(()) } else { Err(Error::Corrupt(digest)) }
}

/// Gives the failure that broke the stream, if one did.
async fn read_rest(
    rpc: &Rpc,
    intake: &mut Intake<'_>,
    is_compressed: bool,
) -> Result<Option<Failure>, Error> {
    // Buildbarn ignores the offset of a compressed read, so that one starts again.
    intake.repeated = if is_compressed { intake.taken } else { 0 };
    let mut decoder = is_compressed.then(Decoder::new).transpose().map_err(Error::Unstorable)?;
    let form = if decoder.is_some() { "compressed-blobs/zstd" } else { "blobs" };
    let resource_name = rpc.server.url.resource(&format!("{form}/{}", intake.digest));
    let request = api::ReadRequest { resource_name, read_offset: (intake.taken - intake.repeated) as i64 };
    let mut stream = match within(TRANSFER_TIME, rpc.stream(rpc.channel(), api::READ, request)).await {
        Ok(stream) => stream,
        Err(failure) => return Ok(Some(failure)),
    };
    loop {
        match (within(TRANSFER_TIME, rpc.next(&mut stream)).await, &mut decoder) {
            (Ok(Some(api::ReadResponse { data })), Some(decoder)) => intake.unpack(decoder, &data)?,
            (Ok(Some(api::ReadResponse { data })), None) => intake.take(&data)?,
            (ended, _) => return Ok(ended.err()),
        }
    }
}

fn verified(digest: Digest, response: Response) -> Option<Bytes> {
    let bytes = match response.compressor() {
        Compressor::Identity => response.data,
        Compressor::Zstd => zstd::bulk::decompress(&response.data, digest.size as usize).ok()?.into(),
    };
    (Digest::of(&bytes) == digest).then_some(bytes)
}
