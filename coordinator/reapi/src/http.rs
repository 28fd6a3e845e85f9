//! The stores on a server that speaks GET and PUT: blobs under `cas/`, and action results under `ac/`, as Bazel has them.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use hyper::client::conn::http1::{self, SendRequest};
use hyper::{Method, Request, StatusCode, header};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use prost::Message;
use sha2::{Digest as _, Sha256};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;

use crate::results::{OUTPUT, action_for};
use crate::{Access, Blob, Digest, Error, Url, api, channel};

const MOST_CONNECTIONS: usize = 16;
/// A request may take this long, and a second more for each such number of bytes. No pause in an answer may be longer.
const PATIENCE: Duration = Duration::from_secs(5);
const LEAST_BYTES_A_SECOND: u64 = 100_000;
const PIECE_BYTES: u64 = 256 << 10;
/// It is cheaper to send a smaller blob than to ask whether the server has it.
const LARGE_BYTES: u64 = 256 << 10;
/// Of an action result, beyond the value in it.
const ENVELOPE_BYTES: u64 = 4096;

type Body = StreamBody<ReceiverStream<io::Result<Frame<Bytes>>>>;
type Sink<'s> = dyn FnMut(&[u8]) -> Result<(), Error> + Send + 's;

#[derive(Clone)]
pub(crate) struct Http {
    server: Arc<Server>,
    /// Sent and received.
    traffic: Arc<[AtomicU64; 2]>,
}

struct Server {
    url: Url,
    access: Access,
    idle: Mutex<Vec<SendRequest<Body>>>,
    turns: Semaphore,
    /// Those who wait for a turn need not find that out again.
    is_silent: AtomicBool,
}

fn silence() -> Error {
    Error::Unreachable(format!("it is silent for {} s, or too slow", PATIENCE.as_secs()))
}

fn body_of(blob: Option<&Blob>) -> Result<Body, Error> {
    let (pieces, body) = mpsc::channel(2);
    if let Some(blob) = blob {
        let mut reader = blob.reader().ok_or_else(|| Error::Changed(vec![blob.digest]))?;
        tokio::task::spawn_blocking(move || {
            while reader.left > 0 {
                let piece = reader
                    .piece(PIECE_BYTES)
                    .ok_or_else(|| io::Error::other("a file changed while it was sent"));
                let is_last = piece.is_err();
                if pieces.blocking_send(piece.map(|piece| Frame::data(piece.into()))).is_err() || is_last {
                    break;
                }
            }
        });
    }
    Ok(StreamBody::new(ReceiverStream::new(body)))
}

impl Http {
    pub fn new(url: &Url, access: &Access) -> Self {
        let turns = Semaphore::new(MOST_CONNECTIONS);
        let server = Server {
            url: url.clone(),
            access: access.clone(),
            idle: Mutex::default(),
            turns,
            is_silent: false.into(),
        };
        Self { server: server.into(), traffic: Arc::default() }
    }

    pub fn counted_apart(&self) -> Self {
        Self { server: self.server.clone(), traffic: Arc::default() }
    }

    pub fn take_traffic(&self) -> (u64, u64) {
        self.traffic.each_ref().map(|count| count.swap(0, Relaxed)).into()
    }

    pub async fn upload(&self, blobs: &[Blob]) -> Result<(), Error> {
        for blob in blobs.iter().filter(|blob| blob.digest.size > 0) {
            let name = format!("cas/{}", blob.digest.hex());
            if blob.digest.size < LARGE_BYTES
                || !self.call(Method::HEAD, &name, None, 0, &mut |_| Ok(())).await?
            {
                self.put(&name, blob).await?;
            }
        }
        Ok(())
    }

    pub async fn read(&self, digest: Digest) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::new();
        self.download(&[digest], |piece| io::Write::write_all(&mut bytes, piece)).await.map(|()| bytes)
    }

    pub async fn download(
        &self,
        digests: &[Digest],
        mut sink: impl FnMut(&[u8]) -> io::Result<()> + Send,
    ) -> Result<(), Error> {
        for &digest in digests.iter().filter(|digest| digest.size > 0) {
            let mut hash = Sha256::new();
            let mut left = digest.size;
            let mut take = |piece: &[u8]| {
                left = left.checked_sub(piece.len() as u64).ok_or(Error::Corrupt(digest))?;
                hash.update(piece);
                sink(piece).map_err(Error::Unstorable)
            };
            if !self.call(Method::GET, &format!("cas/{}", digest.hex()), None, digest.size, &mut take).await?
            {
                return Err(Error::Missing(digest));
            }
            if left > 0 || hash.finalize().as_slice() != digest.hash {
                return Err(Error::Corrupt(digest));
            }
        }
        Ok(())
    }

    pub async fn recall(&self, name: &str, most: u64) -> Result<Option<Vec<u8>>, Error> {
        let senseless = || Error::Failed("it answered with what ferry did not store".to_owned());
        let mut bytes = Vec::new();
        let mut take = |piece: &[u8]| {
            bytes.extend_from_slice(piece);
            if bytes.len() as u64 > most + ENVELOPE_BYTES { Err(senseless()) } else { Ok(()) }
        };
        if !self.call(Method::GET, &format!("ac/{}", action_for(name).hex()), None, 0, &mut take).await? {
            return Ok(None);
        }
        let file = api::ActionResult::decode(&*bytes).ok().and_then(|mut result| result.output_files.pop());
        let digest = file.as_ref().and_then(|file| Digest::from_api(file.digest.as_ref()?));
        let (file, digest) =
            file.zip(digest).filter(|(_, digest)| digest.size <= most).ok_or_else(senseless)?;
        if Digest::of(&file.contents) == digest {
            return Ok(Some(file.contents.to_vec()));
        }
        match self.read(digest).await {
            Err(Error::Missing(_)) => Ok(None),
            read => read.map(Some),
        }
    }

    /// The value is in the result, which saves a round trip. bazel-remote wants it among the blobs too.
    pub async fn remember(&self, name: &str, value: Blob) -> Result<(), Error> {
        let contents =
            value.reader().and_then(|mut reader| reader.piece(u64::MAX)).unwrap_or_default().into();
        let file = api::OutputFile { path: OUTPUT.to_owned(), digest: Some(value.digest.into()), contents };
        let result = api::ActionResult { output_files: vec![file], ..Default::default() };
        self.upload(&[value]).await?;
        self.put(&format!("ac/{}", action_for(name).hex()), &Blob::message(&result)).await
    }

    async fn put(&self, name: &str, blob: &Blob) -> Result<(), Error> {
        match self.call(Method::PUT, name, Some(blob), blob.digest.size, &mut |_| Ok(())).await? {
            true => Ok(()),
            false => Err(Error::Refused("it has no such place to write to; check the address".to_owned())),
        }
    }

    /// False if the server has no such name. `size` is how many bytes are expected to travel.
    async fn call(
        &self,
        method: Method,
        name: &str,
        blob: Option<&Blob>,
        size: u64,
        sink: &mut Sink<'_>,
    ) -> Result<bool, Error> {
        let _turn = self.server.turns.acquire().await;
        if self.server.is_silent.load(Relaxed) {
            return Err(silence());
        }
        let limit = PATIENCE + Duration::from_secs(size / LEAST_BYTES_A_SECOND);
        let answer = timeout(limit, self.exchange(method, name, blob, sink)).await;
        self.server.is_silent.fetch_or(answer.is_err(), Relaxed);
        answer.unwrap_or_else(|_| Err(silence()))
    }

    async fn exchange(
        &self,
        method: Method,
        name: &str,
        blob: Option<&Blob>,
        sink: &mut Sink<'_>,
    ) -> Result<bool, Error> {
        let (connection, response) = loop {
            let used = self.server.idle.lock().pop();
            let is_new = used.is_none();
            let mut connection = match used {
                Some(connection) => connection,
                None => self.connect().await?,
            };
            let request = self.request(&method, name, blob)?;
            let sent = async { connection.ready().await.map(|()| connection.send_request(request))?.await };
            match sent.await {
                Ok(response) => break (connection, response),
                // One that refuses a body may hang up before it has all of it.
                Err(error) if is_new && blob.is_some() => return Err(Error::Failed(error.to_string())),
                Err(error) if is_new => return Err(Error::Unreachable(error.to_string())),
                // The server has closed it meanwhile.
                Err(_) => {}
            }
        };
        self.traffic[0].fetch_add(blob.map_or(0, |blob| blob.digest.size), Relaxed);
        let status = response.status();
        match status {
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN | StatusCode::METHOD_NOT_ALLOWED => {
                return Err(Error::Refused(format!(
                    "it answers {method} with {status}; check --cache-token"
                )));
            }
            _ if status.is_redirection() => {
                return Err(Error::Refused(format!(
                    "it answers {status}; give the address that it leads to"
                )));
            }
            _ if status.is_success() || status == StatusCode::NOT_FOUND => {}
            _ => return Err(Error::Failed(format!("it answered {status}"))),
        }
        let mut body = response.into_body();
        while let Some(frame) = timeout(PATIENCE, body.frame()).await.map_err(|_| silence())? {
            let frame = frame.map_err(|error| Error::Failed(format!("its answer broke off: {error}")))?;
            if let Some(piece) = frame.data_ref().filter(|_| status.is_success()) {
                self.traffic[1].fetch_add(piece.len() as u64, Relaxed);
                sink(piece)?;
            }
        }
        self.server.idle.lock().push(connection);
        Ok(status.is_success())
    }

    fn request(&self, method: &Method, name: &str, blob: Option<&Blob>) -> Result<Request<Body>, Error> {
        let Server { url, access, .. } = &*self.server;
        let mut request = Request::builder().method(method).uri(format!("/{}", url.resource(name)));
        request = request.header(header::HOST, url.authority());
        request = request.header(header::CONTENT_LENGTH, blob.map_or(0, |blob| blob.digest.size));
        for (name, value) in access.headers(url) {
            request = request.header(name.as_str(), value.as_bytes());
        }
        request
            .body(body_of(blob)?)
            .map_err(|error| Error::Refused(format!("its address is unusable: {error}")))
    }

    async fn connect(&self) -> Result<SendRequest<Body>, Error> {
        let refuse = |error: io::Error| match error.get_ref().is_some_and(|inner| inner.is::<rustls::Error>())
        {
            true => Error::Refused(format!("TLS failed ({error}); check --reapi-tls")),
            false => Error::Unreachable(error.to_string()),
        };
        let socket =
            channel::connect(self.server.url.clone(), self.server.access.clone()).await.map_err(refuse)?;
        let (sender, connection) = http1::handshake(TokioIo::new(socket))
            .await
            .map_err(|error| Error::Unreachable(error.to_string()))?;
        tokio::spawn(connection);
        Ok(sender)
    }
}
