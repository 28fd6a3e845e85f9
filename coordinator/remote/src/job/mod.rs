//! The work that the pool orders for one job: looking it up, sending it out, and taking its result in.

mod accesses;
mod launcher;
pub mod lookup;
mod results;
mod work;

pub use self::launcher::{Flight, Launcher};
pub use self::results::Results;
pub use self::work::Work;
