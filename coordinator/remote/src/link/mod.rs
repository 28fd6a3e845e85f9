//! Reaching workers, and carrying attempts to them. Protobuf types go no further, but for those that the cache stores.

mod address;
mod attempt;
mod canvass;
mod dial;
mod distance;
mod house;
mod process;
mod roll;
mod seek;
mod session;
mod told;
mod wicket;
pub mod wire;

pub use self::address::Address;
pub use self::attempt::{Attempt, Ending, Itinerary};
pub use self::canvass::Canvass;
pub use self::dial::{Endpoint, Stage, Trouble, WorkerStatus};
pub use self::house::House;
pub use self::roll::Roll;
pub use self::seek::seek_workers;
pub use self::session::Link;
pub use self::wicket::{Order, Post, Wicket};
