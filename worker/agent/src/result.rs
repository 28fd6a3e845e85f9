//! Sending a job's changes home: first their list, and then the files' bytes end to end.

use std::collections::HashMap;
use std::io::{self, Read};
use std::sync::Arc;

use ferry_model::{Changes, Trace};
use ferry_proto::finished::Outcome as Ending;
use ferry_proto::{self as proto, CHUNK_BYTES, Closed, convert, to_coordinator::Message};
use ferry_sandbox::{Exit, Outcome, Stop};
use ferry_store::{Blob, Digest};

use crate::session::Session;

const CHANGES_AT_ONCE: usize = 500;

/// The outer error is the loss of the session; the inner is this machine's.
pub async fn send(
    session: &Arc<Session>,
    attempt: u64,
    changes: &Changes,
    outputs: HashMap<Digest, Blob>,
    compress: bool,
) -> Result<io::Result<()>, Closed> {
    let blobs: Vec<Blob> =
        changes.contents().filter_map(|content| outputs.get(&content.digest).cloned()).collect();
    let mut changes = convert::pack_changes(changes, session.revision).into_iter().peekable();
    while changes.peek().is_some() {
        let changes = proto::Changes { attempt, changes: changes.by_ref().take(CHANGES_AT_ONCE).collect() };
        session.outbox.send_bulk(Message::Changes(changes)).await?;
    }
    let mut bytes =
        EndToEnd { left: blobs.iter().map(Blob::size).sum(), blobs: blobs.into_iter(), open: None };
    while bytes.left > 0 {
        // Just written, the bytes are in memory; only a large result is worth a thread.
        let large = bytes.left > CHUNK_BYTES as u64;
        let mut next = || bytes.next_chunk().map(|data| proto::Chunk::pack(attempt, data, compress));
        let chunk = match if large { tokio::task::block_in_place(next) } else { next() } {
            Ok(chunk) => chunk,
            Err(error) => return Ok(Err(error)),
        };
        session.worker.metrics.sent.inc_by(chunk.data.len() as u64);
        session.outbox.send_bulk(Message::Chunk(chunk)).await?;
    }
    Ok(Ok(()))
}

struct EndToEnd {
    blobs: std::vec::IntoIter<Blob>,
    open: Option<io::Take<std::fs::File>>,
    left: u64,
}

impl EndToEnd {
    fn next_chunk(&mut self) -> io::Result<Vec<u8>> {
        let wanted = self.left.min(CHUNK_BYTES as u64) as usize;
        let mut data = Vec::with_capacity(wanted);
        while data.len() < wanted {
            let file = match self.open.take() {
                Some(file) => file,
                None => {
                    let blob = self.blobs.next().ok_or(io::ErrorKind::UnexpectedEof)?;
                    blob.open()?.take(blob.size())
                }
            };
            let file = self.open.insert(file);
            if file.take((wanted - data.len()) as u64).read_to_end(&mut data)? == 0 {
                self.open = None;
            }
        }
        self.left -= wanted as u64;
        Ok(data)
    }
}

pub fn ending(ended: Result<Exit, Stop>) -> Ending {
    match ended {
        Ok(Exit::Code(code)) => Ending::Code(code),
        Ok(Exit::Signal(signal)) => Ending::Signal(signal),
        Err(Stop::Home(reason)) => Ending::Home(reason),
        Err(stop @ Stop::Listens) => Ending::Home(stop.to_string()),
        Err(Stop::LeftProcess) => Ending::LeftProcess(proto::LeftProcess {}),
        Err(Stop::Stale(path)) => Ending::Stale(path),
        Err(stop @ (Stop::Fault(_) | Stop::Cancelled)) => Ending::Fault(stop.to_string()),
    }
}

/// What `Finished` says of a job that ran to its end.
pub fn finished(outcome: Outcome) -> proto::Finished {
    proto::Finished {
        outcome: Some(ending(Ok(outcome.exit))),
        wanted_terminal: outcome.wanted_terminal,
        needs_terminal: outcome.needs_terminal,
        invented: outcome.invented.unwrap_or_default(),
        conduct: outcome.trace.map(Trace::into),
        ..proto::Finished::default()
    }
}
