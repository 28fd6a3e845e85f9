//! Validating a result and moving it into the tree: one step, under one lock for all sub-makes.
//!
//! `plan` finds out whatever could stop the commit, and `stage` writes its files out of sight. The reads are then
//! validated. `sequence` lists the steps that give the files their names, and `transaction` writes them in the
//! `journal` and does them. If one fails, or ferry is killed, all are undone.

mod committer;
mod journal;
mod plan;
mod sequence;
mod stage;
mod stamper;
mod step;
mod transaction;

pub use committer::Committer;
pub use journal::recover;
