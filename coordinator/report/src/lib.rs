//! What a build tells of itself: its output, the report, the timeline and the live line.
//!
//! It knows jobs as the executor's contract describes them, and nothing of makefiles.
//!
//! This interface is internal to ferry and changes without notice.

mod console;
mod footer;
mod pace;
mod record;
mod records;
mod timeline;

pub use console::{Console, JobOutput};
pub use footer::{Footer, has_terminal};
pub use pace::Pace;
pub use record::{Record, Ties, seconds_now};
pub use records::{Records, Report};
pub use timeline::Timeline;
