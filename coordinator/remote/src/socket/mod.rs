//! The Unix socket between one make and the top make's pool.
//!
//! Both ends are one build of ferry, which is checked, so these messages need not stay compatible.

mod address;
mod door;
mod message;
mod outbox;
mod scripts;
mod server;

pub use self::address::{Socket, connect, is_in_scout, is_invitation, scout_invitation};
pub use self::door::{DOOR, Door, Knock};
pub use self::message::{ToMake, ToPool, frame, unframe, whereabouts};
pub use self::outbox::Outbox;
pub use self::server::{Call, Make, Server};
