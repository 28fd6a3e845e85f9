//! The contract between a make and whatever runs its jobs.
//!
//! A make knows workers, caches and farms only as an [`Executor`], and they know of the makefile only its [`Job`]s.
//!
//! This interface is internal to ferry and changes without notice.

mod cause;
mod codec;
mod executor;

pub use cause::{cause, printable, printable_whole, without_error_numbers};
pub use codec::Codec;
pub use executor::{
    Closing, EarlyRun, Event, Executor, Exit, Guess, Job, Layout, Outline, Plain, Progress, Question,
    READY_AHEAD, Ran, Step, Stream, Ticket, Travel, Twin,
};
pub use ferry_model::observed::{Access, How, Observed, Program};
