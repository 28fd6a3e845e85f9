//! The plain HTTP port: `/metrics` for Prometheus, `/healthz` and `/readyz`, and the gRPC health service.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::routing::get;
use tokio::io::DuplexStream;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Server;

use crate::slots::Pause;
use crate::worker::Worker;
use crate::{lobby, service};

/// Past this, the oldest connection is closed. A scraper or a probe then dials again.
const MOST_CONNECTIONS: usize = 64;
const RELAY_BYTES: usize = 16 << 10;

/// Serves for as long as it is polled.
pub async fn serve_metrics(worker: &Arc<Worker>, listener: TcpListener) -> io::Result<()> {
    let pages = axum::Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics))
        .with_state(worker.clone());
    let mut server = Server::builder().accept_http1(true).timeout(Duration::from_secs(10));
    let routes = service::with_health(worker, pages.into());
    let (relayed, connections) = mpsc::channel(1);
    let connections = ReceiverStream::new(connections).map(Ok::<_, io::Error>);
    tokio::select! {
        served = server.add_routes(routes).serve_with_incoming(connections) => served.map_err(io::Error::other),
        () = lobby::accept(listener, MOST_CONNECTIONS, |stream| relay(stream, relayed.clone())) => Ok(()),
    }
}

/// A worker whose sandbox probe failed never gets as far as serving.
async fn readiness(State(worker): State<Arc<Worker>>) -> (StatusCode, &'static str) {
    match worker.slots.watch().borrow().pause {
        Some(Pause::Draining) => (StatusCode::SERVICE_UNAVAILABLE, "draining\n"),
        _ => (StatusCode::OK, "ready\n"),
    }
}

async fn metrics(State(worker): State<Arc<Worker>>) -> impl axum::response::IntoResponse {
    let text = worker.metrics.exposition(worker.config.slots, &worker.status(), &worker.store.stats());
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}

/// The server never lets go of a connection that it is given. So it gets a pipe, and the socket stays with this task.
async fn relay(mut stream: TcpStream, server: mpsc::Sender<DuplexStream>) {
    let (mut near, far) = tokio::io::duplex(RELAY_BYTES);
    if server.send(far).await.is_ok() {
        let _ = tokio::io::copy_bidirectional(&mut stream, &mut near).await;
    }
}
