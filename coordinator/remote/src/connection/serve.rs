//! Answering a worker's questions about names, and sending it files.

use std::fs::File;
use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ferry_model::{Kind, Snapshot, Want, bytes_of, split_path};
use ferry_pool::Ending;
use ferry_proto::{self as proto, CHUNK_BYTES, ToWorker, to_worker};
use ferry_tree::{Digests, Spool};
use prost::Message as _;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use super::channel::Connection;
use super::inbox::Inbox;
use crate::blocking::blocking;
use crate::workspace::Workspace;

/// More than one, so that a large file does not hold up the small ones behind it.
const FILES_AT_ONCE: usize = 3;
const MOST_TRANSFERS: usize = 100_000;

pub(super) fn look(
    workspace: &Arc<Workspace>,
    connection: &Arc<Connection>,
    inbox: Arc<Inbox>,
    look: proto::Look,
) {
    let want = Want::from(look.want());
    let path = match proto::convert::path(look.path) {
        Ok(_) if inbox.looking.swap(true, Relaxed) => {
            return inbox.end(Ending::Fault("it asked two things at once".to_owned()));
        }
        Ok(path) => path,
        Err(why) => return inbox.end(Ending::Refused(why)),
    };
    let connection = connection.clone();
    let workspace = workspace.clone();
    tokio::task::spawn_blocking(move || {
        let mut snapshots = workspace.tree.look(&path, want, &look.ahead);
        inbox.overlay.cover(&workspace.tree, &mut snapshots, [(path.as_path(), want)].into_iter());
        leave_to_listing(&mut snapshots);
        inbox.looking.store(false, Relaxed);
        connection.give(&workspace.traffic, &inbox, &snapshots, |snapshots, _| {
            to_worker::Message::Answer(proto::Answer { attempt: look.attempt, facts: Some(snapshots) })
        });
    });
}

/// Drops the absent name at which an answer ends, if the listing of a quiet directory of the project tells as much. Like
/// jobs are then sent that one listing, and not every name that they miss in it.
fn leave_to_listing(snapshots: &mut Vec<Arc<Snapshot>>) {
    if let [.., absent, directory] = &snapshots[..]
        && absent.state.kind == Kind::Absent
        && !absent.is_stable()
        && let (dir, name) = split_path(bytes_of(&absent.path))
        && dir == bytes_of(&directory.path)
        && directory.state.listing().is_some_and(|listing| listing.is_settled && !listing.has(name))
    {
        snapshots.remove(snapshots.len() - 2);
    }
}

/// The files on their way to one worker. Dropping it stops them.
pub(super) struct Transfers {
    tasks: JoinSet<()>,
    turns: Arc<Semaphore>,
}

impl Transfers {
    pub fn new() -> Self {
        Self { tasks: JoinSet::new(), turns: Arc::new(Semaphore::new(FILES_AT_ONCE)) }
    }

    /// A transfer outlives the attempt that asked for it, since others may be waiting for the same bytes.
    pub fn start(
        &mut self,
        workspace: &Arc<Workspace>,
        connection: &Arc<Connection>,
        fetch: proto::Fetch,
    ) -> Result<(), &'static str> {
        while self.tasks.try_join_next().is_some() {}
        if self.tasks.len() >= MOST_TRANSFERS {
            return Err("it asked for too many files at once");
        }
        let inbox = connection.inbox(fetch.attempt);
        let given = inbox.as_ref().and_then(|inbox| inbox.given(fetch.fact));
        let snapshot = given.or_else(|| connection.sent_snapshots.lock().snapshot(fetch.fact).cloned());
        let mut source = Source::of(snapshot, inbox.as_deref());
        let workspace = workspace.clone();
        let connection = connection.clone();
        let turns = self.turns.clone();
        self.tasks.spawn(async move {
            let _turn = turns.acquire().await;
            loop {
                // No thread waits for the connection: the commit needs one too, and a few stalled workers would hold all.
                let compress = connection.is_far();
                let chunk;
                (chunk, source) =
                    blocking(move || (source.next_chunk(fetch.transfer, compress), source)).await;
                let last = chunk.last;
                let message = ToWorker::from(to_worker::Message::Chunk(chunk));
                connection.count(&workspace.traffic, inbox.as_deref(), (message.encoded_len() as u64, 0));
                if connection.outbox.send_bulk(message).await.is_err() || last {
                    return;
                }
            }
        });
        Ok(())
    }
}

/// What is left to send of a file.
struct Source {
    bytes: Bytes,
    left: u64,
}

enum Bytes {
    Unopened(Arc<Snapshot>),
    Open(File),
    /// Of a result that is not in the tree yet, from this offset on.
    Held(Arc<Spool>, u64),
    None,
}

impl Source {
    fn of(snapshot: Option<Arc<Snapshot>>, inbox: Option<&Inbox>) -> Self {
        let Some(snapshot) = snapshot.filter(|snapshot| matches!(snapshot.state.kind, Kind::File(Some(_))))
        else {
            return Self { bytes: Bytes::None, left: 0 };
        };
        match inbox.and_then(|inbox| inbox.overlay.bytes_of(&snapshot)) {
            Some((spool, content)) => {
                Self { bytes: Bytes::Held(spool, content.offset), left: snapshot.state.status.size }
            }
            None => Self { left: snapshot.state.status.size, bytes: Bytes::Unopened(snapshot) },
        }
    }

    /// A file that has changed is sent as it is, or cut short; the worker's check of the digest finds out.
    fn next_chunk(&mut self, transfer: u64, compress: bool) -> proto::Chunk {
        let data = self.read(self.left.min(CHUNK_BYTES as u64) as usize).unwrap_or_default();
        self.left -= data.len() as u64;
        proto::Chunk {
            last: data.is_empty() || self.left == 0,
            ..proto::Chunk::pack(transfer, data, compress)
        }
    }

    fn read(&mut self, length: usize) -> Option<Vec<u8>> {
        match &mut self.bytes {
            Bytes::Unopened(snapshot) => {
                self.bytes = Bytes::Open(Digests::open(&snapshot.path, &snapshot.state.status).ok()?);
                self.read(length)
            }
            Bytes::Open(file) => {
                let mut data = Vec::with_capacity(length);
                file.take(length as u64).read_to_end(&mut data).ok().map(|_| data)
            }
            Bytes::Held(spool, offset) => {
                spool.read(*offset, length).ok().inspect(|_| *offset += length as u64)
            }
            Bytes::None => None,
        }
    }
}
