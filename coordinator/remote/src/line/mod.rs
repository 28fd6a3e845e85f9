//! The line between one make and the top make's pool: a Unix socket, with the [`Executor`] at one end.
//!
//! Both ends are one build of ferry, which is checked, so these messages need not stay compatible.
//!
//! [`Executor`]: ferry_build::executor::Executor

mod census;
mod client;
mod door;
mod make;
mod message;
mod server;

pub use self::census::Census;
pub use self::client::Line;
pub use self::door::Door;
pub use self::make::Make;
pub use self::server::serve_all;
