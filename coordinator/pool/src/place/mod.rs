//! Where and when each job runs, within the limits of the whole build.

mod home;
mod loans;
mod placer;
mod queue;
mod request;
mod staging;
#[cfg(test)]
mod tests;
mod workers;

pub use self::placer::{Limits, PATIENCE, Placer, Search};
pub use self::request::{Outlook, Request, Slot, WhyHome};
pub use self::workers::Distance;
