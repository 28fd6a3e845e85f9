//! The socket by which sub-makes reach the pool, and the variable that tells them of it.

use std::ffi::OsString;
use std::io;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};

use ferry_pool::JobId;

use super::door::knock;

/// Holds `NAME:JOB`: the socket, and the local job that the sub-make descends from.
const VARIABLE: &str = "FERRY_POOL";
/// The name in a scout, whose makes come through the door.
const IN_SCOUT: &str = "scout";

pub struct Socket {
    pub name: String,
    pub listener: UnixListener,
}

impl Socket {
    pub fn open() -> io::Result<Self> {
        let name = format!("ferry-{}-{:016x}", std::process::id(), fastrand::u64(..));
        let listener = UnixListener::bind_addr(&address(&name)?)?;
        listener.set_nonblocking(true)?;
        Ok(Self { name, listener })
    }
}

pub fn invitation(name: &str, job: JobId) -> (OsString, OsString) {
    (VARIABLE.into(), format!("{name}:{}", job.0).into())
}

pub fn is_invitation(name: &OsString) -> bool {
    name == VARIABLE
}

pub fn scout_invitation(job: JobId) -> (OsString, OsString) {
    invitation(IN_SCOUT, job)
}

/// The socket that this process's environment names, and the job that it is part of there.
fn invited() -> Option<(String, JobId)> {
    let value = std::env::var(VARIABLE).ok()?;
    let (name, job) = value.split_once(':')?;
    Some((name.to_owned(), JobId(job.parse().ok()?)))
}

pub fn is_in_scout() -> bool {
    invited().is_some_and(|(name, _)| name == IN_SCOUT)
}

pub fn connect() -> Option<(UnixStream, JobId)> {
    let (name, job) = invited()?;
    let stream = if name == IN_SCOUT { knock() } else { UnixStream::connect_addr(&address(&name).ok()?) };
    Some((stream.ok()?, job))
}

/// An abstract name leaves nothing behind when ferry is killed. Callers are checked by their user id.
#[cfg(target_os = "linux")]
fn address(name: &str) -> io::Result<SocketAddr> {
    use std::os::linux::net::SocketAddrExt;
    SocketAddr::from_abstract_name(name)
}

#[cfg(not(target_os = "linux"))]
fn address(name: &str) -> io::Result<SocketAddr> {
    SocketAddr::from_pathname(std::path::Path::new("/tmp").join(name))
}
