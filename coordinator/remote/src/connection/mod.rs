//! Reaching workers, and carrying attempts to them.
//!
//! `discover` finds the workers of each address, by `dial`, by following a Service's `pods` or by starting a `process`,
//! and opens a `session` with each. An `attempt` goes out over its [`Connection`], the worker's questions go to `serve`,
//! and the result comes to the attempt's `inbox`. The [`Fleet`] has all the connections, and tells the pool what happens
//! on them.

mod attempt;
mod balancer;
mod channel;
mod dial;
mod discover;
mod farm;
mod fleet;
mod inbox;
mod local_sandbox;
mod pods;
mod process;
mod sent_snapshots;
mod serve;
pub mod service_name;
mod session;

pub use self::attempt::{Attempt, Request};
pub use self::balancer::Redial;
pub use self::channel::{Connection, FarmAttempt};
pub use self::dial::{Endpoint, Stage, Trouble, WorkerStatus};
pub use self::discover::keep;
pub use self::farm::{FarmConnection, FarmOrder};
pub use self::fleet::Fleet;
pub use self::inbox::Inbox;
pub use self::local_sandbox::LocalSandbox;
pub use self::pods::MOST_CALLS;
