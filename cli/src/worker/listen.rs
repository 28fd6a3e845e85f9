//! Opening a port, on both IPv6 and IPv4 where no host is named.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};

use ferry_build::cause;
use tokio::net::{TcpListener, TcpSocket};

/// The kernel lowers it to its own limit.
const BACKLOG: u32 = 1024;

/// `address` is `HOST:PORT` or `:PORT`, as `option` gave it.
pub async fn bind(option: &str, address: &str) -> Result<TcpListener, String> {
    let bound = match address.strip_prefix(':').and_then(|port| port.parse().ok()) {
        Some(port) => on_every_address(port).await,
        None => TcpListener::bind(address).await,
    };
    bound.map_err(|error| {
        format!("cannot listen on {address}: {}; give {option} another HOST:PORT", cause(&error))
    })
}

async fn on_every_address(port: u16) -> io::Result<TcpListener> {
    match dual_stack(port) {
        // A kernel without IPv6, or a filter that refuses it.
        Err(error) if error.kind() != io::ErrorKind::AddrInUse => {
            TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)).await
        }
        bound => bound,
    }
}

fn dual_stack(port: u16) -> io::Result<TcpListener> {
    let socket = TcpSocket::new_v6()?;
    // The default is the machine's to choose.
    rustix::net::sockopt::set_ipv6_v6only(&socket, false)?;
    socket.set_reuseaddr(true)?;
    socket.bind((Ipv6Addr::UNSPECIFIED, port).into())?;
    socket.listen(BACKLOG)
}
