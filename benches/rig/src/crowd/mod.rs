//! Simulated workers, which speak the real protocol over real gRPC and TLS.
//!
//! The first line printed is the address of a relay to a real worker, and the second lists the simulated ones.
//! The one compile that is sent through the relay is recorded. The others then replay it for each job, with that
//! job's stem in the place of its own. A line of counts follows each line of standard input, and its end is
//! the end of the crowd.

mod arguments;
mod record;
mod replay;

use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use ferry_proto::worker_server::{Worker, WorkerServer};
use ferry_proto::{self as proto, Outbox};
use ferry_tls::{Identity, Role};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio_stream::{Stream, StreamExt};
use tonic::{Request, Response, Status, Streaming};

pub use self::arguments::Arguments;
use self::replay::Crowd;
use crate::Failure;

#[derive(Clone)]
struct Service {
    crowd: Arc<Crowd>,
    /// Counted from 1. The relay is 0.
    number: u32,
}

pub fn run(arguments: Arguments) -> Result<(), Failure> {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit })?;
    let identity = Identity::load(arguments.tls.join("worker"), Role::Worker)?;
    let crowd = Arc::new(Crowd {
        arguments,
        recording: OnceLock::new(),
        running: 0.into(),
        most_running: 0.into(),
        filled: watch::Sender::new(false),
        reads: 0.into(),
        looks: 0.into(),
        fetches: 0.into(),
    });
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let mut addresses = Vec::new();
    for number in 0..=crowd.arguments.workers {
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0"))?;
        addresses.push(listener.local_addr()?.to_string());
        runtime.spawn(listen(listener, identity.clone(), Service { crowd: crowd.clone(), number }));
    }
    println!("{}\n{}", addresses[0], addresses[1..].join(","));
    for line in std::io::stdin().lines() {
        // After the line `fill`, the next build must fill every slot.
        crowd.filled.send_replace(line? != "fill");
        let counts = serde_json::json!({
            "most_running": crowd.most_running.swap(0, Relaxed),
            "reads": crowd.reads.swap(0, Relaxed),
            "looks": crowd.looks.swap(0, Relaxed),
            "fetches": crowd.fetches.swap(0, Relaxed),
        });
        println!("{counts}");
    }
    Ok(())
}

async fn listen(listener: TcpListener, identity: Identity, service: Service) {
    while let Ok((stream, _)) = listener.accept().await {
        let identity = identity.clone();
        let service = service.clone();
        tokio::spawn(async move {
            let Ok((mut stream, _)) = identity.accept(stream).await else { return };
            // tonic serves only streams that it knows, and a pipe in memory is one.
            let (mut near, far) = tokio::io::duplex(1 << 16);
            let connections = tokio_stream::once(Ok::<_, Status>(far)).chain(tokio_stream::pending());
            let server = tonic::transport::Server::builder()
                .initial_stream_window_size(proto::WINDOW_BYTES)
                .initial_connection_window_size(proto::WINDOW_BYTES)
                .max_frame_size(proto::CHUNK_BYTES as u32);
            tokio::select! {
                _ = server.serve_with_incoming(WorkerServer::new(service), connections) => {}
                _ = tokio::io::copy_bidirectional(&mut stream, &mut near) => {}
            }
        });
    }
}

impl Service {
    fn welcome(&self) -> proto::Welcome {
        proto::Welcome {
            protocol: proto::PROTOCOL,
            platform: proto::machine::platform(),
            clock: Some(proto::Time::now()),
            instance: self.number.into(),
            slots: self.crowd.arguments.slots,
            share: self.crowd.arguments.slots,
            ..proto::Welcome::default()
        }
    }
}

#[tonic::async_trait]
impl Worker for Service {
    type SessionStream = Pin<Box<dyn Stream<Item = Result<proto::ToCoordinator, Status>> + Send>>;

    async fn session(
        &self,
        request: Request<Streaming<proto::ToWorker>>,
    ) -> Result<Response<Self::SessionStream>, Status> {
        let service = self.clone();
        let incoming = request.into_inner();
        let (outbox, outgoing) = Outbox::open();
        tokio::spawn(async move {
            let crowd = &service.crowd;
            let welcome = service.welcome();
            let served = match service.number {
                0 => record::relay(&crowd.arguments, &crowd.recording, welcome, incoming, outbox).await,
                _ => replay::serve(crowd.clone(), welcome, incoming, outbox).await,
            };
            let _ = served.inspect_err(|error| eprintln!("ferry-rig: {error}"));
        });
        Ok(Response::new(Box::pin(outgoing.map(Ok))))
    }

    async fn status(&self, _: Request<proto::StatusRequest>) -> Result<Response<proto::StatusReply>, Status> {
        Ok(Response::new(proto::StatusReply { worker: Some(self.welcome()), ..Default::default() }))
    }

    async fn drain(&self, _: Request<proto::DrainRequest>) -> Result<Response<proto::StatusReply>, Status> {
        Err(Status::unimplemented("a simulated worker does not drain"))
    }
}
