//! From an address to an open gRPC channel, and the judging of the worker at its end.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use ferry_exec::printable;
use ferry_pods::{Cluster, Pod, Problem, Service};
use ferry_proto::worker_client::WorkerClient;
use ferry_proto::{self as proto, machine};
use ferry_tls::Identity;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncWrite, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tonic::transport::Channel;

pub const ANSWER_TIME: Duration = Duration::from_secs(5);
/// A job can compare its own files' times with its inputs', and past this it might notice.
const MOST_SKEW: Duration = Duration::from_secs(2);

/// The steps on the way to a working worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    Name,
    Connection,
    Certificate,
    Version,
    Clock,
}

/// Why a worker cannot be used. The text names the cause and the way out, and not the worker.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trouble {
    pub stage: Stage,
    pub text: String,
    /// Whether trying again cannot help.
    pub lasting: bool,
}

impl Trouble {
    pub(crate) fn passing(text: impl ToString) -> Self {
        Self { stage: Stage::Connection, text: printable(&text.to_string()), lasting: false }
    }

    pub(crate) fn lasting(stage: Stage, text: impl ToString) -> Self {
        Self { stage, text: printable(&text.to_string()), lasting: true }
    }

    /// For a Service whose pods are not to be had.
    pub(crate) fn of_name(problem: Problem) -> Self {
        Self { stage: Stage::Name, ..problem.into() }
    }

    fn nobody_listens(error: io::Error) -> Self {
        Self::passing(format!("{error}; is ferry-worker running there?"))
    }

    pub(super) fn silence() -> Self {
        Self::passing(format!("no answer in {} s", ANSWER_TIME.as_secs()))
    }
}

impl From<ferry_tls::Error> for Trouble {
    fn from(error: ferry_tls::Error) -> Self {
        match error {
            // A tunnel is open before its far end has been tried.
            ferry_tls::Error::Io(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                Self::nobody_listens(error)
            }
            error if error.is_refusal() => Self::lasting(Stage::Certificate, error),
            error => Self::passing(error),
        }
    }
}

impl From<Problem> for Trouble {
    fn from(Problem { text, lasting }: Problem) -> Self {
        Self { lasting, ..Self::passing(text) }
    }
}

impl From<tonic::Status> for Trouble {
    fn from(status: tonic::Status) -> Self {
        match status.code() {
            tonic::Code::Unimplemented => Self::lasting(
                Stage::Version,
                "it does not speak this ferry's protocol; install one version on both",
            ),
            tonic::Code::Unauthenticated => Self::lasting(Stage::Certificate, status.message()),
            _ => Self::passing(status.message()),
        }
    }
}

/// What a worker says of itself. Its texts are fit to print.
#[derive(Clone, Debug, Default)]
pub struct WorkerStatus {
    /// Tells workers apart, whatever their addresses.
    pub instance: u64,
    pub host: String,
    pub version: String,
    pub platform: String,
    pub sandbox: String,
    pub labels: Vec<String>,
    pub slots: u32,
    pub running: u32,
    pub waiting: u32,
    pub coordinators: u32,
    /// Why it takes no jobs, if it takes none.
    pub paused: Option<String>,
    pub store_bytes: u64,
    pub round_trip: Duration,
    /// Why this coordinator could not use it.
    pub unfit: Option<Trouble>,
}

/// One connection.
pub struct Endpoint {
    pub(super) client: WorkerClient<Channel>,
    /// The shortest step of its opening that took a round trip.
    pub(super) round_trip: Duration,
}

impl Endpoint {
    pub async fn resolve(name: &str, port: u16) -> Result<Vec<SocketAddr>, Trouble> {
        let failure = |text: String| Trouble {
            stage: Stage::Name,
            ..Trouble::passing(format!("{text}; check the name"))
        };
        let found = timeout(ANSWER_TIME, tokio::net::lookup_host((name, port))).await;
        let found = found.map_err(|_| failure("the name server does not answer".to_owned()))?;
        let mut addresses: Vec<SocketAddr> = found.map_err(|error| failure(error.to_string()))?.collect();
        addresses.sort_unstable();
        addresses.dedup();
        Ok(addresses)
    }

    pub async fn dial(address: SocketAddr, identity: &Identity) -> Result<Self, Trouble> {
        let dial = async {
            // TCP's own handshake is no measure: a tunnel or a proxy on the way answers it.
            let stream = TcpStream::connect(address).await.map_err(Trouble::nobody_listens)?;
            stream.set_nodelay(true).map_err(Trouble::passing)?;
            Self::secure(stream, identity).await
        };
        timeout(ANSWER_TIME, dial).await.map_err(|_| Trouble::silence())?
    }

    /// The API server and the node carry the bytes, and can read no more of them than a router could.
    pub async fn dial_pod(
        cluster: &Cluster,
        service: &Service,
        pod: &Pod,
        identity: &Identity,
    ) -> Result<Self, Trouble> {
        let tunnel = cluster.forward(service, pod).await?;
        timeout(ANSWER_TIME, Self::secure(tunnel, identity)).await.map_err(|_| Trouble::silence())?
    }

    async fn secure(
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        identity: &Identity,
    ) -> Result<Self, Trouble> {
        let asked = Instant::now();
        let stream = identity.connect_over(stream).await?;
        let handshake = asked.elapsed();
        // Under TLS 1.3 a refusal of this side's certificate shows only at the first read.
        let opened = Self::over(stream).await.map_err(|error| {
            ferry_tls::explain(&error).map_or_else(|| Trouble::passing(error), Trouble::from)
        })?;
        Ok(Self { round_trip: handshake, ..opened })
    }

    /// Waits for the worker's first bytes, which an HTTP/2 server sends unasked.
    pub(super) async fn over(
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    ) -> io::Result<Self> {
        let mut stream = BufReader::new(stream);
        if stream.fill_buf().await?.is_empty() {
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "it closed the connection"));
        }
        let mut stream = Some(TokioIo::new(stream));
        let once = tower::service_fn(move |_| {
            std::future::ready(stream.take().ok_or(io::Error::from(io::ErrorKind::NotConnected)))
        });
        let endpoint = tonic::transport::Endpoint::from_static("http://worker")
            .initial_stream_window_size(proto::WINDOW_BYTES)
            .initial_connection_window_size(proto::WINDOW_BYTES);
        let channel = endpoint.connect_with_connector(once).await.map_err(io::Error::other)?;
        let client = WorkerClient::new(channel).max_decoding_message_size(proto::MESSAGE_BYTES);
        Ok(Self { client, round_trip: Duration::MAX })
    }

    pub async fn status(&mut self) -> Result<WorkerStatus, Trouble> {
        describe(self.client.status(proto::StatusRequest {})).await
    }

    pub async fn drain(&mut self) -> Result<WorkerStatus, Trouble> {
        describe(self.client.drain(proto::DrainRequest {})).await
    }
}

async fn describe(
    call: impl Future<Output = tonic::Result<tonic::Response<proto::StatusReply>>>,
) -> Result<WorkerStatus, Trouble> {
    let asked = Instant::now();
    let reply = timeout(ANSWER_TIME, call).await.map_err(|_| Trouble::silence())??.into_inner();
    let worker = reply.worker.unwrap_or_default();
    let round_trip = asked.elapsed();
    Ok(WorkerStatus {
        unfit: judge(&worker, round_trip).err(),
        instance: worker.instance,
        host: printable(&worker.host),
        version: printable(&worker.version),
        platform: printable(&worker.platform),
        sandbox: printable(&worker.sandbox),
        labels: worker.labels.iter().map(|label| printable(label)).collect(),
        slots: worker.slots,
        running: reply.running,
        waiting: reply.waiting,
        coordinators: reply.coordinators,
        paused: (!reply.paused.is_empty()).then(|| printable(&reply.paused)),
        store_bytes: reply.store_bytes,
        round_trip,
    })
}

/// Whether a worker that has just said this of itself can run this machine's jobs.
pub(super) fn judge(worker: &proto::Welcome, round_trip: Duration) -> Result<(), Trouble> {
    if worker.protocol != proto::PROTOCOL {
        let theirs = worker.protocol;
        let version = &worker.version;
        let ours = proto::PROTOCOL;
        let text = format!(
            "it speaks protocol {theirs} (ferry {version}) and this ferry speaks {ours}; install one version on both"
        );
        return Err(Trouble::lasting(Stage::Version, text));
    }
    if worker.platform != machine::platform() {
        let text = format!(
            "it is {} and this machine is {}, so it cannot run the same programs",
            worker.platform,
            machine::platform()
        );
        return Err(Trouble::lasting(Stage::Version, text));
    }
    let seconds = |time: proto::Time| time.seconds as f64 + f64::from(time.nanos) / 1e9;
    let ahead = seconds(worker.clock.unwrap_or_default()) - seconds(proto::Time::now());
    if ahead > MOST_SKEW.as_secs_f64() || -ahead > (MOST_SKEW + round_trip).as_secs_f64() {
        let way = if ahead > 0.0 { "ahead of" } else { "behind" };
        let text = format!("its clock is {:.1} s {way} this machine's; set both by NTP", ahead.abs());
        return Err(Trouble::lasting(Stage::Clock, text));
    }
    Ok(())
}
