//! Carrying a forwarded port's bytes between the API server and ferry, which has encrypted them.
//!
//! Each WebSocket message starts with the number of a channel: one for the data, and one for an error. The first
//! message on each only repeats the port. kube's own `Portforwarder` is not used, since it sends 4 KiB at a time, and
//! takes nothing in while it waits to send.

use std::io;

use bytes::{Bytes, BytesMut};
use ferry_pods::protocol::{self, Frames};
use futures_util::{Sink, SinkExt, Stream, StreamExt};
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::{Error, Message};

const DATA: u8 = 0;
const ERROR: u8 = 1;

pub struct Tunnel {
    pub socket: WebSocketStream<TokioIo<Upgraded>>,
    pub port: u16,
}

impl Tunnel {
    /// Lasts until ferry closes its end. Were this end closed first, a write of ferry's could fail before it had read why.
    pub async fn carry(self, ferry: Frames) -> io::Result<()> {
        let (to_pod, from_pod) = self.socket.split();
        let (to_ferry, from_ferry) = ferry.split::<Bytes>();
        tokio::select! {
            ended = send(from_ferry, to_pod) => ended,
            Err(error) = receive(from_pod, to_ferry, self.port) => Err(error),
        }
    }
}

async fn send(
    mut ferry: impl Stream<Item = io::Result<BytesMut>> + Unpin,
    mut pod: impl Sink<Message> + Unpin,
) -> io::Result<()> {
    let mut is_open = true;
    while let Some(data) = ferry.next().await.transpose()? {
        // What breaks the sending ends the receiving too, which tells ferry.
        is_open = is_open && pod.send(Message::binary([&[DATA], &data[..]].concat())).await.is_ok();
    }
    let _ = pod.close().await;
    Ok(())
}

async fn receive(
    mut pod: impl Stream<Item = Result<Message, Error>> + Unpin,
    mut ferry: impl Sink<Bytes, Error = io::Error> + Unpin,
    port: u16,
) -> io::Result<()> {
    let mut is_data_open = false;
    let mut is_error_open = false;
    let failure = loop {
        let message = match pod.next().await {
            None | Some(Ok(Message::Close(_))) => return ferry.close().await,
            Some(Err(error)) => break frame(protocol::BROKEN, error.to_string().as_bytes()),
            Some(Ok(Message::Binary(message))) => message,
            Some(Ok(_)) => continue,
        };
        match message.split_first() {
            None | Some((_, [])) => {}
            Some((&DATA, _)) if !is_data_open => is_data_open = true,
            Some((&ERROR, _)) if !is_error_open => is_error_open = true,
            Some((&DATA, data)) => ferry.send(frame(protocol::DATA, data)).await?,
            Some((_, text)) => break failure(&String::from_utf8_lossy(text), port),
        }
    };
    ferry.send(failure).await?;
    ferry.close().await
}

/// The container runtime's words for a refusal fill three lines with ids.
fn failure(text: &str, port: u16) -> Bytes {
    if text.to_lowercase().contains("connection refused") {
        let text = format!("nothing listens on port {port} of the pod's loopback address");
        frame(protocol::REFUSED, text.as_bytes())
    } else {
        frame(protocol::BROKEN, format!("the port forward broke: {text}").as_bytes())
    }
}

fn frame(kind: u8, content: &[u8]) -> Bytes {
    [&[kind], content].concat().into()
}
