//! A forwarded port as a stream of bytes.
//!
//! Each WebSocket message starts with the number of a channel: one for the data, and one for an error. The first
//! message on each only repeats the port. kube's own `Portforwarder` is not used, since it sends 4 KiB at a time, and
//! takes nothing in while it waits to send.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::Message;

const DATA: u8 = 0;
const ERROR: u8 = 1;
const MOST_IN_A_MESSAGE: usize = 64 << 10;

/// A read fails with `ConnectionRefused` if nothing listens in the pod.
pub struct Tunnel {
    socket: WebSocketStream<TokioIo<Upgraded>>,
    port: u16,
    is_data_open: bool,
    is_error_open: bool,
    unread: Bytes,
}

impl Tunnel {
    pub(crate) fn new(socket: WebSocketStream<TokioIo<Upgraded>>, port: u16) -> Self {
        Self { socket, port, is_data_open: false, is_error_open: false, unread: Bytes::new() }
    }

    fn receive(&mut self, message: &Bytes) -> io::Result<()> {
        match message.split_first() {
            None | Some((_, [])) => {}
            Some((&DATA, _)) if !self.is_data_open => self.is_data_open = true,
            Some((&ERROR, _)) if !self.is_error_open => self.is_error_open = true,
            Some((&DATA, data)) => self.unread = message.slice_ref(data),
            Some((_, text)) => return Err(self.failure(&String::from_utf8_lossy(text))),
        }
        Ok(())
    }

    /// The container runtime's words for a refusal fill three lines with ids.
    fn failure(&self, text: &str) -> io::Error {
        if text.to_lowercase().contains("connection refused") {
            let text = format!("nothing listens on port {} of the pod's loopback address", self.port);
            io::Error::new(io::ErrorKind::ConnectionRefused, text)
        } else {
            io::Error::other(format!("the port forward broke: {text}"))
        }
    }
}

impl AsyncRead for Tunnel {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        while self.unread.is_empty() {
            match ready!(self.socket.poll_next_unpin(context)).transpose().map_err(io::Error::other)? {
                None | Some(Message::Close(_)) => return Poll::Ready(Ok(())),
                Some(Message::Binary(message)) => self.receive(&message)?,
                Some(_) => {}
            }
        }
        let length = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread.split_to(length));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Tunnel {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.socket.poll_ready_unpin(context)).map_err(io::Error::other)?;
        let part = bytes.get(..MOST_IN_A_MESSAGE).unwrap_or(bytes);
        self.socket.start_send_unpin(Message::binary([&[DATA], part].concat())).map_err(io::Error::other)?;
        Poll::Ready(Ok(part.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.poll_flush_unpin(context).map_err(io::Error::other)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.poll_close_unpin(context).map_err(io::Error::other)
    }
}
