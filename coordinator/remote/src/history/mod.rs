//! What like jobs did before: what they read, how long they took, and whether they had to come home.
//! Everything here is a guess, and a wrong one costs only time.

mod habits;
mod likeness;
mod reading;

pub use self::habits::Habits;
pub use self::likeness::Likeness;
pub use self::reading::{Reading, Wanted};
