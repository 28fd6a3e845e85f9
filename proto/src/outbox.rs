//! The sending half of a session: two queues, so that small messages overtake bulk data.

use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::sync::mpsc;
use tokio_stream::Stream;

const BULK_QUEUE: usize = 8;

#[derive(Debug)]
pub struct Closed;

pub struct Outbox<T> {
    urgent: mpsc::UnboundedSender<T>,
    bulk: mpsc::Sender<T>,
}

impl<T> Clone for Outbox<T> {
    fn clone(&self) -> Self {
        Self { urgent: self.urgent.clone(), bulk: self.bulk.clone() }
    }
}

impl<T> Outbox<T> {
    /// The stream ends when the last clone of the outbox is dropped.
    pub fn open() -> (Self, impl Stream<Item = T>) {
        keep_heap_for_chunks();
        let (urgent, urgent_queue) = mpsc::unbounded_channel();
        let (bulk, bulk_queue) = mpsc::channel(BULK_QUEUE);
        (Self { urgent, bulk }, Queues { urgent: urgent_queue, bulk: bulk_queue })
    }

    /// The loss of a session is learnt from its other half, so it is not reported here.
    pub fn send(&self, message: impl Into<T>) {
        let _ = self.urgent.send(message.into());
    }

    /// Waits while the connection is full. Bulk messages keep their order among themselves.
    pub async fn send_bulk(&self, message: impl Into<T>) -> Result<(), Closed> {
        self.bulk.send(message.into()).await.map_err(|_| Closed)
    }
}

/// glibc gives the top of its heap back to the kernel once twice the largest block freed so far lies unused there
/// (the "dynamic mmap threshold" of mallopt(3)). A queue of chunks passes that again and again, and the page
/// faults cost a third of the sender's CPU. Freeing one block that is larger than the queue prevents it.
fn keep_heap_for_chunks() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(2 * BULK_QUEUE * crate::CHUNK_BYTES)));
}

struct Queues<T> {
    urgent: mpsc::UnboundedReceiver<T>,
    bulk: mpsc::Receiver<T>,
}

impl<T> Stream for Queues<T> {
    type Item = T;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<T>> {
        match self.urgent.poll_recv(context) {
            Poll::Ready(Some(message)) => Poll::Ready(Some(message)),
            _ => self.bulk.poll_recv(context),
        }
    }
}
