//! One server, and the making of single calls to it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use prost::Message;
use tokio_stream::Stream;
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::metadata::{BinaryMetadataValue, MetadataMap};
use tonic::transport::Channel;
use tonic::{Code, Request, Streaming};
use tonic_prost::ProstCodec;

use crate::backoff::Backoff;
use crate::capabilities::Capabilities;
use crate::error::Failure;
use crate::{Access, Error, Url, api, channel};

/// For a call that carries next to nothing, and for one that carries a batch or a piece of a stream.
const ANSWER_TIME: Duration = Duration::from_secs(20);
pub(crate) const TRANSFER_TIME: Duration = Duration::from_secs(60);
const MESSAGE_BYTES: usize = 64 << 20;
/// Many servers allow a connection 100 streams, and each running action holds one.
const ACTIONS_TO_A_CONNECTION: usize = 64;

pub(crate) struct Server {
    pub url: Url,
    pub access: Access,
    pub can: Capabilities,
    channel: Channel,
    lanes: Vec<Channel>,
    turn: AtomicU64,
}

/// Makes calls with one set of metadata, and counts their bytes.
#[derive(Clone)]
pub(crate) struct Rpc {
    pub server: Arc<Server>,
    metadata: Arc<api::RequestMetadata>,
    traffic: Arc<[AtomicU64; 2]>,
}

impl Rpc {
    pub async fn connect(url: &Url, access: &Access, actions: usize) -> Result<Self, Error> {
        let lanes = (0..actions.div_ceil(ACTIONS_TO_A_CONNECTION)).map(|_| channel::open(url, access));
        let server = Server {
            url: url.clone(),
            access: access.clone(),
            can: Capabilities::default(),
            channel: channel::open(url, access)?,
            lanes: lanes.collect::<Result<_, _>>()?,
            turn: AtomicU64::new(0),
        };
        let tool =
            api::ToolDetails { tool_name: "ferry".into(), tool_version: env!("CARGO_PKG_VERSION").into() };
        let metadata = api::RequestMetadata {
            tool_details: Some(tool),
            tool_invocation_id: uuid(),
            ..Default::default()
        };
        let mut rpc =
            Self { server: Arc::new(server), metadata: Arc::new(metadata), traffic: Arc::default() };
        let said = rpc.capabilities().await.map_err(|failure| match failure.code {
            Code::InvalidArgument | Code::NotFound => {
                Error::Refused(format!("{}; check the instance's name", rpc.explain(failure)))
            }
            _ => rpc.explain(failure),
        })?;
        let can = Capabilities::read(said).map_err(Error::Refused)?;
        if let Some(server) = Arc::get_mut(&mut rpc.server) {
            server.can = can;
        }
        Ok(rpc)
    }

    pub fn about(&self, target: &str, mnemonic: &str) -> Self {
        // Headers have little room.
        let [target_id, action_mnemonic] = [target, mnemonic].map(|text| text.chars().take(200).collect());
        let metadata = api::RequestMetadata {
            target_id,
            action_mnemonic,
            action_id: uuid(),
            ..(*self.metadata).clone()
        };
        Self { server: self.server.clone(), metadata: Arc::new(metadata), traffic: Arc::default() }
    }

    pub fn take_traffic(&self) -> (u64, u64) {
        (self.traffic[0].swap(0, Relaxed), self.traffic[1].swap(0, Relaxed))
    }

    pub async fn capabilities(&self) -> Result<api::ServerCapabilities, Failure> {
        let request = api::GetCapabilitiesRequest { instance_name: self.instance() };
        // Where there are lanes, this does not wait behind uploads.
        within(ANSWER_TIME, self.once(self.lane(), api::GET_CAPABILITIES, request)).await
    }

    pub fn instance(&self) -> String {
        self.server.url.instance.clone()
    }

    pub fn explain(&self, failure: Failure) -> Error {
        failure.explain(&self.server.access)
    }

    pub fn count_sent(&self, message: &impl Message) {
        self.traffic[0].fetch_add(message.encoded_len() as u64, Relaxed);
    }

    pub fn channel(&self) -> Channel {
        self.server.channel.clone()
    }

    /// A connection that carries no blobs, if there is one.
    pub fn lane(&self) -> Channel {
        let Server { lanes, turn, channel, .. } = &*self.server;
        lanes.get(turn.fetch_add(1, Relaxed) as usize % lanes.len().max(1)).unwrap_or(channel).clone()
    }

    /// A call with one request and one reply, tried again as long as that may help.
    pub async fn call<R: Message + Default + 'static>(
        &self,
        method: &'static str,
        request: impl Message + Clone + 'static,
    ) -> Result<R, Failure> {
        let mut backoff = Backoff::default();
        let time = if method == api::GET_RESULT { ANSWER_TIME } else { TRANSFER_TIME };
        loop {
            match within(time, self.once(self.channel(), method, request.clone())).await {
                Ok(reply) => return Ok(reply),
                Err(failure) => backoff.after(failure).await?,
            }
        }
    }

    pub async fn once<R: Message + Default + 'static>(
        &self,
        channel: Channel,
        method: &'static str,
        request: impl Message + 'static,
    ) -> Result<R, Failure> {
        self.count_sent(&request);
        self.send_all(channel, method, tokio_stream::once(request)).await
    }

    pub async fn send_all<R: Message + Default + 'static>(
        &self,
        channel: Channel,
        method: &'static str,
        requests: impl Stream<Item = impl Message + 'static> + Send + 'static,
    ) -> Result<R, Failure> {
        let request = self.request(requests);
        let path = PathAndQuery::from_static(method);
        let reply: R =
            ready(channel).await?.client_streaming(request, path, ProstCodec::default()).await?.into_inner();
        self.traffic[1].fetch_add(reply.encoded_len() as u64, Relaxed);
        Ok(reply)
    }

    pub async fn stream<R: Message + Default + 'static>(
        &self,
        channel: Channel,
        method: &'static str,
        request: impl Message + 'static,
    ) -> Result<Streaming<R>, Failure> {
        self.count_sent(&request);
        let request = self.request(request);
        let path = PathAndQuery::from_static(method);
        Ok(ready(channel).await?.server_streaming(request, path, ProstCodec::default()).await?.into_inner())
    }

    pub async fn next<R: Message>(&self, stream: &mut Streaming<R>) -> Result<Option<R>, Failure> {
        let message = stream.message().await?;
        self.traffic[1].fetch_add(message.as_ref().map_or(0, Message::encoded_len) as u64, Relaxed);
        Ok(message)
    }

    fn request<T>(&self, message: T) -> Request<T> {
        let mut headers = MetadataMap::new();
        for (name, value) in self.server.access.headers(&self.server.url) {
            headers.append(name, value);
        }
        headers.insert_bin(api::METADATA, BinaryMetadataValue::from_bytes(&self.metadata.encode_to_vec()));
        Request::from_parts(headers, Default::default(), message)
    }
}

async fn ready(channel: Channel) -> Result<Grpc<Channel>, Failure> {
    let mut grpc = Grpc::new(channel).max_decoding_message_size(MESSAGE_BYTES);
    grpc.ready().await.map_err(|error| tonic::Status::from_error(error.into()))?;
    Ok(grpc)
}

pub async fn within<T>(time: Duration, call: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    tokio::time::timeout(time, call).await.unwrap_or_else(|_| Err(silence(time)))
}

pub fn silence(time: Duration) -> Failure {
    Failure { silent: true, ..Failure::new(Code::Unavailable, format!("no answer in {} s", time.as_secs())) }
}

/// Of version 4.
pub fn uuid() -> String {
    use std::hash::{BuildHasher, RandomState};
    // The standard library's keys come from the system, so that two machines do not draw alike.
    let [high, low] = [(); 2].map(|()| u128::from(RandomState::new().hash_one(0)));
    let digits = format!("{:032x}", (high << 64 | low) & !(0xf << 76 | 3 << 62) | 4 << 76 | 2 << 62);
    [0..8, 8..12, 12..16, 16..20, 20..32].map(|range| &digits[range]).join("-")
}
