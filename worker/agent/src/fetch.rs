//! Bringing a coordinator's files into the store, each only once however many jobs want it.

use std::collections::HashMap;
use std::io::{self, Write};
use std::sync::Arc;

use ferry_model::Snapshot;
use ferry_proto::{self as proto, Outbox, ToCoordinator, to_coordinator::Message};
use ferry_sandbox::Stop;
use ferry_store::{Blob, Digest, Scope, WriteError, Writer};
use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};

use crate::volume::Promise;
use crate::worker::Worker;

const CHUNKS_IN_HAND: usize = 8;

#[derive(Clone)]
pub enum Fetched {
    Blob(Blob),
    /// What came was not what the snapshot says.
    Changed,
    Failed(Stop),
}

struct Transfer {
    digest: Digest,
    size: u64,
    done: watch::Sender<Option<Fetched>>,
}

#[derive(Default)]
struct Transfers {
    by_id: HashMap<u64, Transfer>,
    by_digest: HashMap<Digest, watch::Receiver<Option<Fetched>>>,
    last_id: u64,
}

pub struct Fetcher {
    transfers: Arc<Mutex<Transfers>>,
    outbox: Outbox<ToCoordinator>,
}

impl Fetcher {
    /// Also gives the queue for the chunks that arrive, which a thread of their own hashes and writes.
    pub fn start(
        worker: Arc<Worker>,
        client: Scope,
        outbox: Outbox<ToCoordinator>,
    ) -> io::Result<(Self, mpsc::Sender<proto::Chunk>)> {
        let (chunks, queue) = mpsc::channel(CHUNKS_IN_HAND);
        let transfers = Arc::<Mutex<Transfers>>::default();
        let receiver = Receiver { worker, client, transfers: transfers.clone(), writers: HashMap::new() };
        std::thread::Builder::new().name("fetch".to_owned()).spawn(move || receiver.run(queue))?;
        Ok((Self { transfers, outbox }, chunks))
    }

    /// Asks for the bytes of `snapshot`, unless they are on their way.
    pub fn fetch(
        &self,
        attempt: u64,
        snapshot: &Snapshot,
        digest: Digest,
    ) -> watch::Receiver<Option<Fetched>> {
        let mut transfers = self.transfers.lock();
        if let Some(coming) = transfers.by_digest.get(&digest) {
            return coming.clone();
        }
        transfers.last_id += 1;
        let transfer = transfers.last_id;
        let (done, coming) = watch::channel(None);
        transfers.by_id.insert(transfer, Transfer { digest, size: snapshot.state.status.size, done });
        transfers.by_digest.insert(digest, coming.clone());
        self.outbox.send(Message::Fetch(proto::Fetch { transfer, attempt, fact: snapshot.id }));
        coming
    }
}

struct Receiver {
    worker: Arc<Worker>,
    client: Scope,
    transfers: Arc<Mutex<Transfers>>,
    writers: HashMap<u64, (Writer, Option<Promise>)>,
}

impl Receiver {
    fn run(mut self, mut queue: mpsc::Receiver<proto::Chunk>) {
        while let Some(chunk) = queue.blocking_recv() {
            let id = chunk.id;
            let fetched = match self.write(chunk) {
                Ok(None) => continue,
                Ok(Some(blob)) => Fetched::Blob(blob),
                Err(failed) => failed,
            };
            let mut transfers = self.transfers.lock();
            if let Some(transfer) = transfers.by_id.remove(&id) {
                transfers.by_digest.remove(&transfer.digest);
                transfer.done.send_replace(Some(fetched));
            }
        }
    }

    /// Gives the blob after its last chunk. The rest of a transfer that has failed is ignored.
    fn write(&mut self, chunk: proto::Chunk) -> Result<Option<Blob>, Fetched> {
        let id = chunk.id;
        let last = chunk.last;
        let wanted = self.transfers.lock().by_id.get(&id).map(|transfer| (transfer.digest, transfer.size));
        let Some((digest, size)) = wanted else { return Ok(None) };
        let (mut writer, room) = match self.writers.remove(&id) {
            Some(begun) => begun,
            None => {
                let room = self.worker.promise(size).map_err(Fetched::Failed)?;
                (self.worker.store.writer(self.client, digest, size).map_err(unstored)?, room)
            }
        };
        chunk.unpack().and_then(|data| writer.write_all(&data)).map_err(unstored)?;
        if last {
            return writer.finish().map(Some).map_err(|error| match error {
                WriteError::Mismatch => Fetched::Changed,
                WriteError::Io(error) => unstored(error),
            });
        }
        self.writers.insert(id, (writer, room));
        Ok(None)
    }
}

fn unstored(error: io::Error) -> Fetched {
    Fetched::Failed(Stop::Fault(format!("cannot store a file: {error}")))
}
