//! What is on its way to one make. Sending never waits, since the make may itself be blocked in a write. A make that
//! is slow to print holds its jobs' output back in their spools.

use std::collections::HashMap;
use std::io;

use ferry_exec::{Closing, Event, Stream, Ticket};
use tokio::io::AsyncWriteExt;
use tokio::net::unix::OwnedWriteHalf;
use tokio::sync::mpsc;

use super::message::{ToMake, frame};

/// Messages are gathered for one write up to this size.
const BATCH_BYTES: usize = 64 << 10;

type Pieces = Box<dyn Iterator<Item = io::Result<(Stream, Vec<u8>)>> + Send>;

enum Item {
    Message(ToMake),
    Output(Ticket, Pieces),
}

#[derive(Clone)]
pub struct Outbox(mpsc::UnboundedSender<Item>);

/// The other end of an [`Outbox`].
pub struct Writer(mpsc::UnboundedReceiver<Item>);

impl Outbox {
    pub fn open() -> (Self, Writer) {
        let (sender, receiver) = mpsc::unbounded_channel();
        (Self(sender), Writer(receiver))
    }

    pub fn send(&self, message: ToMake) {
        let _ = self.0.send(Item::Message(message));
    }

    pub fn tell(&self, event: Event) {
        self.send(ToMake::Event(event));
    }

    pub fn print(
        &self,
        ticket: Ticket,
        pieces: impl Iterator<Item = io::Result<(Stream, Vec<u8>)>> + Send + 'static,
    ) {
        let _ = self.0.send(Item::Output(ticket, Box::new(pieces)));
    }

    /// The last message.
    pub fn close(&self, closing: Closing) {
        self.send(ToMake::Closed(closing));
    }
}

impl Writer {
    pub async fn write_all(mut self, mut stream: OwnedWriteHalf) -> io::Result<()> {
        let mut batch = Vec::new();
        let mut unreadable = HashMap::new();
        while let Some(item) = self.0.recv().await {
            let is_last = matches!(item, Item::Message(ToMake::Closed(_)));
            match item {
                Item::Message(ToMake::Event(Event::Finished { ticket, .. }))
                    if let Some(message) = unreadable.remove(&ticket) =>
                {
                    batch.extend(frame(ToMake::Event(Event::Failed { ticket, message })));
                }
                Item::Message(message) => batch.extend(frame(message)),
                Item::Output(ticket, pieces) => {
                    for piece in pieces {
                        match piece {
                            Ok((stream, bytes)) => {
                                batch.extend(frame(ToMake::Event(Event::Output { ticket, stream, bytes })))
                            }
                            Err(error) => {
                                _ = unreadable
                                    .insert(ticket, format!("cannot read the job's output back: {error}"))
                            }
                        }
                        if batch.len() >= BATCH_BYTES {
                            stream.write_all(&std::mem::take(&mut batch)).await?;
                        }
                    }
                }
            }
            if is_last || self.0.is_empty() || batch.len() >= BATCH_BYTES {
                stream.write_all(&std::mem::take(&mut batch)).await?;
            }
            if is_last {
                break;
            }
        }
        Ok(())
    }
}
