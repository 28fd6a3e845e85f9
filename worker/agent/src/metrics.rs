//! What a worker counts, and its text for Prometheus.

use std::time::{Duration, SystemTime};

use ferry_proto::StatusReply;
use ferry_store::Stats;
use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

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
        for &outcome in &OUTCOMES {
            // Each outcome is shown from the start, as 0.
            drop(jobs.get_or_create(&[("outcome", outcome)]));
        }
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
        if let Some(duration) = duration {
            self.durations.observe(duration.as_secs_f64());
        }
    }

    pub fn exposition(
        &self,
        slots: u32,
        status: &StatusReply,
        stored: &Stats,
        expires: SystemTime,
    ) -> String {
        let mut registry = Registry::with_prefix("ferry_worker");
        for (name, help, value) in [
            ("slots", "Jobs that can run at one time", slots.into()),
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
            (
                "certificate_expiry_timestamp_seconds",
                "When this worker's certificate expires, in Unix time",
                expires.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs(),
            ),
        ] {
            registry.register(name, help, ConstGauge::new(value as i64));
        }
        registry.register("store_hits", "Files found in the store", ConstCounter::new(stored.hits));
        registry.register("store_misses", "Files not found in the store", ConstCounter::new(stored.misses));
        registry.register("jobs", "Jobs by how they ended", self.jobs.clone());
        let help = "Time from a job's start to its last message";
        registry.register("job_duration_seconds", help, self.durations.clone());
        registry.register("lookups", "Questions about files that a job had to wait for", self.looks.clone());
        registry.register("received_bytes", "Bytes of files from coordinators", self.received.clone());
        registry.register("sent_bytes", "Bytes of files and output to coordinators", self.sent.clone());
        let mut text = String::new();
        let _ = prometheus_client::encoding::text::encode_registry(&mut text, &registry);
        name_counters_in_full(&text)
    }
}

/// The crate writes OpenMetrics, where a counter's `HELP` and `TYPE` lines lack the `_total` of its samples.
/// The classic format, which every scraper and `promtool` read, wants it there too.
fn name_counters_in_full(text: &str) -> String {
    let counters = text.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.strip_suffix(" counter"));
    counters
        .fold(text.to_owned(), |text, name| text.replace(&format!(" {name} "), &format!(" {name}_total ")))
}
