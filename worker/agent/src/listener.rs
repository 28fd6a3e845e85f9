//! How coordinators get in: over TCP with a client's certificate, or over the pipes of a parent or of sshd.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use ferry_proto as proto;
use ferry_store::Scope;
use ferry_tls::{Chain, Identity};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::unix::pipe;
use tokio::net::{TcpListener, TcpStream};
use tonic::service::Routes;

use crate::conversation::Caller;
use crate::lobby;
use crate::service::{Service, with_health};
use crate::worker::Worker;

/// Past this, the oldest unfinished handshake is dropped.
const MOST_HANDSHAKES: usize = 128;
const STREAMS_FOR_A_CONNECTION: u32 = 8;

/// Serves for as long as it is polled.
pub async fn serve(worker: &Arc<Worker>, listener: TcpListener, identity: Identity) {
    let health = with_health(worker, Routes::default());
    let shake_hands = |stream| admit(worker.clone(), stream, identity.clone(), health.clone());
    lobby::accept(listener, MOST_HANDSHAKES, shake_hands).await
}

/// Serves the one coordinator that is on standard input and output, until it goes.
pub async fn serve_standard_streams(worker: &Arc<Worker>) -> io::Result<()> {
    let reader = pipe::Receiver::from_owned_fd_unchecked(unblocked(io::stdin())?)?;
    let writer = pipe::Sender::from_owned_fd_unchecked(unblocked(io::stdout())?)?;
    let caller = Caller { name: "parent".to_owned(), scope: Scope([0; 32]), certificate: None };
    let service = Service { worker: worker.clone(), caller };
    let health = with_health(worker, Routes::default());
    // On the runtime's threads, beside the session's tasks.
    Ok(tokio::spawn(serve_connection(tokio::io::join(reader, writer), service, health)).await?)
}

/// sshd gives sockets where a parent gives pipes, and both can be read as pipes.
fn unblocked(stream: impl AsFd) -> io::Result<OwnedFd> {
    rustix::io::ioctl_fionbio(&stream, true)?;
    stream.as_fd().try_clone_to_owned()
}

async fn admit(worker: Arc<Worker>, stream: TcpStream, identity: Identity, health: Routes) {
    let from =
        stream.peer_addr().map(|from| SocketAddr::new(from.ip().to_canonical(), from.port()).to_string());
    let from = from.unwrap_or_default();
    match identity.accept(stream).await {
        Ok((stream, peer)) => {
            let certificate = Some((identity, Chain::of(stream.get_ref().1)));
            let caller = Caller { name: peer.name, scope: Scope(peer.scope), certificate };
            // A task of its own takes it out of the lobby.
            tokio::spawn(serve_connection(stream, Service { worker, caller }, health));
        }
        Err(error) if error.is_refusal() => tracing::warn!(from, why = error.to_string(), "refused a client"),
        Err(error) => tracing::debug!(from, why = error.to_string(), "a handshake failed"),
    }
}

async fn serve_connection(
    io: impl AsyncRead + AsyncWrite + Unpin + 'static,
    service: Service,
    health: Routes,
) {
    let _open = service.worker.connections.subscribe();
    let mut server = Builder::new(TokioExecutor::new()).http2_only();
    server
        .http2()
        .timer(TokioTimer::new())
        .initial_stream_window_size(proto::WINDOW_BYTES)
        .initial_connection_window_size(proto::WINDOW_BYTES)
        .max_frame_size(proto::CHUNK_BYTES as u32)
        .max_concurrent_streams(STREAMS_FOR_A_CONNECTION)
        .keep_alive_interval(Duration::from_secs(60))
        .keep_alive_timeout(Duration::from_secs(120));
    let service =
        proto::worker_server::WorkerServer::new(service).max_decoding_message_size(proto::MESSAGE_BYTES);
    let routes = TowerToHyperService::new(health.add_service(service).prepare());
    // A connection that breaks ends its sessions, which say so.
    let _ = server.serve_connection(TokioIo::new(io), routes).await;
}
