//! The plain HTTP port: `/metrics` for Prometheus, `/healthz` and `/readyz`, and the gRPC health service.

use std::io;
use std::time::Duration;

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::routing::get;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use tokio::io::DuplexStream;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Server;

use crate::slots::Pause;
use crate::{Worker, lobby};

/// Past this, the oldest connection is closed. A scraper or a probe then dials again.
const MOST_CONNECTIONS: usize = 64;
const RELAY_BYTES: usize = 16 << 10;

const OUTCOMES: [&str; 8] =
    ["succeeded", "kept", "failed", "home", "stale", "returned", "fault", "cancelled"];

pub struct Metrics {
    jobs: Family<[(&'static str, &'static str); 1], Counter>,
    durations: Histogram,
    pub looks: Counter,
    pub received: Counter,
    pub sent: Counter,
}

impl Default for Metrics {
    fn default() -> Self {
        let jobs = Family::default();
        OUTCOMES.iter().for_each(|&outcome| drop(jobs.get_or_create(&[("outcome", outcome)])));
        let durations = Histogram::new(exponential_buckets(0.01, 4.0, 9));
        Self {
            jobs,
            durations,
            looks: Counter::default(),
            received: Counter::default(),
            sent: Counter::default(),
        }
    }
}

impl Metrics {
    pub fn count(&self, outcome: &'static str, duration: Option<Duration>) {
        self.jobs.get_or_create(&[("outcome", outcome)]).inc();
        duration.iter().for_each(|duration| self.durations.observe(duration.as_secs_f64()));
    }
}

impl Worker {
    /// Serves for as long as it is polled.
    pub async fn serve_metrics(&self, listener: TcpListener) -> io::Result<()> {
        const TEXT: [(header::HeaderName, &str); 1] =
            [(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")];
        let pages = axum::Router::new()
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(async |State(worker): State<Worker>| worker.readiness()))
            .route("/metrics", get(async |State(worker): State<Worker>| (TEXT, worker.exposition())))
            .with_state(self.clone());
        let mut server = Server::builder().accept_http1(true).timeout(Duration::from_secs(10));
        let routes = self.with_health(pages.into());
        let (relayed, connections) = mpsc::channel(1);
        let connections = ReceiverStream::new(connections).map(Ok::<_, io::Error>);
        tokio::select! {
            served = server.add_routes(routes).serve_with_incoming(connections) => served.map_err(io::Error::other),
            () = lobby::accept(listener, MOST_CONNECTIONS, |stream| relay(stream, relayed.clone())) => Ok(()),
        }
    }

    /// A worker whose sandbox probe failed never gets as far as serving.
    fn readiness(&self) -> (StatusCode, &'static str) {
        match self.0.slots.watch().borrow().pause {
            Some(Pause::Draining) => (StatusCode::SERVICE_UNAVAILABLE, "draining\n"),
            _ => (StatusCode::OK, "ready\n"),
        }
    }

    fn exposition(&self) -> String {
        let (metrics, status, stored) = (&self.0.metrics, self.0.status(), self.0.store.stats());
        let mut registry = Registry::with_prefix("ferry_worker");
        for (name, help, value) in [
            ("slots", "Jobs that can run at one time", self.0.config.slots.into()),
            ("running_jobs", "Jobs that hold a slot", status.running.into()),
            (
                "waiting_jobs",
                "Jobs that wait for a slot, here or at their coordinators",
                status.waiting.into(),
            ),
            ("coordinators", "Open sessions", status.coordinators.into()),
            (
                "paused",
                "1 while draining, or while the machine's owner uses it",
                (!status.paused.is_empty()).into(),
            ),
            ("store_bytes", "Size of the blobs in the store", stored.bytes),
            ("store_blobs", "Blobs in the store", stored.blobs),
        ] {
            registry.register(name, help, ConstGauge::new(value as i64));
        }
        registry.register("store_hits", "Files found in the store", ConstCounter::new(stored.hits));
        registry.register("store_misses", "Files not found in the store", ConstCounter::new(stored.misses));
        registry.register("jobs", "Jobs by how they ended", metrics.jobs.clone());
        registry.register(
            "job_duration_seconds",
            "Time from a job's start to its last message",
            metrics.durations.clone(),
        );
        registry.register(
            "lookups",
            "Questions about files that a job had to wait for",
            metrics.looks.clone(),
        );
        registry.register("received_bytes", "Bytes of files from coordinators", metrics.received.clone());
        registry.register("sent_bytes", "Bytes of files and output to coordinators", metrics.sent.clone());
        let mut text = String::new();
        let _ = prometheus_client::encoding::text::encode_registry(&mut text, &registry);
        name_counters_in_full(&text)
    }
}

/// The server never lets go of a connection that it is given. So it gets a pipe, and the socket stays with this task.
async fn relay(mut stream: TcpStream, server: mpsc::Sender<DuplexStream>) {
    let (mut near, far) = tokio::io::duplex(RELAY_BYTES);
    if server.send(far).await.is_ok() {
        let _ = tokio::io::copy_bidirectional(&mut stream, &mut near).await;
    }
}

/// The crate writes OpenMetrics, where a counter's `HELP` and `TYPE` lines lack the `_total` of its samples.
/// The classic format, which every scraper and `promtool` read, wants it there too.
fn name_counters_in_full(text: &str) -> String {
    let counters = text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" counter"));
    counters
        .fold(text.to_owned(), |text, name| text.replace(&format!(" {name} "), &format!(" {name}_total ")))
}
