//! Building by GNU make's rules.
//!
//! GNU make settles a target's rule only when it comes to that target, since a job may have made the source that an
//! implicit rule needs. So `planner` plans one target at a time, and `examiner` judges it once its sources are done.
//! `make` joins these with `runner` for the build loop, and `course` leads from the makefiles to the goals.

mod automatic;
mod course;
mod directories;
mod examiner;
mod hopeless;
mod implicit;
mod locator;
mod make;
mod output;
mod planner;
mod read_ahead;
mod recipe;
mod removal;
mod runner;
mod system;
mod travel;
mod update;
mod visits;

pub use course::{Outcome, graph, run};
pub use output::Output;
pub use system::System;
