//! A forwarded port as a stream of bytes.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::{Sink, SinkExt, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::protocol::{DATA, Frames, REFUSED};

const MOST_IN_A_FRAME: usize = 64 << 10;

/// A read fails with `ConnectionRefused` if nothing listens in the pod.
pub struct Tunnel {
    frames: Frames,
    unread: Bytes,
}

impl Tunnel {
    pub(crate) fn new(frames: Frames) -> Self {
        Self { frames, unread: Bytes::new() }
    }

    fn sink(&mut self) -> &mut (impl Sink<Bytes, Error = io::Error> + Unpin) {
        &mut self.frames
    }
}

fn data_of(frame: &Bytes) -> io::Result<Bytes> {
    match frame.split_first() {
        None => Ok(Bytes::new()),
        Some((&DATA, data)) => Ok(frame.slice_ref(data)),
        Some((&REFUSED, text)) => {
            Err(io::Error::new(io::ErrorKind::ConnectionRefused, String::from_utf8_lossy(text)))
        }
        Some((_, text)) => Err(io::Error::other(String::from_utf8_lossy(text))),
    }
}

impl AsyncRead for Tunnel {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        while self.unread.is_empty() {
            match ready!(self.frames.poll_next_unpin(context)).transpose()? {
                None => return Poll::Ready(Ok(())),
                Some(frame) => self.unread = data_of(&frame.freeze())?,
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
        ready!(self.sink().poll_ready_unpin(context))?;
        let part = bytes.get(..MOST_IN_A_FRAME).unwrap_or(bytes);
        self.sink().start_send_unpin(Bytes::copy_from_slice(part))?;
        Poll::Ready(Ok(part.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.sink().poll_flush_unpin(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.sink().poll_close_unpin(context)
    }
}
