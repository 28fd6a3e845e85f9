//! The line between one make and the top make's pool: a Unix socket, with the [`Executor`] at one end.
//!
//! Both ends are one build of ferry, which is checked, so these messages need not stay compatible.
//!
//! [`Executor`]: ferry_exec::Executor

mod client;
mod make;
pub mod message;
mod progress;
mod scripts;
mod server;
mod socket;
mod sub_makes;
mod terms;

pub use self::client::Line;
pub use self::make::Make;
pub use self::progress::Counts;
pub use self::server::serve_all;
pub use self::socket::Socket;
pub use self::sub_makes::SubMakes;
pub use self::terms::{COLON_IN_PATH, Remote, Terms};
