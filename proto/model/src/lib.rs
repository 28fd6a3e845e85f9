//! The one model of files that the sandbox, the worker, the commit and the caches share.
//!
//! A [`State`] is what is at a path, and a [`Snapshot`] is a state that was seen at one time. A job has [`Reads`] of
//! snapshots, makes [`Changes`], and leaves a [`Trace`]. Whether a read still holds is asked of
//! [`State::difference`] and of nothing else. What these types cannot express brings a job home.
//!
//! Nothing here touches a file or knows of protobuf. This interface is internal to ferry and changes without notice.

mod aspects;
mod changes;
mod digest;
pub mod observed;
pub mod programs;
mod reads;
mod rejection;
mod snapshot;
mod state;
mod trace;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

pub use aspects::{Aspects, Difference};
pub use changes::{Changes, Content, DirectoryChange, FileChange, LinkChange, Stamp, Touch};
pub use digest::{Digest, copy_hashing, digest_of, hex, unhex};
pub use reads::{Missed, Read, Reads, Use};
pub use rejection::Rejection;
pub use snapshot::{Snapshot, Want, Zone, is_clean};
pub use state::{Attributes, Holes, Kind, Listing, Name, Rights, State, Status, Time};
pub use trace::{Program, Trace};

/// Of this model, and so of the protocol and the sandbox; see `Hello` in `ferry.proto`.
pub const REVISION: u32 = 1;

/// The names of the files that hold private keys. No worker is shown a file of either name.
pub const AUTHORITY_KEY: &str = "ca.key";
pub const IDENTITY_KEY: &str = "tls.key";

pub fn path_of(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

pub fn bytes_of(path: &Path) -> &[u8] {
    path.as_os_str().as_bytes()
}

pub fn base_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap_or_default()
}

/// The directory of an absolute path, and its last name.
pub fn split_path(path: &[u8]) -> (&[u8], &[u8]) {
    let slash = path.iter().rposition(|&byte| byte == b'/').unwrap_or(0);
    (path.get(..slash.max(1)).unwrap_or_default(), base_name(path))
}
