//! Answering a process's lookups inside it, with no stop.
//!
//! Nearly all of a compile's calls that name a file ask what the last compile asked. The tracer writes such questions
//! in a [`SyscallCache`] with their answers, maps it into each process, and makes libc's wrappers look there first.
//! Whatever is not there goes on to the call, and is traced as ever. `view/cacheable.rs` says what may go in the cache,
//! and turns each use of it into the reads that the call would have made.

mod habits;
mod memory;
mod table;
mod wrappers;

pub use self::habits::Habits;
pub use self::memory::{Context, MAPPING, SyscallCache, Used};
pub use self::table::{Answer, Ask, Question};
pub use self::wrappers::{Shortcut, Wrappers};
