//! A relay between a coordinator and a real worker, which writes down what one job reads and changes.

use std::io;
use std::path::Path;
use std::sync::OnceLock;

use ferry_proto::worker_client::WorkerClient;
use ferry_proto::{self as proto, Outbox, ToCoordinator, ToWorker, to_coordinator, to_worker};
use ferry_tls::{Identity, Role};
use foldhash::HashMap;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tonic::Streaming;
use tonic::transport::{Channel, Endpoint};

use super::arguments::Arguments;
use crate::Failure;

/// One read, by its path. How it was answered depends on the snapshots that were in hand.
pub struct Step {
    pub path: Vec<u8>,
    pub how: proto::Use,
    /// The job invented the name, and asked nothing.
    pub assumed: bool,
}

#[derive(Default)]
pub struct Recording {
    /// That of the recorded job's target.
    pub stem: Vec<u8>,
    pub steps: Vec<Step>,
    pub output: Vec<proto::Output>,
    pub changes: Vec<proto::Change>,
    pub chunks: Vec<proto::Chunk>,
}

pub fn stem(target: &str) -> Vec<u8> {
    Path::new(target).file_stem().unwrap_or_default().as_encoded_bytes().to_vec()
}

async fn connect(arguments: &Arguments) -> Result<WorkerClient<Channel>, Failure> {
    let identity = Identity::load(arguments.tls.join("client"), Role::Client)?;
    let mut stream = Some(TokioIo::new(identity.connect(TcpStream::connect(arguments.real).await?).await?));
    let once = tower::service_fn(move |_| {
        std::future::ready(stream.take().ok_or(io::Error::from(io::ErrorKind::NotConnected)))
    });
    Ok(WorkerClient::new(Endpoint::from_static("http://worker").connect_with_connector(once).await?))
}

pub(super) async fn relay(
    arguments: &Arguments,
    recorded: &OnceLock<Recording>,
    welcome: proto::Welcome,
    mut from_coordinator: Streaming<ToWorker>,
    to_coordinator: Outbox<ToCoordinator>,
) -> Result<(), Failure> {
    let (to_worker, outgoing) = Outbox::<ToWorker>::open();
    let mut from_worker = connect(arguments).await?.session(outgoing).await?.into_inner();
    let mut recording = Recording::default();
    let mut paths = HashMap::<u64, Vec<u8>>::default();
    let mut known = proto::KnownReads::default();
    loop {
        tokio::select! {
            message = from_coordinator.message() => {
                let Ok(Some(message)) = message else { return Ok(()) };
                let snapshots = match &message.message {
                    Some(to_worker::Message::Start(start)) => {
                        recording.stem = stem(&start.name);
                        start.facts.as_ref()
                    }
                    Some(to_worker::Message::Answer(answer)) => answer.facts.as_ref(),
                    _ => None,
                };
                let new = snapshots.iter().flat_map(|snapshots| &snapshots.new);
                paths.extend(new.map(|snapshot| (snapshot.id, snapshot.path.clone())));
                to_worker.send(message);
            }
            message = from_worker.message() => {
                let mut message = message?.and_then(|message| message.message).ok_or("the real worker has gone")?;
                match &mut message {
                    to_coordinator::Message::Welcome(real) => real.instance = welcome.instance,
                    to_coordinator::Message::Reads(reads) => {
                        known.unpack(reads).then_some(()).ok_or("the real worker's reads are malformed")?;
                        recording.steps.extend(reads.reads.iter().map(|read| step(read, &paths)));
                    }
                    to_coordinator::Message::Output(output) => recording.output.push(output.clone()),
                    to_coordinator::Message::Changes(changes) => recording.changes.extend(changes.changes.clone()),
                    to_coordinator::Message::Chunk(chunk) => recording.chunks.push(chunk.clone()),
                    to_coordinator::Message::Finished(_) => {
                        // A job comes to a directory before it comes to what that holds.
                        recording.steps.sort_by(|one, other| one.path.cmp(&other.path));
                        let _ = recorded.set(std::mem::take(&mut recording));
                    }
                    _ => {}
                }
                to_coordinator.send(message);
            }
        }
    }
}

fn step(read: &proto::Read, paths: &HashMap<u64, Vec<u8>>) -> Step {
    match paths.get(&read.fact) {
        None => Step { path: read.name.clone(), how: read.how(), assumed: true },
        Some(path) if read.name.is_empty() => Step { path: path.clone(), how: read.how(), assumed: false },
        Some(dir) => {
            let dir = dir.strip_suffix(b"/").unwrap_or(dir);
            Step { path: [dir, b"/", &read.name].concat(), how: proto::Use::Exists, assumed: false }
        }
    }
}
