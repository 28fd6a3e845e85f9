//! The plain HTTP port: `/metrics` for Prometheus, `/healthz` and `/readyz`, and the gRPC health service.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::routing::get;
use ferry_tls::Identity;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto::Builder;
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tonic::service::Routes;

use crate::slots::Pause;
use crate::worker::Worker;
use crate::{lobby, service};

/// Past this, the oldest connection is closed. A scraper or a probe then dials again.
const MOST_CONNECTIONS: usize = 64;

/// Serves for as long as it is polled.
pub async fn serve_metrics(worker: &Arc<Worker>, listener: TcpListener, identity: Identity) {
    let pages = axum::Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(move |State(worker)| metrics(worker, identity.clone())))
        .with_state(worker.clone());
    let routes = service::with_health(worker, pages.into()).prepare();
    lobby::accept(listener, MOST_CONNECTIONS, |stream| serve_connection(stream, routes.clone())).await
}

/// A worker whose sandbox probe failed never gets as far as serving.
async fn readiness(State(worker): State<Arc<Worker>>) -> (StatusCode, &'static str) {
    match worker.slots.watch().borrow().pause {
        Some(Pause::Draining) => (StatusCode::SERVICE_UNAVAILABLE, "draining\n"),
        _ => (StatusCode::OK, "ready\n"),
    }
}

async fn metrics(worker: Arc<Worker>, identity: Identity) -> impl axum::response::IntoResponse {
    let expires = identity.describe().expires;
    let text =
        worker.metrics.exposition(worker.config.slots, &worker.status(), &worker.store.stats(), expires);
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}

/// Speaks HTTP/1 or HTTP/2, as the caller does.
async fn serve_connection(stream: TcpStream, routes: Routes) {
    let server = Builder::new(TokioExecutor::new());
    let _ = server.serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes)).await;
}
