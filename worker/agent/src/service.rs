//! The gRPC methods.

use std::pin::Pin;
use std::sync::Arc;

use ferry_proto::{self as proto, Outbox, StatusReply, worker_server};
use tokio_stream::{Stream, StreamExt};
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};
use tonic_health::ServingStatus;

use crate::conversation::{Caller, converse};
use crate::worker::Worker;

/// Each session has a thread, and snapshots in memory.
const MOST_SESSIONS: u32 = 512;

/// Adds the standard health service, which says "serving" until the worker is told to drain.
pub fn with_health(worker: &Worker, routes: Routes) -> Routes {
    let (reporter, service) = tonic_health::server::health_reporter();
    let mut load = worker.slots.watch();
    tokio::spawn(async move {
        reporter.set_service_status(worker_server::SERVICE_NAME, ServingStatus::Serving).await;
        let _ = load.wait_for(|load| load.pause == Some(crate::slots::Pause::Draining)).await;
        for name in ["", worker_server::SERVICE_NAME] {
            reporter.set_service_status(name, ServingStatus::NotServing).await;
        }
    });
    routes.add_service(service)
}

/// Serves one connection.
pub struct Service {
    pub worker: Arc<Worker>,
    pub caller: Caller,
}

#[tonic::async_trait]
impl worker_server::Worker for Service {
    type SessionStream = Pin<Box<dyn Stream<Item = Result<proto::ToCoordinator, Status>> + Send>>;

    async fn session(
        &self,
        request: Request<Streaming<proto::ToWorker>>,
    ) -> Result<Response<Self::SessionStream>, Status> {
        self.caller.recheck().map_err(Status::unauthenticated)?;
        if self.worker.slots.watch().borrow().coordinators >= MOST_SESSIONS {
            return Err(Status::resource_exhausted("it has too many coordinators"));
        }
        let (outbox, outgoing) = Outbox::open();
        let worker = self.worker.clone();
        let caller = self.caller.clone();
        tokio::spawn(async move {
            match converse(worker, &caller, request.into_inner(), outbox).await {
                Ok(()) => tracing::debug!(client = ?caller.name, "session ended"),
                Err(why) => tracing::warn!(client = ?caller.name, why, "session dropped"),
            }
        });
        Ok(Response::new(Box::pin(outgoing.map(Ok))))
    }

    async fn status(&self, _: Request<proto::StatusRequest>) -> Result<Response<StatusReply>, Status> {
        self.caller.recheck().map_err(Status::unauthenticated)?;
        Ok(Response::new(self.worker.status()))
    }

    async fn drain(&self, _: Request<proto::DrainRequest>) -> Result<Response<StatusReply>, Status> {
        self.caller.recheck().map_err(Status::unauthenticated)?;
        tracing::info!(client = ?self.caller.name, "asked to drain");
        self.worker.drain();
        Ok(Response::new(self.worker.status()))
    }
}
