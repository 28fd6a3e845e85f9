//! The way from a scout to its pool. A scout can open no socket, so its processes inherit one end of a pair. Each of its
//! makes sends one end of another pair through that, and keeps the other.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use rustix::net::{
    AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketFlags, SocketType,
};
use tokio::io::Interest;

/// Its number in a scout. Scripts choose low ones, and shells take theirs from 10 up and from 255 down.
pub const DOOR: i32 = 197;

/// The pool's end. It carries whole messages, and is a stream only to tokio.
pub struct Door(tokio::net::UnixStream);

pub enum Knock {
    Make(UnixStream),
    /// Why the scout could not start.
    Trouble(String),
}

impl Door {
    /// Gives the scout's end too.
    pub fn open() -> io::Result<(Self, OwnedFd)> {
        let (ours, theirs) =
            rustix::net::socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
        let ours = UnixStream::from(ours);
        ours.set_nonblocking(true)?;
        Ok((Self(tokio::net::UnixStream::from_std(ours)?), theirs))
    }

    /// None once all the scout's processes have ended.
    pub async fn next(&self) -> Option<Knock> {
        self.0.async_io(Interest::READABLE, || receive(self.0.as_fd())).await.ok()?
    }
}

fn receive(door: BorrowedFd<'_>) -> io::Result<Option<Knock>> {
    let mut text = [0; 1024];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    let flags = RecvFlags::CMSG_CLOEXEC;
    let length = rustix::net::recvmsg(door, &mut [IoSliceMut::new(&mut text)], &mut control, flags)?.bytes;
    let stream = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    Ok(match stream {
        Some(stream) => Some(Knock::Make(stream.into())),
        None => (length > 0).then(|| Knock::Trouble(String::from_utf8_lossy(&text[..length]).into_owned())),
    })
}

/// For a make in a scout.
#[allow(unsafe_code)]
pub fn knock() -> io::Result<UnixStream> {
    // SAFETY: this process never closes that number. If a script above it has, the call below fails.
    let door = unsafe { BorrowedFd::borrow_raw(DOOR) };
    let (ours, theirs) = UnixStream::pair()?;
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    let descriptors = [theirs.as_fd()];
    control.push(SendAncillaryMessage::ScmRights(&descriptors));
    rustix::net::sendmsg(door, &[IoSlice::new(b"\0")], &mut control, SendFlags::NOSIGNAL)?;
    Ok(ours)
}
