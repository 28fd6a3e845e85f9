//! What is learnt from all the jobs of a build together, at its end: `--audit` and `--compile-commands`.

mod audit;
mod collector;
mod compile_commands;
mod footprint;
mod makes;
mod order;

pub use self::collector::{Analysis, Observation, observed_in};
pub use self::compile_commands::is_compiler;
