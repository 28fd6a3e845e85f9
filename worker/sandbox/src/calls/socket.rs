//! Sockets. A job may talk to itself over Unix sockets, and over TCP if it has a loopback of its own. Any other use of
//! the network sends it home.
//!
//! Asking for an internet socket is no such use: every JVM opens and closes a few to learn what the kernel offers.
//! A real one could send to any address unseen, so the job gets a mock, which the filter watches.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use libc::{AF_INET, AF_INET6, AF_UNIX, SOCK_DGRAM, SOCK_SEQPACKET, SOCK_STREAM};
use rustix::io::Errno;

use super::family::Family;
use super::trap::{Answer, Reply, Trap, needs};
use crate::outcome::Stop;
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
        (AF_INET | AF_INET6, kind @ (SOCK_STREAM | SOCK_DGRAM))
            if protocol == 0 || (kind, protocol) == (SOCK_STREAM, libc::IPPROTO_TCP) =>
        {
            trap.view.recorder.invent("an internet socket");
            if trap.view.has_loopback && kind == SOCK_STREAM {
                return Ok(Reply::Proceed);
            }
            family.has_mock_socket = true;
            family.mocks_stream = kind == SOCK_STREAM;
            Ok(Reply::Return(MOCK_SOCKET.into()))
        }
        _ => Err(needs("the network")),
    }
}

pub(super) fn on_mock_socket(trap: &Trap, family: &Family) -> Answer {
    match trap.number {
        libc::SYS_close => Ok(Reply::Return(0)),
        libc::SYS_fcntl if trap.arguments[1] as i32 == libc::F_GETFD => {
            Ok(Reply::Return(libc::FD_CLOEXEC.into()))
        }
        libc::SYS_setsockopt if trap.arguments[1] as i32 == libc::SOL_SOCKET => Ok(Reply::Return(0)),
        libc::SYS_connect => Err(needs("the network")),
        _ if family.mocks_stream && trap.view.root.landlock.is_none() => Err(Stop::Listens.into()),
        _ => Err(needs("the network")),
    }
}

/// Of a `sockaddr_in` or a `sockaddr_in6`.
fn host_and_port(address: &[u8]) -> Option<(IpAddr, u16)> {
    let host = match u16::from_ne_bytes(*address.first_chunk()?).into() {
        AF_INET => Ipv4Addr::from(*address.get(4..)?.first_chunk::<4>()?).into(),
        AF_INET6 => Ipv6Addr::from(*address.get(8..)?.first_chunk::<16>()?).to_canonical(),
        _ => return None,
    };
    Some((host, u16::from_be_bytes(*address.get(2..)?.first_chunk()?)))
}

/// The kernel keeps the job within its own network. This only finds the jobs that would have met somebody at home.
fn on_loopback(trap: &Trap, family: &Family, host: IpAddr, port: u16, bind: bool) -> Answer {
    const LISTENING: &str = "0A";
    let is_listener = |line: &str| {
        let fields = Vec::from_iter(line.split_whitespace());
        matches!(fields[..], [_, local, _, LISTENING, ..] if local.ends_with(&format!(":{port:04X}")))
    };
    let has_listener = |table| {
        trap.tracee.file(table).is_ok_and(|text| String::from_utf8_lossy(&text).lines().any(is_listener))
    };
    if !(host.is_loopback() || host.is_unspecified())
        || !(bind || ["net/tcp", "net/tcp6"].into_iter().any(has_listener))
    {
        return Err(needs("the network"));
    }
    family.control.note_port(port, !bind);
    Ok(Reply::Proceed)
}

/// `bind` and `connect`, which work on sockets that the job makes in its own root.
pub(super) fn socket_address(
    trap: &mut Trap,
    family: &Family,
    address: u64,
    length: u32,
    bind: bool,
) -> Answer {
    let mut bytes = vec![0; (length as usize).min(size_of::<libc::sockaddr_un>())];
    trap.tracee.read(address, &mut bytes)?;
    if let Some((host, port)) = host_and_port(&bytes).filter(|_| trap.view.has_loopback) {
        return on_loopback(trap, family, host, port, bind);
    }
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
