//! Where a build farm joins the pool. It gets a connection like any worker's, and its results pass the same checks.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use ferry_pool::WorkerId;
use ferry_proto::{Outbox, ToWorker, to_worker};
use tokio::sync::mpsc;
use tokio_stream::{Stream, StreamExt};

use super::channel::{Connection, FarmAttempt};
use super::dial::Trouble;
use super::fleet::Fleet;

pub enum FarmOrder {
    Run(Box<FarmAttempt>),
    Cancel(u64),
}

/// The farm's end of its connection.
pub struct FarmConnection {
    /// The farm's place in `--workers`.
    address: usize,
    connection: Arc<Connection>,
    attempts: mpsc::UnboundedReceiver<FarmAttempt>,
    messages: Pin<Box<dyn Stream<Item = ToWorker> + Send>>,
}

impl FarmConnection {
    /// Puts the farm in the pool.
    pub fn open(fleet: &Fleet, address: usize, name: &str, round_trip: Duration) -> Self {
        let (outbox, messages) = Outbox::open();
        let (farm, attempts) = mpsc::unbounded_channel();
        let mut connection =
            Connection::new(WorkerId(fleet.new_id() as u32), outbox, fastrand::u64(..), round_trip);
        connection.farm = Some(farm);
        let connection =
            fleet.add(connection, name, false, Vec::new(), [fleet.workspace.options.farm.slots; 2]);
        fleet.record(address, Ok(()));
        Self { address, connection, attempts, messages: Box::pin(messages) }
    }

    /// The jobs of a farm that is unfit go back through no fault of their own.
    pub fn close(self, fleet: &Fleet, trouble: &Trouble) {
        fleet.remove(&self.connection, self.address, (!trouble.lasting).then(|| trouble.text.clone()));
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
