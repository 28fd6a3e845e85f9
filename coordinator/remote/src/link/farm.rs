//! Where a build farm joins the pool. It gets a link like any worker's, and its results pass the same checks.

use std::io;
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ferry_exec::Job;
use ferry_model::Snapshot;
use ferry_proto::runner::Report;
use ferry_proto::{self as proto, CHUNK_BYTES, Outbox, ToWorker, to_coordinator::Message, to_worker};
use tokio::sync::mpsc;
use tokio_stream::{Stream, StreamExt};

use super::Link;
use super::dial::Trouble;
use super::inbox::{Ending, Inbox};
use crate::history::Wanted;
use crate::lock;
use crate::place::WorkerId;
use crate::pool::Pool;

/// One attempt, as a farm is given it.
pub struct FarmAttempt {
    pub job: Job,
    /// The job's directory, by its real name.
    pub dir: PathBuf,
    /// Without snapshots.
    pub start: proto::Start,
    pub expected: Vec<Wanted>,
    pub inbox: FarmInbox,
}

pub enum FarmOrder {
    Run(Box<FarmAttempt>),
    Cancel(u64),
}

/// The farm's end of its link.
pub struct FarmLink {
    pool: Arc<Pool>,
    /// The farm's place in `--workers`.
    address: usize,
    link: Arc<Link>,
    attempts: mpsc::UnboundedReceiver<FarmAttempt>,
    messages: Pin<Box<dyn Stream<Item = ToWorker> + Send>>,
}

impl FarmLink {
    pub fn new(pool: &Arc<Pool>, address: usize, name: String, round_trip: Duration) -> Self {
        let ((outbox, messages), (farm, attempts)) = (Outbox::open(), mpsc::unbounded_channel());
        let mut link = Link::new(pool, outbox, fastrand::u64(..), round_trip);
        (link.name, link.farm) = (name, Some(farm));
        Self { pool: pool.clone(), address, link: Arc::new(link), attempts, messages: Box::pin(messages) }
    }

    pub fn id(&self) -> WorkerId {
        self.link.id
    }

    /// Puts the farm in the pool.
    pub fn open(&self, slots: usize) {
        lock(&self.pool.links).insert(self.link.id, self.link.clone());
        self.pool.place(|placer| placer.workers.add(self.link.id, Vec::new(), slots));
        lock(&self.pool.reachability).record(&self.pool, self.address, Ok(()));
    }

    /// The jobs of a farm that is unfit go back through no fault of their own.
    pub fn close(self, trouble: &Trouble) {
        self.link.end(
            &self.pool,
            self.address,
            if trouble.lasting { Ok(()) } else { Err(trouble.text.clone()) },
        );
    }

    pub fn record(pool: &Pool, address: usize, trouble: Trouble) {
        lock(&pool.reachability).record(pool, address, Err(trouble));
    }

    /// An attempt always comes before its cancellation.
    pub async fn next(&mut self) -> FarmOrder {
        loop {
            tokio::select! {
                biased;
                Some(attempt) = self.attempts.recv() => return FarmOrder::Run(Box::new(attempt)),
                Some(ToWorker { message }) = self.messages.next() => {
                    if let Some(to_worker::Message::Cancel(cancel)) = message {
                        return FarmOrder::Cancel(cancel.attempt);
                    }
                }
            }
        }
    }
}

/// Where one attempt's result is handed in.
pub struct FarmInbox(pub(super) Arc<Inbox>);

impl FarmInbox {
    fn receive(&self, message: Message) {
        // A farm has been told nothing beyond what each attempt was given.
        self.0.receive(message, &Default::default());
    }

    /// `snapshots` are those that the runner had. The bytes of the changed files come next.
    pub fn deliver(&self, snapshots: &[Arc<Snapshot>], report: Report) {
        self.0.give(snapshots);
        report.output.into_iter().for_each(|output| self.receive(Message::Output(output)));
        self.receive(Message::Reads(proto::Reads { attempt: 0, reads: report.reads, ..Default::default() }));
        self.receive(Message::Changes(proto::Changes { attempt: 0, changes: report.changes }));
    }

    /// Fails once the attempt has ended.
    pub fn append(&self, bytes: &[u8]) -> io::Result<()> {
        for piece in bytes.chunks(CHUNK_BYTES) {
            self.receive(Message::Chunk(proto::Chunk::pack(0, piece.to_vec(), false)));
        }
        if self.0.has_ended() { Err(io::ErrorKind::BrokenPipe.into()) } else { Ok(()) }
    }

    pub fn finish(&self, finished: proto::Finished) {
        self.receive(Message::Finished(finished));
    }

    pub fn end(&self, ending: Ending) {
        self.0.end(ending);
    }

    pub fn count_action(&self) {
        self.0.actions.fetch_add(1, Relaxed);
    }

    pub fn count_traffic(&self, pool: &Pool, (sent, received): (u64, u64)) {
        let totals = &pool.totals;
        [&self.0.sent, &totals.sent].iter().for_each(|total| _ = total.fetch_add(sent, Relaxed));
        [&self.0.received, &totals.received].iter().for_each(|total| _ = total.fetch_add(received, Relaxed));
    }
}
