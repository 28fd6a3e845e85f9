//! As much of a Kubernetes API server as ferry uses, on loopback. It has one Service, `ferry` in the namespace `ci`.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use futures_util::{SinkExt, StreamExt};
use serde_json::{Value, json};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio::sync::watch;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::PrivateKeyDer;
use tokio_rustls::{TlsAcceptor, server::TlsStream};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::{Message, protocol::Role};

pub const TOKEN: &str = "token-of-the-builder";
const PORT: u16 = 7477;
const SLICES: &str = "/apis/discovery.k8s.io/v1/namespaces/ci/endpointslices?";
const PODS: &str = "/api/v1/namespaces/ci/pods/";

type Stream = BufReader<TlsStream<TcpStream>>;

#[derive(Clone, PartialEq)]
pub struct Pod {
    /// Of its worker.
    pub address: String,
    pub is_terminating: bool,
}

#[derive(Default)]
pub struct State {
    pub pods: BTreeMap<String, Pod>,
    /// The only one that is accepted.
    pub token: String,
    /// A verb and a resource that the user has no right to.
    pub forbidden: Option<(&'static str, &'static str)>,
    /// While this is set, every new request gets a 503.
    pub is_down: bool,
    /// Each rise breaks the watches, or the forwards, that are open.
    pub watch_breaks: u32,
    pub forward_breaks: u32,
    /// Each request that has come, as a verb and a resource. `CONNECT` stands for one to the proxy.
    pub requests: Vec<String>,
    /// All that has been forwarded to pods.
    pub carried: Vec<u8>,
}

pub struct Server {
    pub port: u16,
    /// Of an HTTP proxy that leads to this server, whatever host it is asked for.
    pub proxy_port: u16,
    /// In PEM.
    pub certificate: String,
    state: watch::Sender<State>,
    runtime: Runtime,
}

impl Server {
    pub fn start() -> Self {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        let key = PrivateKeyDer::try_from(made.signing_key.serialize_der()).unwrap();
        #[allow(deprecated, reason = "ring is what ferry uses")]
        let config = ServerConfig::builder_with_provider(Arc::new(ring::default_provider()));
        let config = config.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        let tls =
            TlsAcceptor::from(Arc::new(config.with_single_cert(vec![made.cert.der().clone()], key).unwrap()));
        let state = watch::Sender::new(State { token: TOKEN.to_owned(), ..State::default() });
        let listen = || runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let [direct, proxy] = [listen(), listen()];
        let [port, proxy_port] = [&direct, &proxy].map(|listener| listener.local_addr().unwrap().port());
        runtime.spawn(accept(direct, false, tls.clone(), state.clone()));
        runtime.spawn(accept(proxy, true, tls, state.clone()));
        Self { port, proxy_port, certificate: made.cert.pem(), state, runtime }
    }

    pub fn change(&self, change: impl FnOnce(&mut State)) {
        self.state.send_modify(change);
    }

    pub fn look<T>(&self, look: impl FnOnce(&State) -> T) -> T {
        look(&self.state.borrow())
    }

    pub fn count(&self, request: &str) -> usize {
        self.look(|state| state.requests.iter().filter(|it| *it == request).count())
    }

    /// Waits until that request has come so often in all.
    pub fn wait_for(&self, request: &str, times: usize) {
        let has_come = |state: &State| state.requests.iter().filter(|it| *it == request).count() >= times;
        self.runtime.block_on(self.state.subscribe().wait_for(has_come)).unwrap();
    }
}

async fn accept(listener: TcpListener, is_proxy: bool, tls: TlsAcceptor, state: watch::Sender<State>) {
    while let Ok((mut stream, _)) = listener.accept().await {
        let tls = tls.clone();
        let state = state.clone();
        tokio::spawn(async move {
            stream.set_nodelay(true)?;
            if is_proxy {
                Head::read(&mut BufReader::new(&mut stream)).await?;
                state.send_modify(|state| state.requests.push("CONNECT".to_owned()));
                stream.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
            }
            serve(BufReader::new(tls.accept(stream).await?), state).await
        });
    }
}

struct Head {
    target: String,
    headers: BTreeMap<String, String>,
}

impl Head {
    async fn read(stream: &mut (impl AsyncBufRead + Unpin)) -> io::Result<Self> {
        let mut lines = stream.lines();
        let first = lines.next_line().await?.ok_or(io::ErrorKind::UnexpectedEof)?;
        let mut headers = BTreeMap::new();
        while let Some((name, value)) = lines.next_line().await?.unwrap_or_default().split_once(": ") {
            headers.insert(name.to_lowercase(), value.to_owned());
        }
        Ok(Self { target: first.split(' ').nth(1).unwrap().to_owned(), headers })
    }
}

async fn serve(mut stream: Stream, state: watch::Sender<State>) -> io::Result<()> {
    let Head { target, headers } = Head::read(&mut stream).await?;
    let (verb, resource) = match &target {
        target if target.contains("watch=true") => ("watch", "endpointslices"),
        target if target.contains("/endpointslices?") => ("list", "endpointslices"),
        target if target.contains("/portforward?") => ("get", "pods/portforward"),
        _ => ("get", "services"),
    };
    let refusal = match &*state.borrow() {
        State { is_down: true, .. } => Some((503, "the server is restarting".to_owned())),
        State { token, .. } if headers.get("authorization") != Some(&format!("Bearer {token}")) => {
            Some((401, "Unauthorized".to_owned()))
        }
        // As from Kubernetes 1.35, a forward needs `create` as well as `get`.
        State { forbidden: Some((lacking, of)), .. }
            if *of == resource && [verb, "create"].contains(lacking) =>
        {
            Some((403, format!("forbidden: User \"builder\" cannot {lacking} resource \"{of}\"")))
        }
        _ => None,
    };
    state.send_modify(|state| state.requests.push(format!("{verb} {resource}")));
    if let Some((code, message)) = refusal {
        return refuse(stream, code, &message).await;
    }
    let selects_ferry = |query: &str| query.split('&').any(|it| it.ends_with("service-name%3Dferry"));
    let is_ours = target.strip_prefix(SLICES).is_some_and(selects_ferry);
    match (verb, resource) {
        ("list", _) => {
            let items = Vec::from_iter(is_ours.then(|| slice(&state.borrow().pods)));
            reply(stream, 200, &json!({"metadata": {"resourceVersion": "1"}, "items": items})).await
        }
        ("watch", _) => tell_changes(stream, state.subscribe()).await,
        (_, "services") => refuse(stream, 404, "no such Service").await,
        _ => {
            let name = target.strip_prefix(PODS).and_then(|rest| rest.split_once("/portforward?"));
            let pod = name.and_then(|(name, _)| state.borrow().pods.get(name).cloned());
            match pod.filter(|_| target.ends_with(&format!("ports={PORT}"))) {
                Some(pod) => forward(stream, &headers["sec-websocket-key"], &pod, state).await,
                None => refuse(stream, 404, "no such pod").await,
            }
        }
    }
}

fn slice(pods: &BTreeMap<String, Pod>) -> Value {
    let endpoint = |(name, pod): (&String, &Pod)| {
        let conditions = json!({"ready": !pod.is_terminating, "terminating": pod.is_terminating});
        json!({"addresses": ["10.0.0.1"], "conditions": conditions, "targetRef": {"kind": "Pod", "name": name}})
    };
    json!({
        "metadata": {"name": "ferry-abcde"},
        "endpoints": (!pods.is_empty()).then(|| Vec::from_iter(pods.iter().map(endpoint))),
        "ports": [{"name": "metrics", "port": PORT + 1}, {"name": "grpc", "port": PORT}],
    })
}

async fn reply(mut stream: Stream, code: u16, body: &Value) -> io::Result<()> {
    stream.write_all(format!("HTTP/1.1 {code} -\r\nconnection: close\r\n\r\n{body}").as_bytes()).await?;
    stream.shutdown().await
}

async fn refuse(stream: Stream, code: u16, message: &str) -> io::Result<()> {
    reply(stream, code, &json!({"kind": "Status", "status": "Failure", "code": code, "message": message}))
        .await
}

async fn tell_changes(mut stream: Stream, mut state: watch::Receiver<State>) -> io::Result<()> {
    let breaks = state.borrow().watch_breaks;
    stream.write_all(b"HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n").await?;
    let mut told = None;
    loop {
        let is_news = |state: &State| state.watch_breaks != breaks || told.as_ref() != Some(&state.pods);
        let pods = match &*state.wait_for(is_news).await.map_err(io::Error::other)? {
            state if state.watch_breaks != breaks => return Ok(()),
            state => state.pods.clone(),
        };
        let event = json!({"type": "MODIFIED", "object": slice(&pods)});
        stream.write_all(format!("{event}\n").as_bytes()).await?;
        stream.flush().await?;
        told = Some(pods);
    }
}

async fn forward(mut stream: Stream, key: &str, pod: &Pod, state: watch::Sender<State>) -> io::Result<()> {
    let mut changes = state.subscribe();
    let breaks = changes.borrow().forward_breaks;
    let accept = derive_accept_key(key.as_bytes());
    let head = format!(
        "HTTP/1.1 101 -\r\nupgrade: websocket\r\nconnection: Upgrade\r\nsec-websocket-accept: {accept}\r\n\
         sec-websocket-protocol: v4.channel.k8s.io\r\n\r\n"
    );
    stream.write_all(head.as_bytes()).await?;
    let (mut sink, mut source) = WebSocketStream::from_raw_socket(stream, Role::Server, None).await.split();
    let on = |channel: u8, bytes: &[u8]| Message::binary([&[channel], bytes].concat());
    for channel in [0, 1] {
        sink.send(on(channel, &PORT.to_le_bytes())).await.map_err(io::Error::other)?;
    }
    let Ok(worker) = TcpStream::connect(&pod.address).await else {
        let text = b"error forwarding port 7477 to pod 0123abcd: dial tcp4: connect: connection refused";
        sink.send(on(1, text)).await.map_err(io::Error::other)?;
        while let Some(Ok(_)) = source.next().await {}
        return Ok(());
    };
    worker.set_nodelay(true)?;
    let (mut from_worker, mut to_worker) = worker.into_split();
    let inward = async {
        while let Some(Ok(Message::Binary(message))) = source.next().await {
            assert_eq!(message[0], 0);
            state.send_modify(|state| state.carried.extend(&message[1..]));
            to_worker.write_all(&message[1..]).await?;
        }
        Ok(())
    };
    let outward = async {
        let mut buffer = vec![0; 32 << 10];
        while let length @ 1.. = from_worker.read(&mut buffer).await? {
            sink.send(on(0, &buffer[..length])).await.map_err(io::Error::other)?;
        }
        sink.close().await.map_err(io::Error::other)
    };
    let broken = async { changes.wait_for(|state| state.forward_breaks != breaks).await.map(drop) };
    tokio::select! {
        ended = inward => ended,
        ended = outward => ended,
        _ = broken => Ok(()),
    }
}
