//! The gRPC methods.

use std::pin::Pin;
use std::sync::Arc;

use ferry_proto::worker_server::{self, WorkerServer};
use ferry_proto::{self as proto, Outbox};
use tokio_stream::{Stream, StreamExt};
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};
use tonic_health::ServingStatus;

use crate::caller::Caller;
use crate::conversation;
use crate::worker::Worker;

/// Each session has a thread, and snapshots in memory.
const MOST_SESSIONS: u32 = 512;

pub fn routes(worker: &Arc<Worker>) -> Routes {
    with_health(
        worker,
        Routes::new(
            WorkerServer::new(Service(worker.clone())).max_decoding_message_size(proto::MESSAGE_BYTES),
        ),
    )
}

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

fn caller<T>(request: &Request<T>) -> Result<Caller, Status> {
    let caller =
        request.extensions().get::<Caller>().ok_or_else(|| Status::unauthenticated("no identity"))?;
    caller.recheck().map_err(Status::unauthenticated)?;
    Ok(caller.clone())
}

struct Service(Arc<Worker>);

#[tonic::async_trait]
impl worker_server::Worker for Service {
    type SessionStream = Pin<Box<dyn Stream<Item = Result<proto::ToCoordinator, Status>> + Send>>;

    async fn session(
        &self,
        request: Request<Streaming<proto::ToWorker>>,
    ) -> Result<Response<Self::SessionStream>, Status> {
        let caller = caller(&request)?;
        if self.0.slots.watch().borrow().coordinators >= MOST_SESSIONS {
            return Err(Status::resource_exhausted("it has too many coordinators"));
        }
        let (outbox, outgoing) = Outbox::open();
        tokio::spawn(conversation::serve(self.0.clone(), caller, request.into_inner(), outbox));
        Ok(Response::new(Box::pin(outgoing.map(Ok))))
    }

    async fn status(
        &self,
        request: Request<proto::StatusRequest>,
    ) -> Result<Response<proto::StatusReply>, Status> {
        caller(&request).map(|_| Response::new(self.0.status()))
    }

    async fn drain(
        &self,
        request: Request<proto::DrainRequest>,
    ) -> Result<Response<proto::StatusReply>, Status> {
        let client = caller(&request)?.name;
        tracing::info!(?client, "asked to drain");
        self.0.drain();
        Ok(Response::new(self.0.status()))
    }
}
