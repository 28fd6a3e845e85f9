//! Sending one large blob by ByteStream, and going on with it after a break.

use std::io::Write;

use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Code;

use crate::backoff::Backoff;
use crate::blob::ZSTD_LEVEL;
use crate::client::{TRANSFER_TIME, silence, uuid, within};
use crate::error::Failure;
use crate::{Blob, Client, api, blocking};

const PIECE_BYTES: u64 = 256 << 10;
/// Pieces that have been read and not yet sent.
const PIECES_AHEAD: usize = 4;

impl Client {
    /// False if the file has changed.
    pub(crate) async fn write(&self, blob: &Blob) -> Result<bool, Failure> {
        let zstd = self.server.can.zstd_streams;
        let form = if zstd { "compressed-blobs/zstd" } else { "blobs" };
        let fresh_name = || self.server.url.resource(&format!("uploads/{}/{form}/{}", uuid(), blob.digest));
        let (mut name, mut offset, mut backoff) = (fresh_name(), 0, Backoff::default());
        loop {
            match self.write_from(blob, &name, offset).await {
                Ok(unchanged) => return Ok(unchanged),
                Err(failure) => backoff.after(failure).await?,
            }
            let query = api::QueryWriteStatusRequest { resource_name: name.clone() };
            let status = within(TRANSFER_TIME, self.once(self.channel(), api::QUERY_WRITE, query)).await;
            match status {
                Ok(api::QueryWriteStatusResponse { complete: true, .. }) => return Ok(true),
                // Servers differ on whether they count a compressed upload's bytes as sent or as stored.
                Ok(status)
                    if !zstd
                        && (offset as i64 + 1..blob.digest.size as i64).contains(&status.committed_size) =>
                {
                    (offset, backoff) = (status.committed_size as u64, Backoff::default());
                }
                _ => (name, offset) = (fresh_name(), 0),
            }
        }
    }

    async fn write_from(&self, blob: &Blob, name: &str, offset: u64) -> Result<bool, Failure> {
        let zstd = self.server.can.zstd_streams;
        let ((read, mut pieces), (outgoing, requests)) = (mpsc::channel(PIECES_AHEAD), mpsc::channel(1));
        let source = blob.clone();
        let reader = tokio::spawn(blocking(move || cut(&source, offset, zstd, &read)));
        let mut write_offset = offset as i64;
        let feed = async {
            let mut resource_name = name.to_owned();
            while let Some((data, finish_write)) = pieces.recv().await {
                let (resource_name, length) = (std::mem::take(&mut resource_name), data.len() as i64);
                let request =
                    api::WriteRequest { resource_name, write_offset, finish_write, data: data.into() };
                self.count_sent(&request);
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
            reply = self.send_all(self.channel(), api::WRITE, ReceiverStream::new(requests)) => reply?,
            ended = feed => return ended,
        };
        // The server answers early, with the full size or with -1, if another client has sent the blob meanwhile.
        match reply.committed_size {
            size if size == blob.digest.size as i64 || (zstd && (size == -1 || size == write_offset)) => {
                Ok(true)
            }
            size => Err(Failure::new(Code::Aborted, format!("it took only {size} bytes of {}", blob.digest))),
        }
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
        let (mut piece, last) = (reader.piece(PIECE_BYTES)?, reader.left == 0);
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
