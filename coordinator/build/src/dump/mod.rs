//! The makefile, printed instead of built.

mod graph;
mod rules;

pub use self::graph::GoalGraph;
pub use self::rules::describe;
