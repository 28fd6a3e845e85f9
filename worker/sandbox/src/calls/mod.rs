//! Answering the calls that the filter stops, as the kernel at home would.
//!
//! The functions here keep no state. What a call changes is noted in the job's view, or in its [`Family`].

mod answer;
mod change;
pub mod decode;
mod execute;
mod family;
mod process;
pub mod question;
mod read;
mod rewrite;
mod socket;
mod trap;

pub use self::answer::answer;
pub use self::family::Family;
pub use self::read::disguise_entries;
pub use self::rewrite::Rewrite;
pub use self::trap::{Reply, Trap};
