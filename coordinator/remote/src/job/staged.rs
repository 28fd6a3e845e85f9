//! A job's wait for its seat, during which an attempt may be sent ahead to a distant worker.

use tokio::sync::oneshot::{self, error::RecvError};

use super::attempts::Running;
use super::{Driver, Site};
use crate::lock;
use crate::place::{Seat, WorkerId};

impl Driver {
    /// Fails if the job is withdrawn. An attempt that was sent to the very worker that it is seated on is left in
    /// `staged`; any other is cancelled, and has left no trace.
    pub(super) async fn wait_for(&mut self, mut seat: oneshot::Receiver<Seat>) -> Result<Seat, RecvError> {
        let mut staging = self.pool.watch_staging(self.id);
        loop {
            tokio::select! {
                biased;
                seat = &mut seat => {
                    self.staged.take_if(|running| seat != Ok(Seat::Worker(running.attempt.link.id)));
                    return seat;
                }
                Ok(()) = staging.changed() => {
                    let worker = *staging.borrow_and_update();
                    self.staged = None;
                    self.staged = self.send_ahead(worker).await;
                }
            }
        }
    }

    async fn send_ahead(&self, worker: Option<WorkerId>) -> Option<Running> {
        let link = lock(&self.pool.links).get(&worker?).cloned()?;
        // The worker starts staged jobs in the order in which they come, which must be the placer's.
        let _turn = link.staging.lock().await;
        Some(self.launch(link.clone(), Site::Worker(link.id), true).await)
    }
}
