//! Sockets. A job may talk to itself over Unix sockets; any use of the network sends it home.
//!
//! Asking for an internet socket is no such use: every JVM opens and closes a few to learn what the kernel offers.
//! A real one could send to any address unseen, so the job gets a mock, which the filter watches.

use libc::{AF_INET, AF_INET6, AF_UNIX, SOCK_DGRAM, SOCK_SEQPACKET, SOCK_STREAM};
use rustix::io::Errno;

use super::family::Family;
use super::trap::{Answer, Reply, Trap, needs};
use crate::root::State;
use crate::sys::MOCK_SOCKET;
use crate::view::{Found, Lookup, Place};

/// libc asks this daemon before it reads `/etc/passwd`, and does without it.
const NSCD_SOCKET: &str = "/var/run/nscd/socket";

pub(super) fn socket(trap: &mut Trap, family: &mut Family, domain: i32, kind: i32, protocol: i32) -> Answer {
    match (domain, kind & !(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC)) {
        (AF_UNIX, SOCK_STREAM | SOCK_SEQPACKET) => Ok(Reply::Proceed),
        // These can name their peer in each message, where the tracer does not look.
        (AF_UNIX, _) => Err(needs("a datagram socket")),
        (AF_INET | AF_INET6, SOCK_STREAM | SOCK_DGRAM) if protocol == 0 => {
            family.has_mock_socket = true;
            trap.view.recorder.invent("an internet socket");
            Ok(Reply::Return(MOCK_SOCKET.into()))
        }
        _ => Err(needs("the network")),
    }
}

pub(super) fn on_mock_socket(trap: &Trap) -> Answer {
    match trap.number {
        libc::SYS_close => Ok(Reply::Return(0)),
        libc::SYS_fcntl if trap.arguments[1] as i32 == libc::F_GETFD => {
            Ok(Reply::Return(libc::FD_CLOEXEC.into()))
        }
        libc::SYS_setsockopt if trap.arguments[1] as i32 == libc::SOL_SOCKET => Ok(Reply::Return(0)),
        _ => Err(needs("the network")),
    }
}

/// `bind` and `connect`, which work on sockets that the job makes in its own root.
pub(super) fn socket_address(trap: &mut Trap, address: u64, length: u32, bind: bool) -> Answer {
    let mut bytes = vec![0; (length as usize).min(size_of::<libc::sockaddr_un>())];
    trap.tracee.read(address, &mut bytes)?;
    let path = bytes.get(2..).and_then(|path| path.split(|&byte| byte == 0).next()).unwrap_or_default();
    if path == NSCD_SOCKET.as_bytes() {
        if trap.view.account.machine.get(NSCD_SOCKET) != Some(&None) {
            trap.view.recorder.invent(NSCD_SOCKET);
        }
        return Err(Errno::NOENT.into());
    }
    if path.is_empty() {
        return Err(needs("an abstract socket"));
    }
    let found = trap.find_path(libc::AT_FDCWD, path, if bind { Lookup::NEW } else { Lookup::FOLLOW })?;
    let is_used = matches!(
        (&found.place, bind),
        (Place::Node(_, State::Absent), true) | (Place::Node(_, State::Own(_)), _)
    );
    match found {
        // A socket keeps the name that it was bound by, and shows it to its peers.
        _ if found.detoured || (is_used && trap.misleads(&found)) => {
            Err(needs(&String::from_utf8_lossy(path)))
        }
        Found { place: Place::Node(node, State::Absent), .. } if bind => {
            trap.view.create(node).map(|()| Reply::Proceed)
        }
        Found { place: Place::Node(_, State::Absent), .. } => Err(Errno::NOENT.into()),
        Found { place: Place::Node(_, State::Own(_)), .. } => {
            trap.require(|landlock| landlock.covers_connect, "7.1", "connect to a socket")?;
            Ok(Reply::Proceed)
        }
        _ => Err(if bind { Errno::ADDRINUSE } else { Errno::CONNREFUSED }.into()),
    }
}
