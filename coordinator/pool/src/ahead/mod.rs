//! Running ahead: when a scout is sent out, and what becomes of its guesses until the real build comes to them.
//!
//! Nothing here touches the tree or speaks to a real make. A guess's attempt counts only once a real job has inherited
//! it, and has checked it.

mod guess;
mod guesses;
mod hold;
mod hunches;
mod scouts;
mod trail;

pub use self::guess::Legacy;
pub use self::guesses::{Claim, Guesses};
pub use self::scouts::Scouts;
