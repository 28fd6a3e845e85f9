//! What ferry and `ferry-kube` say to each other. No socket here has a name, so no other process can connect to one.
//!
//! The program's standard output is the [`Control`] socket, which leaves its input and errors to a credential plugin.
//! On it the program says its [`GREETING`], hears a [`Choice`], and answers with `Result<Credentials, String>`. From
//! then on ferry only passes it sockets, one for each [`Call`]. The program ends when the control socket does.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, IoSlice, IoSliceMut, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags, recvmsg, sendmsg,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio_util::codec::{Framed, LengthDelimitedCodec};

use crate::pod::Pod;
use crate::service::Service;

/// The program's only argument.
pub const SERVE: &str = "--serve";
/// The rest of the protocol may change with any version, so the two must be of one.
pub const GREETING: &str = concat!("ferry-kube ", env!("CARGO_PKG_VERSION"));

/// The first byte of each frame that comes out of a pod. The last two are followed by a text, and end the tunnel.
pub const DATA: u8 = 0;
pub const REFUSED: u8 = 1;
pub const BROKEN: u8 = 2;

#[cfg(target_os = "linux")]
const NOT_FOR_PLUGINS: RecvFlags = RecvFlags::CMSG_CLOEXEC;
#[cfg(not(target_os = "linux"))]
const NOT_FOR_PLUGINS: RecvFlags = RecvFlags::empty();

/// What the user has said. Paths are `OsString`s, since serde refuses a `Path` that is not UTF-8.
#[derive(Serialize, Deserialize)]
pub struct Choice {
    /// `--kubeconfig`, which must exist.
    pub file: Option<OsString>,
    /// From [`crate::search_path`]. Without `file`, those that exist are merged.
    pub search: Vec<OsString>,
    pub context: Option<String>,
}

/// What ferry must know of the way into the cluster, to name it and to keep it at home.
#[derive(Serialize, Deserialize)]
pub struct Credentials {
    /// How a message names their source.
    pub origin: String,
    /// The files that hold credentials, for this cluster or another. They need not exist.
    pub files: Vec<OsString>,
    /// The tokens, passwords and keys that stand in the kubeconfig itself.
    pub secrets: Vec<String>,
}

/// The first frame of a call. Each answer is a `Result<_, Problem>`.
#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Answered once, with `Pods`.
    List(Service),
    /// Answered with `Pods` at each change, until the call is closed.
    Watch(Service),
    /// Answered once, with `()`. The frames after that are the tunnel's.
    Forward(Service, Pod),
}

/// It blocks, since a kubeconfig is read before there is a runtime.
pub struct Control(UnixStream);

impl Control {
    pub fn new(socket: OwnedFd) -> Self {
        Self(socket.into())
    }

    pub fn say(&self, message: &impl Serialize) -> io::Result<()> {
        let mut line = serde_json::to_vec(message)?;
        line.push(b'\n');
        (&self.0).write_all(&line)
    }

    /// The two sides speak in turn, so nothing is read beyond the line.
    pub fn hear<T: DeserializeOwned>(&self) -> io::Result<T> {
        let mut line = Vec::new();
        BufReader::new(&self.0).read_until(b'\n', &mut line)?;
        Ok(serde_json::from_slice(&line)?)
    }

    /// Fails rather than blocks.
    pub(crate) fn call(&self) -> io::Result<Call> {
        let (ours, theirs) = UnixStream::pair()?;
        let passed = [theirs.as_fd()];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut rights = SendAncillaryBuffer::new(&mut space);
        rights.push(SendAncillaryMessage::ScmRights(&passed));
        sendmsg(&self.0, &[IoSlice::new(&[0])], &mut rights, SendFlags::DONTWAIT)?;
        Call::new(ours.into())
    }

    /// The socket of the next call. None once ferry has gone.
    pub fn accept(&self) -> Option<OwnedFd> {
        loop {
            let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
            let mut rights = RecvAncillaryBuffer::new(&mut space);
            let receive = || recvmsg(&self.0, &mut [IoSliceMut::new(&mut [0])], &mut rights, NOT_FOR_PLUGINS);
            rustix::io::retry_on_intr(receive).ok().filter(|received| received.bytes > 0)?;
            // The kernel closes a socket for which this process has no room, and so the caller hears of it.
            if let Some(RecvAncillaryMessage::ScmRights(mut sockets)) = rights.drain().next()
                && let Some(socket) = sockets.next()
            {
                return Some(socket);
            }
        }
    }
}

pub type Frames = Framed<tokio::net::UnixStream, LengthDelimitedCodec>;

/// One request and its answers.
pub struct Call(pub Frames);

impl Call {
    /// Needs a runtime's context.
    pub fn new(socket: OwnedFd) -> io::Result<Self> {
        let socket = UnixStream::from(socket);
        socket.set_nonblocking(true)?;
        Ok(Self(Framed::new(socket.try_into()?, LengthDelimitedCodec::new())))
    }

    pub async fn say(&mut self, message: &impl Serialize) -> io::Result<()> {
        self.0.send(Bytes::from(serde_json::to_vec(message)?)).await
    }

    /// Nothing is lost if the wait is cancelled.
    pub async fn hear<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let frame = self.0.next().await.ok_or(io::ErrorKind::UnexpectedEof)??;
        Ok(serde_json::from_slice(&frame)?)
    }
}
