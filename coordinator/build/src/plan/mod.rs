//! What each needed target is made from, and by which commands, once `.USE`, dynamic sources, `::` and
//! inference have had their say. The makefile's own graph only gains nodes by this.

mod context;
mod dates;
mod decision;
mod draft;
mod endings;
mod inference;
mod mach;
mod planner;
mod sccs;
mod step;
mod steps;
mod suffix_rules;
mod survey;

pub(crate) use context::Context;
pub(crate) use dates::{Dates, Reason, SILENT_SOURCE, Settled};
pub(crate) use decision::Decision;
pub(crate) use mach::report_endless;
pub(crate) use planner::Planner;
pub(crate) use step::{MACRO, Role};
pub(crate) use steps::Plan;
