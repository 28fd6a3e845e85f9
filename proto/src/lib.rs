//! The wire protocol between ferry and its workers. It knows nothing of make.
//!
//! This interface is internal to ferry and changes without notice; `ferry.proto` is what stays compatible.

#[cfg(feature = "transport")]
mod chunk;
pub mod convert;
mod known_reads;
pub mod machine;
#[cfg(feature = "transport")]
mod outbox;
pub mod runner;
pub mod snapshots;
pub mod sparse;

use std::time::Duration;

#[cfg(feature = "transport")]
pub use chunk::CHUNK_BYTES;
pub use ferry_model::{REVISION, hex, unhex};
pub use generated::*;
pub use known_reads::{KnownReads, ReadNumbers};
#[cfg(feature = "transport")]
pub use outbox::{Closed, Outbox};

#[allow(clippy::large_enum_variant)]
mod generated {
    include!(concat!(env!("OUT_DIR"), "/ferry.v1.rs"));
}

/// The version of the protocol.
pub const PROTOCOL: u32 = 1;
/// In revision 0, only this in its environment says that a job's standard input may not be empty.
pub const INPUT_MARK: &[u8] = b"FERRY_EXEC=1";
/// The version of ferry, which is only ever shown.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");
pub const DEFAULT_PORT: u16 = 7477;

pub const HEARTBEAT: Duration = Duration::from_secs(2);
/// A peer that has said nothing for this long is taken to be gone.
pub const LONGEST_SILENCE: Duration = Duration::from_secs(10);

/// Room for a listing of some 300,000 names.
pub const MESSAGE_BYTES: usize = 16 << 20;
/// The HTTP/2 window: enough to fill a gigabit link with a round trip of 30 ms.
pub const WINDOW_BYTES: u32 = 4 << 20;

impl Time {
    pub fn now() -> Self {
        ferry_model::Time::now().into()
    }
}

impl From<to_worker::Message> for ToWorker {
    fn from(message: to_worker::Message) -> Self {
        Self { message: Some(message) }
    }
}

impl From<to_coordinator::Message> for ToCoordinator {
    fn from(message: to_coordinator::Message) -> Self {
        Self { message: Some(message) }
    }
}

impl Look {
    pub fn new(attempt: u64, path: &[u8], want: Want, ahead: &[u8]) -> Self {
        Self { attempt, path: path.to_vec(), want: want.into(), ahead: ahead.to_vec() }
    }
}

#[cfg(test)]
mod tests {
    /// Each field, value and method, after the name of what it belongs to.
    fn declarations(schema: &str) -> Vec<String> {
        let (mut owner, mut found) = ("", Vec::new());
        for line in schema.lines().map(|line| line.split("//").next().unwrap().trim_end()) {
            match line.strip_suffix(" {") {
                Some(name) if !name.starts_with(' ') => owner = name,
                _ if line.ends_with(';') => found.push(format!("{owner}: {}", line.trim())),
                _ => {}
            }
        }
        found
    }

    #[test]
    fn nothing_that_was_released_has_left_the_protocol() {
        let today = declarations(include_str!("../ferry.proto"));
        let released = include_str!("../../tests/fixtures/0.1/wire/declarations");
        let gone = Vec::from_iter(released.lines().filter(|line| !today.iter().any(|now| now == line)));
        assert!(gone.is_empty() && released.lines().count() > 100, "{gone:#?}");
    }
}
