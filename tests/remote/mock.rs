//! A worker that runs nothing, and says what a test tells it to.

use std::pin::Pin;
use std::sync::{Arc, Mutex};

use ferry_proto::to_coordinator::Message;
use ferry_proto::worker_server::{Worker, WorkerServer};
use ferry_proto::{self as proto, Outbox, to_worker};
use ferry_tls::{Identity, Role};
use tokio_stream::{Stream, StreamExt};
use tonic::{Request, Response, Status, Streaming};

use crate::cluster::Cluster;

type Script = dyn Fn(&to_worker::Message) -> Vec<Message> + Send + Sync;

#[derive(Clone)]
struct Service {
    welcome: proto::Welcome,
    script: Arc<Script>,
    heard: Arc<Mutex<Vec<to_worker::Message>>>,
}

pub struct Mock {
    pub heard: Arc<Mutex<Vec<to_worker::Message>>>,
    _runtime: tokio::runtime::Runtime,
}

pub fn welcome() -> proto::Welcome {
    let (platform, clock) = (proto::machine::platform(), Some(proto::Time::now()));
    proto::Welcome {
        protocol: proto::PROTOCOL,
        platform,
        clock,
        instance: 1,
        slots: 1,
        share: 1,
        ..Default::default()
    }
}

impl Mock {
    /// Joins `cluster`. `script` gives the answers to each message.
    pub fn start(
        cluster: &mut Cluster,
        welcome: proto::Welcome,
        script: impl Fn(&to_worker::Message) -> Vec<Message> + Send + Sync + 'static,
    ) -> Mock {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let identity = Identity::load(cluster.files.path("tls/worker"), Role::Worker).unwrap();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        cluster.addresses.push(listener.local_addr().unwrap().to_string());
        let service = Service { welcome, script: Arc::new(script), heard: Arc::default() };
        let heard = service.heard.clone();
        runtime.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let Ok((mut stream, _)) = identity.accept(stream).await else { continue };
                let (mut near, far) = tokio::io::duplex(1 << 16);
                tokio::spawn(async move { tokio::io::copy_bidirectional(&mut stream, &mut near).await });
                let connections = tokio_stream::once(Ok::<_, Status>(far)).chain(tokio_stream::pending());
                tokio::spawn(
                    tonic::transport::Server::builder()
                        .serve_with_incoming(WorkerServer::new(service.clone()), connections),
                );
            }
        });
        Mock { heard, _runtime: runtime }
    }
}

#[tonic::async_trait]
impl Worker for Service {
    type SessionStream = Pin<Box<dyn Stream<Item = Result<proto::ToCoordinator, Status>> + Send>>;

    async fn session(
        &self,
        request: Request<Streaming<proto::ToWorker>>,
    ) -> Result<Response<Self::SessionStream>, Status> {
        let (service, mut incoming, (outbox, outgoing)) =
            (self.clone(), request.into_inner(), Outbox::open());
        outbox.send(Message::Welcome(self.welcome.clone()));
        tokio::spawn(async move {
            while let Ok(Some(proto::ToWorker { message: Some(message) })) = incoming.message().await {
                let answers = (service.script)(&message);
                service.heard.lock().unwrap().push(message);
                answers.into_iter().for_each(|answer| outbox.send(answer));
            }
        });
        Ok(Response::new(Box::pin(outgoing.map(Ok))))
    }

    async fn status(&self, _: Request<proto::StatusRequest>) -> Result<Response<proto::StatusReply>, Status> {
        Ok(Response::new(proto::StatusReply { worker: Some(self.welcome.clone()), ..Default::default() }))
    }

    async fn drain(&self, _: Request<proto::DrainRequest>) -> Result<Response<proto::StatusReply>, Status> {
        Err(Status::unimplemented("a mock does not drain"))
    }
}
