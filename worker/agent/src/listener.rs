//! How coordinators get in: over TCP with a client's certificate, or over the pipes of a parent or of sshd.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use ferry_proto as proto;
use ferry_store::Scope;
use ferry_tls::{Chain, Identity};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::unix::pipe;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio_stream::wrappers::ReceiverStream;
use tokio_stream::{Stream, StreamExt};
use tonic::transport::Server;
use tonic::transport::server::Connected;

use crate::caller::Caller;
use crate::worker::Worker;
use crate::{lobby, service};

/// Past this, the oldest unfinished handshake is dropped.
const MOST_HANDSHAKES: usize = 128;
const STREAMS_FOR_A_CONNECTION: u32 = 8;

trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

struct Connection {
    io: Box<dyn Duplex>,
    caller: Caller,
    /// Lets the worker know when its last connection is gone.
    _open: watch::Receiver<()>,
}

/// Serves for as long as it is polled.
pub async fn serve(worker: &Arc<Worker>, listener: TcpListener, identity: Identity) -> io::Result<()> {
    let (admitted, connections) = mpsc::channel(16);
    let shake_hands = |stream| admit(worker.clone(), stream, identity.clone(), admitted.clone());
    tokio::select! {
        served = serve_connections(worker, ReceiverStream::new(connections)) => served,
        () = lobby::accept(listener, MOST_HANDSHAKES, shake_hands) => Ok(()),
    }
}

/// Serves the one coordinator that is on standard input and output, until it goes.
pub async fn serve_standard_streams(worker: &Arc<Worker>) -> io::Result<()> {
    let reader = pipe::Receiver::from_owned_fd_unchecked(unblocked(io::stdin())?)?;
    let writer = pipe::Sender::from_owned_fd_unchecked(unblocked(io::stdout())?)?;
    let caller = Caller { name: "parent".to_owned(), scope: Scope([0; 32]), certificate: None };
    let open = worker.connections.subscribe();
    let connection = Connection { io: Box::new(tokio::io::join(reader, writer)), caller, _open: open };
    tokio::select! {
        served = serve_connections(worker, tokio_stream::once(connection).chain(tokio_stream::pending())) => served,
        () = worker.connections.closed() => Ok(()),
    }
}

async fn serve_connections(
    worker: &Arc<Worker>,
    connections: impl Stream<Item = Connection>,
) -> io::Result<()> {
    let mut server = Server::builder()
        .initial_stream_window_size(proto::WINDOW_BYTES)
        .initial_connection_window_size(proto::WINDOW_BYTES)
        .max_frame_size(proto::CHUNK_BYTES as u32)
        .max_concurrent_streams(STREAMS_FOR_A_CONNECTION)
        .http2_keepalive_interval(Some(Duration::from_secs(60)))
        .http2_keepalive_timeout(Some(Duration::from_secs(120)));
    let served =
        server.add_routes(service::routes(worker)).serve_with_incoming(connections.map(Ok::<_, io::Error>));
    served.await.map_err(io::Error::other)
}

/// sshd gives sockets where a parent gives pipes, and both can be read as pipes.
fn unblocked(stream: impl AsFd) -> io::Result<OwnedFd> {
    rustix::io::ioctl_fionbio(&stream, true)?;
    stream.as_fd().try_clone_to_owned()
}

async fn admit(
    worker: Arc<Worker>,
    stream: TcpStream,
    identity: Identity,
    admitted: mpsc::Sender<Connection>,
) {
    let from = stream.peer_addr().map(|address| address.to_string()).unwrap_or_default();
    match identity.accept(stream).await {
        Ok((stream, peer)) => {
            let certificate = Some((identity, Chain::of(stream.get_ref().1)));
            let caller = Caller { name: peer.name, scope: Scope(peer.scope), certificate };
            let _ = admitted
                .send(Connection { io: Box::new(stream), caller, _open: worker.connections.subscribe() })
                .await;
        }
        Err(error) if error.is_refusal() => tracing::warn!(from, why = error.to_string(), "refused a client"),
        Err(error) => tracing::debug!(from, why = error.to_string(), "a handshake failed"),
    }
}

impl Connected for Connection {
    type ConnectInfo = Caller;

    fn connect_info(&self) -> Caller {
        self.caller.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(context)
    }
}
